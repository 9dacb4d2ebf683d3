// The loop that steps, judges and examines, with the rules and statuses of `loop/run.py`.
#pragma once

#include <cstdint>
#include <optional>

#include "loop/examination.h"
#include "loop/recession.h"
#include "loop/status.h"
#include "steps/newton_sr1.h"

namespace jaxprox {

enum class StoppingRule : std::uint8_t { kResidual, kStep, kGap };

struct Options {
  StoppingRule rule;
  double tol;
  Index max_steps;
};

// Solves for one `lam` after another, each from where the last ended.
class Solver {
 public:
  // `shared` is null, or a Gram matrix of all the columns that may save forming one.
  Solver(const Problem& problem, const Options& options, const SparseVariable& start,
         const Gram* shared)
      : options_(options), set_(problem), method_(set_, shared) {
    set_.start_at(start);
  }

  const WorkingSet& set() const { return set_; }

  // `on_step` hears of every step.
  Report solve(double lam, const Listener& on_step) {
    begin(lam);
    do {
      while (status_ == Status::kRunning) {
        step();
        on_step(report());
      }
      review();
    } while (status_ == Status::kRunning);
    return report();
  }

  // The sparsest form of the last iterate that is as good within the tolerance. Empty if that is
  // the iterate itself.
  //
  // After a shortened step, only the prox's own output has exact zeros. At `lambda_max`, even its
  // first coefficient only tends to zero.
  std::optional<Point> settled_answer() const {
    const Objective& objective = set_.objective();
    const Point& point = set_.state.point;
    const double tol = smaller(options_.tol, default_tolerance(objective.epsilon));
    const Vector x = objective.zero_negligible(set_.state.proposal, point, tol);
    if (x != point.x) {
      Point sparse = objective.as_returned(x);
      const double allowed = larger(tol, 4 * kEpsilon) * point.magnitude();
      if (sparse.value() <= point.value() + allowed) return sparse;
    }
    if (objective.rounds_answer()) return objective.as_returned(point.x);
    return std::nullopt;
  }

 private:
  static constexpr Index kMostIdleSteps = 100;

  Report report() const {
    const double value = set_.state.point.value() + set_.problem.loss.constant;
    return {status_, num_steps_, value, residual_, set_.state.step_size};
  }

  bool measures_error() const { return options_.rule != StoppingRule::kStep; }

  double measure(double largest_move) const {
    if (options_.rule == StoppingRule::kStep) return largest_move;
    if (options_.rule == StoppingRule::kResidual) return set_.residual(set_.worst_score());
    const double gap = duality_gap(set_);
    // The loss's constant may cancel a part of the value.
    const Point& point = set_.state.point;
    const double whole = std::abs(point.smooth + set_.problem.loss.constant) + point.penalty;
    return gap == 0 ? 0 : gap / smaller(point.magnitude(), whole);
  }

  // How far above the minimum a converged solve may end.
  double allowed_error() const {
    const Point& point = set_.state.point;
    if (!measures_error()) {
      return 0.02 * larger(point.magnitude(), std::sqrt(options_.tol) * first_magnitude_);
    }
    const double own = larger(std::abs(point.value()), 0.01 * point.magnitude());
    const double constant = set_.problem.loss.constant;
    if (constant == 0) return kSlack * options_.tol * own;
    // The promise is about the user's value, and no gap can be shown to be below its rounding.
    const double whole = larger(std::abs(point.value() + constant), 0.01 * point.value());
    const double allowed = larger(kSlack * options_.tol * own, 8 * set_.problem.epsilon * whole);
    return smaller(allowed, kSlack * options_.tol * whole);
  }

  void begin(double lam) {
    set_.continue_path_to(lam);
    set_.add(set_.outside_without_threshold());
    set_.screen();
    method_.begin();
    const Point& point = set_.state.point;
    residual_ = set_.is_finite() ? measure(kInfinity) : kNaN;
    num_steps_ = last_progress_ = 0;
    lowest_value_ = point.value(), lowest_residual_ = best_residual_ = residual_;
    best_ = set_.variable();
    aim_ = options_.tol;
    first_magnitude_ = point.magnitude(), least_magnitude_ = kEpsilon * point.magnitude();
    status_ = Status::kRunning;
    if (options_.max_steps <= 0) status_ = Status::kMaxSteps;
    if (residual_ <= aim_) status_ = Status::kConverged;
    if (!set_.is_finite()) status_ = Status::kNonfinite;
  }

  void step() {
    const Point& point = set_.state.point;
    last_prediction_ = point.prediction;
    const double largest_move = method_.advance(aim_);
    ++num_steps_;
    if (!set_.is_finite()) {
      return_to_best();
      status_ = Status::kNonfinite;
      return;
    }
    residual_ = measure(largest_move);
    if (residual_ <= aim_) {
      status_ = Status::kConverged;
    } else if (has_stalled()) {
      status_ = Status::kStalled;
    } else if (num_steps_ >= options_.max_steps) {
      status_ = Status::kMaxSteps;
    } else if (point.magnitude() < least_magnitude_) {
      status_ = Status::kVanishing;
    }
  }

