// One proximal Newton step.
//
// Reference: Lee, Sun and Saunders, "Proximal Newton-type methods for minimizing composite
// functions", SIAM Journal on Optimization 24 (2014).
#pragma once

#include <optional>

#include "steps/subproblem.h"

namespace jaxprox {

// Where curvature grows along a full step, as an exponential's does, the step gains far less than
// its model promised. This tries the low point of the parabola through both values, and returns the
// length that is kept. `slope` is that at `old`.
inline double temper(const Objective& objective, const Point& old, double slope, Point& full) {
  constexpr double kLongest = 0.85, kLeastSlope = 1e-3;
  const double t = slope / (2 * (slope - (full.value() - old.value())));
  if (!(slope < -kLeastSlope * old.magnitude() && t > 0 && t < kLongest)) return 1;
  const auto between = [&](const Vector& a, const Vector& b) {
    return along(a, t, along(b, -1, a));
  };
  Point shorter =
      objective.evaluate(between(old.x, full.x), between(old.prediction, full.prediction));
  if (!(shorter.value() < full.value())) return 1;
  full = std::move(shorter);
  return t;
}

// Moves along `d = target - x` by Armijo's rule. `model_curvature` is `d'Bd`, for the model that
// `target` minimises. The state's gradient is left to the caller.
inline void armijo(const Objective& objective, State& state, Vector target,
                   double model_curvature) {
  constexpr double kDelta = 1e-3, kShortest = 1e-30;
  const Point& old = state.point;
  const Vector d = along(target, -1, old.x);
  const double slope = dot(state.gradient, d) + objective.penalty.change(old.x, target);
  // A full step lands on the prox's output exactly, and leaves no drift in the prediction.
  Point trial = objective.evaluate(target);
  Vector direction;
  state.proposal = std::move(target);
  for (double t = 1; t >= kShortest;) {
    objective.matrix.team.check();
    const double highest = old.value() + kDelta * t * smaller(slope, 0);
    const double noise = std::pow(kEpsilon, 2.0 / 3) * trial.magnitude();
    bool is_accepted = trial.value() <= highest;
    // Values resolve `x` to only half the digits that gradients do.
    if (std::abs(trial.value() - highest) <= noise) {
      is_accepted =
          2 * (1 - kDelta) * t * model_curvature >= sum(length(old.dual), [&](Index i) {
            return (trial.dual[i] - old.dual[i]) * (trial.prediction[i] - old.prediction[i]);
          });
    }
    if (is_accepted && std::isfinite(trial.value())) {
      if (t == 1) t = temper(objective, old, slope, trial);
      state.point = std::move(trial), state.step_size = t;
      return;
    }
    if (direction.empty()) direction = along(trial.prediction, -1, old.prediction);
    // The parabola through both values is back at the old value after `t / overshoot`.
    const double overshoot = 1 + (trial.value() - old.value()) / (t * std::abs(slope) + noise);
    t /= 2;
    for (int ruled_out = 2; ruled_out <= 16 && overshoot > ruled_out; ruled_out *= 2) t /= 2;
    trial = objective.evaluate(along(old.x, t, d), along(old.prediction, t, direction));
  }
  state.step_size = 0;
}

// A Newton step in the length of `x`, which keeps its zeros and adds no product. Where the loss
// flattens as the margins grow, each Newton step in `x` falls short this way.
inline void radial_step(const Objective& objective, State& state) {
  const Point& old = state.point;
  const double slope =
      dot(old.dual, old.prediction) + dot(objective.penalty.gradient(old.x), old.x);
  if (!(slope < -1e-3 * old.magnitude())) return;
  const double curvature = dot(old.prediction, objective.curvature(old).apply(old.prediction));
  const double factor = 1 - divide(slope, curvature);
  const auto leaves_bounds = [&](Index j) {
    const Penalty& h = objective.penalty;
    return h.clipped(j, factor * old.x[j]) != factor * old.x[j] ||
           h.clipped(j, factor * state.proposal[j]) != factor * state.proposal[j];
  };
  if (!(factor > 1.02) || any(length(old.x), leaves_bounds)) return;
  Point longer = objective.evaluate(scaled(factor, old.x), scaled(factor, old.prediction));
  if (!(longer.value() < old.value())) return;
  state.point = std::move(longer), state.proposal = scaled(factor, state.proposal);
}

// Outputs whose steps differ drift together, unseen by a softmax. This takes that drift from the
// move to `target`: in the intercepts, in the free columns, and then in all, wherever the penalty
// does not rise by it.
inline Vector without_drift(const Objective& objective, const Vector& x, Vector target) {
  const Penalty& h = objective.penalty;
  const Index count = length(x);
  const Mask intercepts = mask_of(count, [&](Index j) { return objective.is_intercept(j); });
  for (const Mask& chosen : {intercepts, h.free_entries(), Mask(x.size(), 1)}) {
    const Vector move = tabulate(
        count, [&](Index j) { return chosen[j] != 0 && target[j] != 0 ? target[j] - x[j] : 0; });
    Vector trial = along(target, -1, along(move, -1, objective.contrasts(move)));
    const bool is_outside = any(count, [&](Index j) { return h.clipped(j, trial[j]) != trial[j]; });
    if (!is_outside && h.change(target, trial) <= 0) target = std::move(trial);
  }
  return target;
}

// The Hessian must be that of the state.
inline void newton_step(const Objective& objective, Hessian& hessian, State& state, Effort effort) {
  const Vector gradient = hessian.centred_gradient(state.gradient);
  std::optional<Subproblem> attempt;
  do {
    attempt.emplace(objective, hessian, state.point.x, gradient);
  } while (!attempt->solve(effort) && hessian.gram()->damp_more());
  const Subproblem& model = *attempt;
  const Vector d = along(model.x(), -1, state.point.x);
  const double curvature = dot(d, along(model.gradient(), -1, gradient));
  Vector target = along(model.x(), 1, along(hessian.uncentred_move(d), -1, d));
  if (objective.loss.sees_only_contrasts())
    target = without_drift(objective, state.point.x, std::move(target));
  armijo(objective, state, std::move(target), curvature);
  if (objective.loss.is_margin_based()) radial_step(objective, state);
  state.gradient = objective.pull_back(state.point.dual);
}

}  // namespace jaxprox
