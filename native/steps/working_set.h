// The columns that a solve is working on, and what it knows of all the others.
#pragma once

#include <memory>
#include <utility>

#include "problem/objective.h"
#include "problem/optimality.h"
#include "problem/problem.h"

namespace jaxprox {

// Holds the state of a solve in the coordinates of its columns. Every other coefficient is zero,
// and has only an entry in the whole gradient and a score. A positive score violates optimality.
class WorkingSet {
 public:
  explicit WorkingSet(const Problem& problem)
      : problem(problem),
        selection_(problem.matrix.select()),
        objective_{*selection_, problem.loss, problem.has_intercept, problem.epsilon, {}, {}, {}},
        is_member_(problem.matrix.columns()),
        gradient_(problem.matrix.columns() * problem.loss.outputs),
        by_group_(problem.penalty.inverse_lengths_of_groups(problem.inverse_lengths)) {
    state.point.x = state.gradient = state.proposal = earlier_ = trend_ = Vector(objective_.size());
    describe_columns();
  }

  const Objective& objective() const { return objective_; }
  const Indices& columns() const { return columns_; }
  double lam() const { return objective_.penalty.lam; }
  const Vector& whole_gradient() const { return gradient_; }
  // For each slot.
  const Vector& member_scores() const { return member_scores_; }
  // The highest score outside the set, and the number of positive ones.
  double worst_score() const { return worst_score_; }
  Index num_violators() const { return num_violators_; }
  bool is_finite() const { return is_finite_ && std::isfinite(state.point.value()); }

  double residual(double left_out) const {
    return jaxprox::residual(objective_, state, left_out, length(gradient_));
  }

  SparseVariable variable() const { return {columns_, state.point.x}; }

  // Moves to `start`, which is projected first if it is infeasible.
  void start_at(const SparseVariable& start) {
    Indices missing;
    for (const Index column : start.columns) {
      if (is_member_[column] == 0) missing.push_back(column);
    }
    add(missing);
    missing.clear();
    for (Index j = 0; !problem.penalty.bounds.empty() && j < problem.penalty.columns; ++j) {
      if (is_member_[j] == 0 && problem.penalty.excludes_zero(j)) missing.push_back(j);
    }
    add(missing);
    Vector x = laid_out(start);
    for (Index j = 0; j < length(x); ++j) x[j] = objective_.penalty.clipped(j, x[j]);
    objective_.penalty.touch(x);
    state.point = objective_.evaluate(x);
    state.gradient = objective_.pull_back(state.point.dual);
    state.proposal = x;
    read_gradient();
  }

  // A variable whose columns are all members, in the coordinates of the set.
  Vector laid_out(const SparseVariable& variable) const {
    std::vector<std::pair<Index, Index>> slots;
    slots.reserve(columns_.size());
    for (Index slot = 0; slot < length(columns_); ++slot) slots.emplace_back(columns_[slot], slot);
    std::sort(slots.begin(), slots.end());
    const Index width = objective_.width(), given = length(variable.x) / problem.loss.outputs;
    Vector x(objective_.size());
    for (Index place = 0; place < given; ++place) {
      Index slot = width - 1;
      if (place < length(variable.columns)) {
        const std::pair<Index, Index> first{variable.columns[place], 0};
        slot = std::lower_bound(slots.begin(), slots.end(), first)->second;
      }
      for (Index k = 0; k < problem.loss.outputs; ++k) {
        x[k * width + slot] = variable.x[k * given + place];
      }
    }
    return x;
  }

  // The scores are stale until `screen`.
  void set_lam(double lam) {
    objective_.penalty.lam = lam;
    touch();
  }

  // `set_lam` for a new solve, which starts at the last one's answer.
  void continue_path_to(double next) {
    const double share = smaller(larger((next - lam()) / (lam() - earlier_lam_), 0), 1);
    trend_ = scaled(std::isnan(earlier_lam_) ? 0 : share, along(state.point.x, -1, earlier_));
    earlier_ = state.point.x, earlier_lam_ = std::exchange(is_on_path_, true) ? lam() : kNaN;
    set_lam(next);
  }

