// Newton steps on the support at full precision, for when the usual steps only creep.
//
// Those damp the Hessian and scale whole columns or groups. So they hardly move along a direction
// with less than 1e-7 of its coordinates' curvature, as nearly parallel columns have.
#pragma once

#include "steps/normal_equations.h"
#include "steps/working_set.h"

namespace jaxprox {

// Holds the coefficients that are at zero or on a bound, and stops others there. A concave penalty
// is seen with its own curvature, for lack of which the steps on its majorants converge only
// linearly.
inline void support_step(const Objective& objective, State& state) {
  constexpr Index kMostInnerSteps = 300, kMostTrials = 50;
  constexpr double kShortening = 0.25;
  const Point& old = state.point;
  const Penalty& h = objective.penalty;
  const Index count = length(old.x);
  const Curvature curvature = floored_curvature(objective, old);
  const GradientRounding noise = gradient_rounding(objective, old.dual, curvature, kEpsilon);
  Mask support = mask_of(count, [&](Index j) { return h.is_inside(j, old.x[j]); });
  // Every step would push an absent class further, to no end.
  for (Index k = 0; objective.has_intercept && k < objective.loss.outputs; ++k) {
    if (objective.loss.is_absent(k))
      std::fill_n(&support[k * objective.width()], objective.width(), 0);
  }
  const Vector penalty_gradient = h.gradient(old.x);
  const Vector floor = tabulate(count, [&](Index j) {
    return 4 * (noise.rounding[j] + kEpsilon * std::abs(penalty_gradient[j]));
  });
  const Vector descent = scaled(-1, along(state.gradient, 1, penalty_gradient));
  NormalEquations equations =
      on_support(objective, curvature, noise.diagonal, old.x, support, true);
  equations.penalty_hessian = [convex = equations.penalty_hessian,
                               concave = h.concave_part(old.x)](const Vector& d) {
    return along(convex(d), 1, entrywise(concave, d));
  };
  const Vector move = equations.solve(descent, floor, kInfinity, kMostInnerSteps).move;
  Vector edges(count), reached_at(count);
  double first = kInfinity;
  for (Index j = 0; j < count; ++j) {
    edges[j] = h.edge(j, old.x[j], move[j], !h.is_free(j));
    reached_at[j] = divide(edges[j] - old.x[j], move[j], kInfinity);
    first = smaller(reached_at[j], first);
  }
  for (Index trials = 0; trials < kMostTrials; ++trials) {
    objective.matrix.team.check();
    const double planned = std::pow(kShortening, trials);
    // Past the first kink the path leaves the line, which a stiff direction does not forgive.
    const bool stops = planned < first && planned >= kShortening * first && first < 1;
    const double t = stops ? first : planned;
    Point trial = objective.evaluate_exactly(tabulate(count, [&](Index j) {
      return t >= reached_at[j] ? edges[j] : h.clipped(j, old.x[j] + t * move[j]);
    }));
    // A tiny coefficient reaches zero, or grows manyfold, with no effect on the value.
    if (trial.value() < old.value() + (t <= first ? 2 * kEpsilon * old.magnitude() : 0)) {
      state.point = std::move(trial);
      state.gradient = objective.pull_back(state.point.dual);
      break;
    }
  }
  state.proposal = state.point.x;
}

inline void solve_on_support(WorkingSet& set) {
  State& state = set.state;
  constexpr int kMostSteps = 30;
  constexpr double kLeastChange = 0.01;  // Of some coefficient, for another step to follow.
  for (int count = 0; count < kMostSteps; ++count) {
    const Vector x = state.point.x;
    support_step(set.objective(), state);
    set.touch();
    const auto has_changed = [&](Index j) {
      return std::abs(state.point.x[j] - x[j]) > kLeastChange * std::abs(x[j]);
    };
    if (!any(length(x), has_changed)) return;
  }
}

}  // namespace jaxprox
