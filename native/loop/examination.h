// What a working set can prove about the whole problem.
#pragma once

#include "loop/duality.h"
#include "steps/working_set.h"

namespace jaxprox {

// The whole gradient, for a dual point that is settled where the coefficients are free.
inline Vector whole_gradient_for(const WorkingSet& set, const DualPoint& candidate) {
  Vector gradient = set.whole_gradient();
  if (!have_same_bits(candidate.dual, set.state.point.dual))
    set.gradient_for(candidate.dual, gradient);
  return gradient;
}

// The duality gap of `stop="gap"`, which may be loose far from the optimum.
inline double duality_gap(const WorkingSet& set) {
  const Objective& objective = set.objective();
  const Point& point = set.state.point;
  const DualPoint candidate =
      settle(objective, set.state, objective.penalty.free_entries(), false, kInfinity);
  Vector outside = whole_gradient_for(set, candidate);
  for (Index k = 0; k < objective.loss.outputs; ++k) {
    for (const Index column : set.columns()) outside[k * set.problem.penalty.columns + column] = 0;
  }
  const double most_factor = 1 / larger(set.problem.penalty.dual_norm(outside, set.lam()), 1);
  // Zero is always a dual point.
  const double trivial =
      objective.loss.gap(point.prediction, {0, point.dual, point.dual, {}}) + point.penalty;
  return larger(0, std::fmin(shrunk_gap(objective, point, candidate, most_factor), trivial));
}

// A bound on `f(x) - min f`, with no more work than it takes to show that it is at most `goal`.
//
// A certificate on the set holds for the whole problem if its dual point is feasible for the other
// columns too. Their scores say how far the dual may move for that. Any that are too near join.
inline double error_bound(WorkingSet& set, double goal, bool is_thorough) {
  // Far from the optimum, it would be a waste to let every violator join.
  if (set.num_violators() > 0 && !is_thorough) {
    if (const double gap = duality_gap(set); gap > goal) return gap;
  }
  const Objective& objective = set.objective();
  const Loss& loss = objective.loss;
  Point& point = set.state.point;
  // A shortened step interpolates the prediction, which can leave the error of a huge one.
  if (point.x != set.state.proposal) point.prediction = objective.predict(point.x);
  const double rounding = 4 * objective.epsilon * floor_factor(loss) * loss.dual_norm(point.dual);
  // Beside an outlier, rounding `x` can cost far more than the curvature there suggests.
  const double lost =
      objective.rounds_answer() ? objective.as_returned(point.x).value() - point.value() : 0;
  for (double radius = rounding;;) {
    set.add(set.outside_from(-radius));
    const Certificate certificate = certify(objective, set.state, goal, is_thorough);
    const double bound = certificate.bound + larger(0, lost);
    if (!(bound <= goal)) return bound;
    const bool has_moved = !have_same_bits(certificate.dual, point.dual);
    const double needed =
        rounding + (has_moved ? loss.dual_norm(along(certificate.dual, -1, point.dual)) : 0);
    if (!std::isfinite(needed)) return kInfinity;
    if (!(set.worst_score() >= -needed)) return bound;
    radius = 2 * needed;
  }
}

// Whether every row is at its own minimum, to rounding. No relative error exists there.
inline bool fits_exactly(const Objective& objective, const Vector& x) {
  const Point point = objective.as_returned(x);
  if (point.penalty != 0) return false;
  const double typical = typical_size(point.prediction), epsilon = objective.epsilon;
  const double share = std::pow(epsilon, 0.75);
  const Curvature curvature = objective.curvature(point);
  return !any(objective.loss.outputs, [&](Index k) {
    const double shifted = epsilon * objective.shifted_size(point.x, k) / 2;
    return any(objective.loss.rows, [&](Index i) {
      const Index at = k * objective.loss.rows + i;
      const double rounding = share * (std::abs(point.prediction[at]) + typical) - shifted;
      return !(std::abs(point.dual[at]) <= curvature.diagonal()[at] * rounding);
    });
  });
}

// The least `lam` at which every penalised coefficient is zero, for a set at that solution.
inline double lambda_max(const WorkingSet& set) {
  const Objective& objective = set.objective();
  // The free coefficients are only within `tol`, but their dual can be made exact.
  const DualPoint exact =
      settle(objective, set.state, objective.penalty.free_entries(), true, kInfinity);
  Vector gradient = exact.is_settled ? whole_gradient_for(set, exact) : set.whole_gradient();
  const Vector& members = exact.is_settled ? exact.gradient : set.state.gradient;
  for (Index k = 0; k < objective.loss.outputs; ++k) {
    for (Index slot = 0; slot < length(set.columns()); ++slot) {
      gradient[k * set.problem.penalty.columns + set.columns()[slot]] =
          members[k * objective.width() + slot];
    }
  }
  // Rounding up keeps the zeros exact at this very `lam`.
  return set.is_finite() ? set.problem.penalty.dual_norm(gradient, 1) * (1 + 16 * objective.epsilon)
                         : kNaN;
}

}  // namespace jaxprox