  // Continues the line through the last two answers, once, if that lowers the objective. It leaves
  // zeros and stops at kinks. The whole gradient is then stale.
  void follow_trend() {
    if (is_zero(trend_)) return;
    const Penalty& h = objective_.penalty;
    const Vector& x = state.point.x;
    Point ahead = objective_.evaluate(tabulate(length(x), [&](Index j) {
      const double edge = h.edge(j, x[j], trend_[j], h.l1[j] > 0);
      return x[j] == 0                                     ? 0
             : std::abs(trend_[j]) < std::abs(edge - x[j]) ? h.clipped(j, x[j] + trend_[j])
                                                           : edge;
    }));
    std::fill(trend_.begin(), trend_.end(), 0.0);
    if (!(ahead.value() < state.point.value())) return;
    state.point = std::move(ahead), state.proposal = state.point.x;
    state.gradient = objective_.pull_back(state.point.dual);
  }

  // Brings the penalty up to date with `x`.
  void touch() {
    objective_.penalty.touch(state.point.x);
    state.point.penalty = objective_.penalty.value(state.point.x);
  }

  // Completes the whole gradient at the state, which holds the members' part.
  void read_gradient() {
    gradient_for(state.point.dual, gradient_);
    const Index count = problem.matrix.columns();
    for (Index k = 0; k < problem.loss.outputs; ++k) {
      for (Index slot = 0; slot < length(columns_); ++slot) {
        gradient_[k * count + columns_[slot]] = state.gradient[k * objective_.width() + slot];
      }
    }
    is_finite_ = std::isfinite(total(gradient_) + total(state.gradient) + total(state.point.x));
  }

  // `A' dual` outside the set. The members' entries mean nothing.
  void gradient_for(const Vector& dual, Vector& gradient) const {
    const Index count = problem.matrix.columns();
    for (Index k = 0; k < problem.loss.outputs && length(columns_) < count; ++k) {
      problem.matrix.pull_back(&dual[k * problem.loss.rows], &gradient[k * count],
                               is_member_.data());
    }
  }

  void screen() {
    problem.penalty.score(gradient_, by_group_.empty() ? problem.inverse_lengths : by_group_, lam(),
                          scores_);
    member_scores_.clear();
    set_members_aside();
  }

  // The outside columns with the `count` highest scores, and whole groups.
  Indices best_outside(Index count) const {
    if (count <= 0) return {};
    std::vector<std::pair<double, Index>> best;
    double least = count <= num_violators_ ? 0 : -kInfinity;
    const auto prune = [&] {
      std::nth_element(best.begin(), best.begin() + count - 1, best.end());
      best.resize(count);
      least = -best.back().first;
    };
    for (Index j = 0; j < length(scores_); ++j) {
      if (!(scores_[j] > least)) continue;
      best.emplace_back(-scores_[j], j);
      if (length(best) == 2 * count + 16) prune();
    }
    if (length(best) >= count) prune();
    if (!problem.penalty.groups.empty()) return outside_from(least);
    Indices chosen;
    chosen.reserve(best.size());
    for (const auto& entry : best) chosen.push_back(entry.second);
    std::sort(chosen.begin(), chosen.end());
    return chosen;
  }

  // The outside columns with at least this score.
  Indices outside_from(double least) const {
    Indices chosen;
    for (Index j = 0; j < length(scores_) && worst_score_ >= least; ++j) {
      if (scores_[j] >= least && is_member_[j] == 0) chosen.push_back(j);
    }
    return chosen;
  }

