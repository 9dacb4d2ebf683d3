// Newton's equations on a subspace, solved down to the rounding of the gradient.
//
// Curvature is summed over rows, as in CGLS. That resolves columns which agree to nearly all their
// digits, where a product with the Hessian would lose them at half.
//
// Reference: Bjorck, Elfving and Strakos, "Stability of conjugate gradient and Lanczos methods for
// linear least squares problems", SIAM Journal on Matrix Analysis and Applications 19 (1998).
#pragma once

#include <functional>

#include "problem/objective.h"
#include "steps/hessian.h"

namespace jaxprox {

// How far conjugate gradients came.
struct NewtonMove {
  Vector move, prediction;  // The changes of `x` and of `A x`.
  double gain = 0;          // The fall of the quadratic model.
  bool is_solved = false;   // Whether every entry of the residual reached its floor.
  bool is_flat = false;     // Whether they ended where the columns cancel to rounding.
};

// `(A' curvature A + penalty_hessian) move = descent`.
struct NormalEquations {
  const Objective& objective;
  const Curvature& curvature;
  Vector scaling;     // About one over the root of the diagonal, and zero where `x` is held.
  bool uses_columns;  // False if only the intercept moves, so that `A` need not be read.
  std::function<Vector(const Vector&)> penalty_hessian = nullptr;

  // Iterates until each entry of the residual is below `floor`, or a limit is reached.
  NewtonMove solve(const Vector& descent, const Vector& floor, double most_gain = kInfinity,
                   Index most_steps = 20'000) const {
    const Index count = length(descent);
    Vector r = entrywise(scaling, descent);
    const double size = max_norm(r), unit = divide(1, size);  // Their squares might overflow.
    r = scaled(unit, r);
    const auto is_solved = [&] {
      return !any(count,
                  [&](Index j) { return !(std::abs(r[j]) * size <= scaling[j] * floor[j]); });
    };
    NewtonMove result{Vector(count), Vector(curvature.diagonal().size()), 0, is_solved()};
    Vector p = r;
    for (Index left = std::min(100 + 20 * count, most_steps); left > 0 && !result.is_solved;
         --left) {
      objective.matrix.team.check();
      const Vector d = entrywise(scaling, p), change = objective.predict(d);
      const Vector dual_change = curvature.apply(change);
      const Vector of_penalty = penalty_hessian ? penalty_hessian(d) : Vector(count);
      const double p_curvature = dot(change, dual_change) + dot(d, of_penalty);
      result.is_flat = !(p_curvature > square(4 * objective.epsilon) * dot(p, p));
      if (result.is_flat) break;
      const double before = dot(r, r), t = before / p_curvature;
      const Vector image = along(objective.pull_back(dual_change, uses_columns), 1, of_penalty);
      add_to(r, -t, entrywise(scaling, image));
      add_to(result.move, t * size, d), add_to(result.prediction, t * size, change);
      result.gain += t * before * size / 2 * size;
      result.is_solved = is_solved();
      if (!(result.gain <= most_gain)) break;
      p = along(r, dot(r, r) / before, p);
    }
    return result;
  }
};

// The equations where the penalty is smooth. `diagonal` is that of `A' curvature A`, and
// `is_moving` must leave out the kinks at `x`.
inline NormalEquations on_support(const Objective& objective, const Curvature& curvature,
                                  Vector diagonal, const Vector& x, const Mask& is_moving,
                                  bool uses_columns) {
  const Penalty& h = objective.penalty;
  const Index count = length(x);
  Vector probe(count);
  for (Index j = 0; j < count; ++j) {
    if (is_moving[j] != 0) probe[j] = std::copysign(1, pseudo_random(j, 0));
  }
  probe = h.times_hessian(x, probe);
  add_to(diagonal, 1,
         h.max_over_blocks(tabulate(count, [&](Index j) { return std::abs(probe[j]); })));
  // A softmax is blind to what its inputs share, where rounding leaves curvature of either sign.
  const Vector damping = scaled(curvature.is_coupled() ? 16 * kEpsilon : 0, diagonal);
  diagonal = or_least(std::move(diagonal));
  return {
      objective, curvature,
      tabulate(count, [&](Index j) { return is_moving[j] != 0 ? 1 / std::sqrt(diagonal[j]) : 0; }),
      uses_columns, [&h, x, damping](const Vector& d) {
        return along(h.times_hessian(x, d), 1, entrywise(damping, d));
      }};
}

struct GradientRounding {
  Vector rounding;  // The size of the rounding error in each entry of `A' dual`.
  Vector diagonal;  // That of `A' curvature A`.
};

inline GradientRounding gradient_rounding(const Objective& objective, const Vector& dual,
                                          const Curvature& curvature, double epsilon) {
  const double most = max_norm(dual), unit = divide(1, most);
  const Vector terms = objective.weighted_squares(
      tabulate(length(dual), [&](Index i) { return square(dual[i] * unit); }));
  const auto rows = static_cast<double>(objective.loss.rows);
  return {
      tabulate(length(terms), [&](Index j) { return epsilon * most * std::sqrt(rows * terms[j]); }),
      objective.weighted_squares(curvature.diagonal())};
}

// `gradient_rounding` from the lengths of the columns, without reading the data.
inline GradientRounding rough_rounding(const Objective& objective, const Vector& dual,
                                       const Curvature& curvature) {
  const double norm = objective.epsilon * objective.loss.dual_norm(dual);
  const Vector& squares = objective.mean_squares;
  return {tabulate(length(squares), [&](Index j) { return norm * std::sqrt(squares[j]); }),
          scaled(total(curvature.diagonal()), squares)};
}

}  // namespace jaxprox