  // Also keeps the record of progress, and the point that a stalled solve returns.
  bool has_stalled() {
    const Point& point = set_.state.point;
    // A search can lower the value for ever by picking the luckiest rounding of a large prediction.
    const double largest_term = largest(
        length(point.dual), [&](Index i) { return std::abs(point.dual[i] * point.prediction[i]); });
    const double rounding = 4 * kEpsilon * (point.magnitude() + largest_term);
    const bool is_lower = point.value() < lowest_value_ - rounding;
    const bool is_closer = residual_ < 0.9 * lowest_residual_;
    const bool is_level = point.value() <= lowest_value_ + 4 * rounding;
    const bool is_moving = is_lower || has_moved();
    if (is_lower) lowest_value_ = point.value();
    if (is_closer) lowest_residual_ = residual_;
    if (is_lower || is_closer) last_progress_ = num_steps_;
    if (is_level && (is_moving || residual_ < best_residual_)) {
      best_ = set_.variable(), best_residual_ = residual_;
    }
    // A solve that needed many steps to get here is given longer. Leaving an outlier's row behind
    // takes dozens of steps that show only in its prediction.
    const Index patience =
        std::min<Index>(NewtonSR1::kPatience + last_progress_ / 2, NewtonSR1::kMostPatience);
    return num_steps_ - last_progress_ >= patience + (is_moving ? kMostIdleSteps : 0);
  }

  // Whether the prediction has changed by more than rounding can explain.
  bool has_moved() const {
    const Vector &old = last_prediction_, &now = set_.state.point.prediction;
    const double mean = sum(length(old), [&](Index i) { return std::abs(old[i]); }) /
                        static_cast<double>(old.size());
    return any(length(old), [&](Index i) {
      return std::abs(now[i] - old[i]) > 0.01 * std::abs(old[i]) + std::sqrt(kEpsilon) * mean;
    });
  }

  void return_to_best() {
    set_.start_at(best_);
    set_.screen();
    residual_ = best_residual_;
  }

  // Examines a run that has stopped. It gets its final status, or goes on with a higher aim.
  void review() {
    const bool met = status_ == Status::kConverged, stalled = status_ == Status::kStalled;
    if (stalled) return_to_best();
    const double allowed = allowed_error();
    double error = kInfinity;
    if (met || (stalled && measures_error())) {
      // More steps of the method are the cheaper remedy, while they last.
      const bool is_thorough =
          stalled || aim_ < options_.tol || num_steps_ >= options_.max_steps || !measures_error();
      error = error_bound(set_, allowed, is_thorough);
      if (stalled && !(error <= allowed) && fits_exactly(set_.objective(), set_.state.point.x))
        error = 0;
    }
    if (met) {
      // The error should fall in proportion to the residual.
      const double share = allowed / error > 0 ? std::clamp(allowed / error / 2, 0.03, 0.5) : 0.03;
      aim_ = residual_ > 0 ? residual_ * share : -1;
    }
    if (status_ == Status::kVanishing) least_magnitude_ = -1;
    // Rounding alone can make an error vanish.
    const bool is_confirmed = error <= allowed && (met || options_.tol >= 8 * set_.problem.epsilon);
    if (has_no_minimum(error <= allowed)) {
      status_ = Status::kNoMinimum;
    } else if (is_confirmed) {
      status_ = Status::kConverged;
    } else if (stalled || (met && !measures_error())) {
      status_ = Status::kStalled;
    } else if (status_ != Status::kNonfinite) {
      status_ = num_steps_ >= options_.max_steps ? Status::kMaxSteps : Status::kRunning;
    }
  }

  bool has_no_minimum(bool is_settled) {
    if (!intercept_recedes_.has_value()) {
      intercept_recedes_ =
          set_.problem.has_intercept && intercept_recedes(set_.problem.loss, set_.state.point.dual);
    }
    return *intercept_recedes_ || columns_recede(set_.objective(), set_.state.point, is_settled);
  }

  Options options_;
  WorkingSet set_;
  NewtonSR1 method_;
  std::optional<bool> intercept_recedes_;

  Status status_ = Status::kRunning;
  Index num_steps_ = 0;
  double residual_ = 0, first_magnitude_ = 0;
  // The residual and the magnitude at which the next examination is due.
  double aim_ = 0, least_magnitude_ = 0;
  // The lowest value and residual so far, and the last step at which either fell clearly.
  double lowest_value_ = 0, lowest_residual_ = 0;
  Index last_progress_ = 0;
  SparseVariable best_;
  double best_residual_ = 0;
  Vector last_prediction_;
};

}  // namespace jaxprox