  // The outside columns that the penalty cannot hold at zero, whatever their gradient.
  Indices outside_without_threshold() const {
    Indices chosen;
    const WholePenalty& h = problem.penalty;
    if (h.is_uniform() && !h.has_no_threshold(0, lam())) return chosen;
    for (Index j = 0; j < h.columns; ++j) {
      if (is_member_[j] == 0 && h.has_no_threshold(j, lam())) chosen.push_back(j);
    }
    return chosen;
  }

  double score(Index outside_column) const { return scores_[outside_column]; }

  // The whole gradient must be that of the state.
  void add(const Indices& added) {
    if (added.empty()) return;
    const Index first = length(columns_), count = problem.matrix.columns();
    selection_->add(added);
    for (const Index column : added) columns_.push_back(column), is_member_[column] = 1;
    const Index width = objective_.width();
    for (Vector* entries : {&state.point.x, &state.gradient, &state.proposal, &earlier_, &trend_}) {
      for (Index k = 0; k < problem.loss.outputs; ++k) {
        entries->insert(entries->begin() + k * width + first, added.size(), 0.0);
      }
    }
    for (Index k = 0; k < problem.loss.outputs; ++k) {
      for (Index slot = first; slot < length(columns_); ++slot) {
        state.gradient[k * width + slot] = gradient_[k * count + columns_[slot]];
      }
    }
    describe_columns();
    if (!scores_.empty()) set_members_aside();
  }

  // Drops all but these slots, which hold every nonzero. The scores are stale until `screen`.
  void keep(const Indices& slots) {
    Indices coordinates;
    const Index width = objective_.width();
    for (Index k = 0; k < problem.loss.outputs; ++k) {
      for (const Index slot : slots) coordinates.push_back(k * width + slot);
      if (problem.has_intercept) coordinates.push_back((k + 1) * width - 1);
    }
    for (Vector* entries : {&state.point.x, &state.gradient, &state.proposal, &earlier_, &trend_}) {
      keep_places(*entries, coordinates);
    }
    for (const Index column : columns_) is_member_[column] = 0;
    keep_places(columns_, slots);
    keep_places(member_scores_, slots);
    for (const Index column : columns_) is_member_[column] = 1;
    selection_->keep(slots);
    describe_columns();
  }

  const Problem& problem;
  State state;

 private:
  void describe_columns() {
    objective_.penalty = problem.penalty.on(columns_, problem.has_intercept, lam());
    objective_.penalty.touch(state.point.x);
    objective_.mean_squares.assign(objective_.size(), 1);
    objective_.shift.assign(objective_.size(), 0);
    for (Index k = 0; k < problem.loss.outputs; ++k) {
      for (Index slot = 0; slot < length(columns_); ++slot) {
        const Index at = k * objective_.width() + slot, column = columns_[slot];
        objective_.mean_squares[at] = square(1 / problem.inverse_lengths[column]);
        if (!problem.shift.empty()) objective_.shift[at] = problem.shift[column];
      }
    }
  }

  void set_members_aside() {
    for (Index slot = length(member_scores_); slot < length(columns_); ++slot) {
      member_scores_.push_back(std::exchange(scores_[columns_[slot]], -kInfinity));
    }
    const double* scores = scores_.data();
    double worst = -kInfinity, violators = 0;
#pragma omp simd reduction(max : worst) reduction(+ : violators)
    for (Index j = 0; j < length(scores_); ++j) {
      worst = larger(scores[j], worst);
      violators += scores[j] > 0 ? 1 : 0;
    }
    worst_score_ = worst, num_violators_ = static_cast<Index>(violators);
  }

  std::unique_ptr<Selection> selection_;
  Objective objective_;
  Indices columns_;
  Mask is_member_;
  Vector gradient_, scores_, member_scores_;
  Vector by_group_;         // One over each group's length.
  Vector earlier_, trend_;  // The answer before the last, and the move that they suggest.
  double earlier_lam_ = kNaN;
  bool is_on_path_ = false;
  double worst_score_ = -kInfinity;
  Index num_violators_ = 0;
  bool is_finite_ = true;
};

}  // namespace jaxprox
