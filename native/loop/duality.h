// The duality gap as a certificate of accuracy, as in `certify/duality.py`.
//
// For any `dual`, with `gradient = A' dual`, the objective at `x` exceeds the minimum by at most
//
//     [phi(A x) + phi*(dual) - dual'A x] + [h(x) + h*(-gradient) + gradient'x].
//
// Both terms are nonnegative, so neither hides the rounding of the other. The second is made finite
// by shrinking `dual`, which is cheap, or by Newton steps, which also serve if `lam` is tiny.
#pragma once

#include "loop/dual_point.h"

namespace jaxprox {

// The gap for a multiple of a candidate, at most `most_factor`, that is settled where `x` is free.
inline double shrunk_gap(const Objective& objective, const Point& point, const DualPoint& candidate,
                         double most_factor = 1) {
  if (!candidate.is_settled) return kInfinity;
  const Vector &gradient = candidate.gradient, &rounding = candidate.noise.rounding;
  const Index count = length(gradient);
  // Each entry is taken at its worst, since a small `lam` magnifies the rounding.
  const Vector worst = tabulate(
      count, [&](Index j) { return -gradient[j] - std::copysign(rounding[j] / 2, gradient[j]); });
  const auto [factor, conjugate] = objective.penalty.scaled_conjugate(worst, point.x, most_factor);
  double rest = point.penalty + conjugate;
  for (Index j = 0; j < count; ++j) {
    // A free coordinate has no gradient left, unless a constraint holds it.
    const double move = point.x[j] - (objective.penalty.is_free(j) ? candidate.x[j] : 0);
    rest += factor * gradient[j] * move + rounding[j] / 2 * std::abs(move);
  }
  return objective.loss.gap(point.prediction,
                            {factor, candidate.dual, point.dual, candidate.change}) +
         rest;
}

// The gap for a candidate that is settled everywhere: `-gradient` is a subgradient at its `x`.
inline double settled_gap(const Objective& objective, const Point& point,
                          const DualPoint& candidate) {
  if (!candidate.is_settled) return kInfinity;
  return objective.loss.gap(point.prediction, {1, candidate.dual, point.dual, candidate.change}) +
         objective.penalty.change(candidate.x, point.x) +
         dot(candidate.gradient, along(point.x, -1, candidate.x));
}

// The answer is rounded to the data's type, and users get an intercept that is shifted back.
inline double cost_of_rounding(const Objective& objective, const Vector& x,
                               const Vector& diagonal) {
  Vector sizes = tabulate(length(x), [&](Index j) { return std::abs(x[j]); });
  for (Index k = 0; objective.has_intercept && k < objective.loss.outputs; ++k) {
    sizes[(k + 1) * objective.width() - 1] += objective.shifted_size(x, k);
  }
  return sum(length(x),
             [&](Index j) { return diagonal[j] * square(objective.epsilon * sizes[j]); }) /
         4;
}

// The coordinates whose penalty is too weak to keep an error in the gradient harmless.
inline Mask held_by_rounding(const Objective& objective, const DualPoint& candidate, double goal) {
  const Penalty& h = objective.penalty;
  const Index count = h.size();
  const Vector error = scaled(4 * floor_factor(objective.loss), candidate.noise.rounding);
  const Vector steps = h.max_over_blocks(tabulate(count, [&](Index j) {
    return smaller(divide(divide(1e3 * goal, error[j]), error[j]), 1e231);
  }));
  Vector reach = h.prox(entrywise(steps, error), steps);
  for (Index j = 0; j < count; ++j) reach[j] += std::abs(candidate.x[j]);
  const double share = goal / sum(count, [&](Index j) { return reach[j] > 0 ? 1.0 : 0.0; });
  return mask_of(count, [&](Index j) { return error[j] * reach[j] > share || h.is_free(j); });
}

// What the rounding in the gradient of the `loose` coordinates could be worth.
//
// That is much if their columns are nearly dependent, and the gradient cannot show it. Columns that
// cancel to rounding count as dependent if they are free, as a full set of dummies is.
inline double hidden_gain(const Objective& objective, const Point& point,
                          const DualPoint& candidate, const Mask& loose) {
  constexpr int kProbes = 2;
  constexpr double kProbeAccuracy = 0.02;
  const Index count = objective.size();
  const Vector& diagonal = candidate.noise.diagonal;
  const Vector floor = scaled(floor_factor(objective.loss), candidate.noise.rounding);
  const Curvature curvature = objective.curvature(point);
  const Vector scaling = tabulate(count, [&](Index j) {
    return loose[j] != 0 && diagonal[j] > 0 ? 1 / std::sqrt(diagonal[j]) : 0;
  });
  const NormalEquations equations{objective, curvature, scaling, true};
  const bool are_free =
      !any(count, [&](Index j) { return loose[j] != 0 && !objective.penalty.is_free(j); });
  double worst = 0;
  for (int seed = 0; seed < kProbes; ++seed) {
    Vector error(count);
    for (Index j = 0; j < count; ++j)
      error[j] = loose[j] != 0 ? floor[j] * pseudo_random(j, seed) : 0;
    const NewtonMove newton =
        equations.solve(objective.contrasts(error), scaled(kProbeAccuracy, floor));
    if (are_free && newton.is_flat) continue;
    worst = newton.is_solved ? larger(worst, newton.gain) : kInfinity;
  }
  return worst;
}

struct Certificate {
  double bound;  // On `f(x) - min f`.
  Vector dual;   // It rests on a multiple of this, at most 1.
};

// A bound that allows for rounding, with no more work than `goal` needs. Only if it `is_thorough`
// are the stages tried that read the data again.
inline Certificate certify(const Objective& objective, const State& state, double goal,
                           bool is_thorough) {
  const Point& point = state.point;
  Mask loose = objective.penalty.free_entries();
  const auto with_rounding = [&](double gap, const DualPoint& candidate) {
    return gap + cost_of_rounding(objective, point.x, candidate.noise.diagonal);
  };
  DualPoint candidate = settle(objective, state, loose, false, goal);
  double bound = with_rounding(shrunk_gap(objective, point, candidate), candidate);
  if (is_thorough && !(bound <= goal)) {
    candidate = settle(objective, state, loose, true, goal);
    bound = std::fmin(bound, with_rounding(shrunk_gap(objective, point, candidate), candidate));
  }
  if (is_thorough && !(bound <= goal)) {
    candidate = settle(objective, state, Mask(objective.size(), 1), true, goal);
    bound = std::fmin(bound, with_rounding(settled_gap(objective, point, candidate), candidate));
    loose = held_by_rounding(objective, candidate, goal);
  }
  if (bound <= goal && objective.uses_columns(loose)) {
    bound += hidden_gain(objective, point, candidate, loose);
  }
  return {bound, std::move(candidate.dual)};
}

}  // namespace jaxprox
