// Proximal Newton steps on a working set, with memoryless SR1 inside.
#pragma once

#include "steps/newton_step.h"
#include "steps/support_step.h"
#include "steps/working_set.h"

namespace jaxprox {

class NewtonSR1 {
 public:
  // The steps without progress that count as a stall: at first, and however long the solve.
  static constexpr int kPatience = 5, kMostPatience = 10;

  NewtonSR1(WorkingSet& set, const Gram* shared)
      : set_(set), hessian_(set.objective(), set.columns(), shared) {}

  // Prepares for a new `lam`. The working set and the Hessian are kept.
  void begin() {
    const Objective& objective = set_.objective();
    const bool is_warm = any(objective.size(), [&](Index j) {
      return set_.state.point.x[j] != 0 && !objective.is_intercept(j);
    });
    most_continuation_ = is_warm ? 1 : kMostContinuation;
    slow_steps_ = 0;
  }

  // One step, which reads all of `A` once and tries for a residual of `aim`. It returns the largest
  // entry of the proposed move.
  double advance(double aim) {
    const double lam = set_.lam(), factor = continuation();
    if (factor > 1) set_.set_lam(factor * lam), set_.screen();
    const bool is_complete = choose_columns() && factor == 1;
    const State& state = set_.state;
    const Vector x = state.point.x;
    const double value = state.point.value(), before = set_.residual(0);
    if (gains_by_extrapolation()) set_.follow_trend();
    const double after =
        improve(before, is_complete ? aim : larger(aim, kSetForcing * before), is_complete);
    if (factor == 1) hasten_if_creeping(value - state.point.value(), after <= before / 2);
    set_.set_lam(lam);
    set_.read_gradient();
    set_.screen();
    return max_norm(along(state.proposal, -1, x));
  }

 private:
  // A step raises `lam` to this share of the gradient's dual norm, and by at most this factor.
  static constexpr double kContinuationShare = 0.07, kMostContinuation = 1e4;
  // By this factor the residual must fall on a set that is sure to change again.
  static constexpr double kSetForcing = 0.2;
  static constexpr double kForcing = 0.1;  // The same for a subproblem's prox-gradient move.
  static constexpr int kMostNewtonSteps = 5, kSlowSteps = 3;
  static constexpr Index kFewColumns = 32;

  bool is_narrow() const { return set_.problem.matrix.columns() <= kFewColumns; }

  // One step solves a quadratic with a separable penalty from anywhere. With a concave one, the
  // line through a jump could lead to another local minimum.
  bool gains_by_extrapolation() const {
    const Objective& objective = set_.objective();
    return !objective.penalty.is_concave() &&
           !(objective.loss.is_quadratic() && objective.penalty.is_separable());
  }

  // From a cold start far below `lambda_max`, a larger `lam` keeps the iterates sparse. The factor
  // at least halves at each step.
  double continuation() {
    const bool is_tall = set_.problem.loss.rows > 8 * set_.problem.matrix.columns();
    if (most_continuation_ <= 1 || is_narrow() || is_tall) return 1;
    const double ratio = set_.problem.penalty.dual_norm(set_.whole_gradient(), set_.lam());
    const double factor =
        ratio < kInfinity ? larger(smaller(kContinuationShare * ratio, most_continuation_), 1) : 1;
    most_continuation_ = factor / 2;
    return factor;
  }

  // The members' scores, which are infinite for those that must stay.
  Vector claims_of_members() const {
    const Objective& objective = set_.objective();
    const Vector in_use = objective.penalty.max_over_blocks(tabulate(
        objective.size(), [&](Index j) { return set_.state.point.x[j] != 0 ? 1.0 : 0.0; }));
    Vector claims = set_.member_scores();
    for (Index slot = 0; slot < length(claims); ++slot) {
      const auto is_used = [&](Index k) { return in_use[k * objective.width() + slot] != 0; };
      if (any(objective.loss.outputs, is_used) ||
          set_.problem.penalty.has_no_threshold(set_.columns()[slot], set_.lam())) {
        claims[slot] = kInfinity;
      }
    }
    return claims;
  }

