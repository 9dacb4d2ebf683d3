// The measure of optimality of `certify/optimality.py`, which explains it.
#pragma once

#include "problem/objective.h"

namespace jaxprox {

inline double default_tolerance(double epsilon) { return epsilon > kEpsilon ? 2e-5 : 1e-7; }

// `left_out` is the highest score of a column that the objective lacks, and `size` counts the
// coordinates of the whole problem.
inline double residual(const Objective& objective, const State& state, double left_out,
                       Index size) {
  const Vector &x = state.point.x, &gradient = state.gradient;
  const Penalty& h = objective.penalty;
  const Index count = length(x);
  const double known = objective.prediction_scale(state.point), scale = known > 0 ? known : 1;
  const Vector lengths =
      tabulate(count, [&](Index j) { return scale / std::sqrt(objective.mean_squares[j]); });
  const auto radius = [&](Index j) { return std::abs(x[j]) + lengths[j]; };
  const double stretch = larger(
      100 * static_cast<double>(size) * objective.epsilon / default_tolerance(objective.epsilon),
      1);
  // The floor keeps the prox's argument finite where `f` is zero.
  const double magnitude =
      larger(state.point.magnitude(),
             kEpsilon * largest(count, [&](Index j) { return radius(j) * std::abs(gradient[j]); }));
  const double unit = divide(1, magnitude);
  const Vector steps = h.max_over_blocks(tabulate(count, [&](Index j) {
    const double step = stretch * radius(j) * (radius(j) * unit);
    return step > 0 ? smaller(step, 1e277) : 1;
  }));
  const Vector moved = h.prox_step(x, gradient, steps);
  const Vector r = tabulate(count, [&](Index j) { return (x[j] - moved[j]) / steps[j]; });
  const double slack = std::abs(h.change(moved, x) - sum(count, [&](Index j) {
                                  return (r[j] - gradient[j]) * (x[j] - moved[j]);
                                }));
  const double bound = slack + sum(count, [&](Index j) { return std::abs(r[j] * x[j]); }) +
                       larger(scale * left_out,
                              largest(count, [&](Index j) { return std::abs(r[j]) * lengths[j]; }));
  return bound == 0 ? 0 : bound / state.point.magnitude();
}

}  // namespace jaxprox
