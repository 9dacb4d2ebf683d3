// Dual points, as in `certify/dual_point.py`.
//
// The gradient of `phi` is the best dual point at the optimum, and is feasible only there. Newton
// steps in the dual bring it back: they change `dual` by `curvature * A move`, until `-A' dual` is
// a subgradient of the penalty. They never form `x + move`, so the rounding of `x` is no limit.
#pragma once

#include "steps/normal_equations.h"

namespace jaxprox {

// What a gradient cannot be brought below, over its rounding. Sums over sorted rows lose the most.
inline double floor_factor(const Loss& loss) {
  return 1 + std::sqrt(static_cast<double>(loss.rows)) / 8;
}

// A candidate for the solution of the dual problem.
struct DualPoint {
  Vector dual;
  Vector gradient;  // `A' dual`.
  Vector x;         // Where `-gradient` is meant to be a subgradient of the penalty.
  bool is_settled;  // Whether it is one, to rounding, in the coordinates that were asked for.
  GradientRounding noise;
  Vector change;  // That of the prediction, from which `dual` was corrected. Empty for zeros.
};

// Corrects the dual of a state until the `chosen` coordinates, whole groups, are optimal for it.
//
// If it `reads_data`, the rounding is measured row by row, which an outlier calls for. It gives up
// if a Newton step promises to lower the objective by more than `most_gain`.
inline DualPoint settle(const Objective& objective, const State& state, const Mask& chosen,
                        bool reads_data, double most_gain) {
  constexpr int kMostRounds = 10;
  const Penalty& h = objective.penalty;
  const Index count = objective.size();
  const double epsilon = objective.epsilon;
  const bool uses_columns = objective.uses_columns(chosen);
  const bool has_work = reads_data || any(count, [&](Index j) { return chosen[j] != 0; });
  Curvature curvature = objective.curvature(state.point);
  DualPoint candidate{state.point.dual,
                      state.gradient,
                      state.point.x,
                      !has_work,
                      rough_rounding(objective, state.point.dual, curvature),
                      {}};
  for (int round = 0; has_work && round < kMostRounds; ++round) {
    if (reads_data || uses_columns) {
      candidate.noise = gradient_rounding(objective, candidate.dual, curvature, epsilon);
    }
    // A prox step finds the support: what it leaves at a kink is optimal.
    Vector steps = or_least(h.max_over_blocks(candidate.noise.diagonal));
    for (double& step : steps) step = 1 / step;
    const Vector moved = h.prox_step(candidate.x, candidate.gradient, steps);
    const bool has_new_kink = any(count, [&](Index j) {
      return chosen[j] != 0 && !h.is_inside(j, moved[j]) && candidate.x[j] != moved[j];
    });
    Vector& x = candidate.x;
    for (Index j = 0; j < count; ++j) x[j] = chosen[j] != 0 ? moved[j] : x[j];
    const Mask is_moving =
        mask_of(count, [&](Index j) { return chosen[j] != 0 && h.is_inside(j, x[j]); });
    const Vector slopes = along(candidate.gradient, 1, h.gradient(x));
    Vector descent = tabulate(count, [&](Index j) { return is_moving[j] != 0 ? -slopes[j] : 0; });
    Vector floor = along(scaled(floor_factor(objective.loss), candidate.noise.rounding),
                         4 * epsilon, h.max_over_blocks(tabulate(count, [&](Index j) {
                           return std::abs(candidate.gradient[j]);
                         })));
    const auto is_open = [&](Index j) { return !(std::abs(descent[j]) <= floor[j]); };
    candidate.is_settled = !has_new_kink && !any(count, is_open);
    if (candidate.is_settled) break;

    // The floors may span many decades. Each round sees to the highest that is open.
    const NormalEquations equations =
        on_support(objective, curvature, candidate.noise.diagonal, x, is_moving, uses_columns);
    const Vector& scaling = equations.scaling;
    double level = largest(count, [&](Index j) { return is_open(j) ? floor[j] * scaling[j] : 0; });
    for (Index j = 0; j < count; ++j) descent[j] *= floor[j] * scaling[j] <= 4 * level ? 1 : 0;
    level = larger(level, std::pow(epsilon, 0.75) * max_norm(entrywise(descent, scaling)));
    for (Index j = 0; j < count; ++j) floor[j] = larger(floor[j], divide(level, scaling[j])) / 2;
    const NewtonMove newton = equations.solve(descent, floor, most_gain);
    // A row that would come near the edge of the conjugate's domain has only a fading curvature to
    // offer, as an outlier has. The others must do without it.
    const Vector change = curvature.apply(newton.prediction);
    const Vector is_feasible = objective.loss.is_dual_feasible(along(candidate.dual, 2, change));
    for_each(length(change),
             [&](Index i) { candidate.dual[i] += is_feasible[i] != 0 ? change[i] : 0; });
    candidate.gradient = objective.pull_back(candidate.dual);
    add_to(x, 1, newton.move);
    candidate.change.resize(change.size());
    add_to(candidate.change, 1, newton.prediction);
    if (!newton.is_solved) break;
    if (total(is_feasible) < static_cast<double>(change.size())) {
      curvature = curvature.on_rows(is_feasible);
    }
  }
  return candidate;
}

}  // namespace jaxprox