  // Keeps the columns in use, and gives spare places to those with the highest scores. Returns
  // whether there was room for every violator.
  bool choose_columns() {
    if (set_.num_violators() == 0 && !set_.columns().empty()) return true;
    const Vector claims = claims_of_members();
    Vector rivals;
    Index violators = set_.num_violators();
    for (const double claim : claims) {
      if (claim < kInfinity) rivals.push_back(claim), violators += claim > 0 ? 1 : 0;
    }
    // A set at most doubles. Beside the violators, it takes a few that may be next.
    const Index count = length(claims), used = count - length(rivals);
    const Index spare = is_narrow()
                            ? kFewColumns
                            : std::min(std::max(used, kFewColumns), violators + 4 + used / 10);
    const Indices candidates = set_.best_outside(spare);
    for (const Index column : candidates) rivals.push_back(set_.score(column));
    double least = -kInfinity;
    if (length(rivals) > spare) {
      std::nth_element(rivals.begin(), rivals.begin() + spare - 1, rivals.end(), std::greater<>());
      least = rivals[spare - 1];
    }
    Indices kept, added;
    for (Index slot = 0; slot < count; ++slot) {
      if (claims[slot] >= least) kept.push_back(slot);
    }
    for (const Index column : candidates) {
      if (set_.score(column) >= least) added.push_back(column);
    }
    // A few idle columns cost less than moving the others.
    if (count - length(kept) > count / 8) set_.keep(kept), hessian_.keep(kept);
    set_.add(added);
    return violators <= spare;
  }

  // More accuracy in a subproblem is worth as much as it may save: another Newton step. But a
  // quadratic is its own model, and with groups there is no direct solve to wait for.
  Effort effort_for(double goal) const {
    const Objective& objective = set_.objective();
    if (!objective.loss.is_quadratic() || objective.penalty.is_separable())
      return {kForcing, step_work(objective)};
    return {smaller(goal / set_.residual(0) / 2, 3 * kForcing), 0};
  }

  // Takes Newton steps until the residual on the set is at most `goal`, and returns it.
  double improve(double residual, double goal, bool is_complete) {
    const Objective& objective = set_.objective();
    State& state = set_.state;
    // Once the steps have cost as much as reading the other columns would, those are heard.
    const double outside = set_.problem.matrix.work() - objective.matrix.work();
    const double affordable =
        outside * static_cast<double>(objective.loss.outputs) / step_work(objective);
    const double first = residual;
    for (int count = 1; count <= kMostNewtonSteps; ++count) {
      const double value = state.point.value(), before = residual;
      hessian_.update(state.point, was_misled_);
      newton_step(objective, hessian_, state, effort_for(goal));
      set_.touch();
      residual = set_.residual(0);
      was_misled_ = hessian_.is_inexact() && (state.step_size < 1 || residual > before / 2);
      const bool is_falling = value - state.point.value() > kEpsilon * state.point.magnitude();
      if (!(residual > goal) || (!is_falling && residual > before / 2)) break;
      const bool is_worthwhile = is_complete && residual > kSetForcing * first;
      if (count > 2 * affordable && !(is_worthwhile && affordable > 0.3)) break;
    }
    return residual;
  }

  // Solves on the support after a few steps that hardly changed the objective or its slope.
  void hasten_if_creeping(double fall, bool has_halved_residual) {
    const double magnitude = set_.state.point.magnitude();
    // The move of a huge coefficient is lost to rounding, so the others may seem to do well.
    const bool is_slow = !has_halved_residual || fall <= 4 * kEpsilon * magnitude;
    if (!(is_slow && fall < 1e-2 * magnitude) || ++slow_steps_ < kSlowSteps) return;
    solve_on_support(set_);
    slow_steps_ = 0;
  }

  WorkingSet& set_;
  Hessian hessian_;
  double most_continuation_ = 1;
  int slow_steps_ = 0;
  bool was_misled_ = false;  // By an inexact Gram matrix, at the last step.
};

}  // namespace jaxprox
