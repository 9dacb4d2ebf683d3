// Newton steps on the support at full precision, for when the usual steps only creep.
//
// Those damp the Hessian and scale whole columns or groups. So they hardly move along a direction
// with less than 1e-7 of its coordinates' curvature, as nearly parallel columns have.
#pragma once

#include "steps/normal_equations.h"

namespace jaxprox {

// Holds the zeros, and stops other coefficients at zero.
inline void support_step(const Objective& objective, State& state) {
  constexpr Index kMostInnerSteps = 300, kMostTrials = 50;
  constexpr double kShortening = 0.25;
  const Point& old = state.point;
  const Penalty& h = objective.penalty;
  const Index count = length(old.x);
  const Curvature curvature = floored_curvature(objective, old);
  const GradientRounding noise = gradient_rounding(objective, old.dual, curvature, kEpsilon);
  const Mask support = mask_of(count, [&](Index j) { return old.x[j] != 0; });
  const Vector penalty_gradient = h.gradient(old.x);
  const Vector floor = tabulate(count, [&](Index j) {
    return 4 * (noise.rounding[j] + kEpsilon * std::abs(penalty_gradient[j]));
  });
  const Vector descent = scaled(-1, along(state.gradient, 1, penalty_gradient));
  const Vector move = on_support(objective, curvature, noise.diagonal, old.x, support, true)
                          .solve(descent, floor, kInfinity, kMostInnerSteps)
                          .move;
  Vector zero_at(count, kInfinity);
  double first = kInfinity;
  for (Index j = 0; j < count; ++j) {
    if ((!h.is_free(j) || h.has_kink(j)) && old.x[j] * move[j] < 0)
      zero_at[j] = -old.x[j] / move[j];
    first = smaller(zero_at[j], first);
  }
  for (Index trials = 0; trials < kMostTrials; ++trials) {
    objective.matrix.team.check();
    const double planned = std::pow(kShortening, trials);
    // Past the first zero the path leaves the line, which a stiff direction does not forgive.
    const bool stops = planned < first && planned >= kShortening * first && first < 1;
    const double t = stops ? first : planned;
    Point trial = objective.evaluate(
        tabulate(count, [&](Index j) { return t >= zero_at[j] ? 0 : old.x[j] + t * move[j]; }));
    // A tiny coefficient reaches zero, or grows manyfold, with no effect on the value.
    if (trial.value() < old.value() + (t <= first ? 2 * kEpsilon * old.magnitude() : 0)) {
      state.point = std::move(trial);
      state.gradient = objective.pull_back(state.point.dual);
      break;
    }
  }
  state.proposal = state.point.x;
}

inline void solve_on_support(const Objective& objective, State& state) {
  constexpr int kMostSteps = 30;
  constexpr double kLeastChange = 0.01;  // Of some coefficient, for another step to follow.
  for (int count = 0; count < kMostSteps; ++count) {
    const Vector x = state.point.x;
    support_step(objective, state);
    const auto has_changed = [&](Index j) {
      return std::abs(state.point.x[j] - x[j]) > kLeastChange * std::abs(x[j]);
    };
    if (!any(length(x), has_changed)) return;
  }
}

}  // namespace jaxprox
