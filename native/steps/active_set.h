// A start for least squares whose whole Gram matrix is at hand, as in a batch over one dictionary.
//
// Columns join one or two at a time, and that costs a few rows of that matrix. For a small support
// the result is the answer, but only the usual examination may say so.
//
// Reference: Osborne, Presnell and Turlach, "A new approach to variable selection in least squares
// problems", IMA Journal of Numerical Analysis 20 (2000).
#pragma once

#include <cstdint>

#include "problem/problem.h"
#include "steps/gram.h"

namespace jaxprox {

// It works on columns of unit length, and in units of the largest correlation.
class ActiveSet {
 public:
  static constexpr std::int32_t kMostColumns = 2048;  // A power of two.

  // The penalty must be separable.
  ActiveSet(const Problem& problem, const Gram& gram, double lam)
      : problem_(problem), gram_(gram), lam_(lam), count_(gram.size()), correlations_(count_) {
    const Vector pull = weighted_residual(Vector(problem.loss.rows));
    problem.matrix.pull_back(pull.data(), correlations_.data(), nullptr);
    for_each(count_, [&](Index j) { correlations_[j] *= gram.scale(j); });
    unit_ = max_norm(correlations_);
    members_.reserve(kLargestSupport);
    for (Vector* entries : {&signs_, &x_, &right_side_, &half_solved_, &target_})
      entries->reserve(kLargestSupport);
  }

  // Returns zero if the numbers are out of range.
  SparseVariable solve() {
    if (unit_ > 0 && std::isfinite(total(correlations_))) find_support();
    SparseVariable result = refined();
    if (std::isfinite(total(result.x))) return result;
    return {{}, Vector(problem_.has_intercept ? 1 : 0)};
  }

 private:
  using Singles = std::vector<float, Aligned<float>>;

  struct Violator {
    Index column;  // -1 if there is none.
    float excess;
  };

  static constexpr float kUnlike = 0.5;  // A cosine.
  static constexpr Index kLargestSupport = 96, kMostChanges = 3 * kLargestSupport;
  static constexpr float kLeastViolation = 5e-7F;  // About the rounding of a gradient in float32.
  static constexpr float kUnreachable = std::numeric_limits<float>::infinity();

  double threshold(Index j) const { return problem_.penalty.l1_ratio * strength(j) / unit_; }
  double ridge(Index j) const {
    return (1 - problem_.penalty.l1_ratio) * strength(j) * gram_.scale(j);
  }
  double strength(Index j) const { return lam_ * problem_.penalty.weight(j) * gram_.scale(j); }

  // With any intercept at its best, which is also stored.
  Vector weighted_residual(Vector prediction) {
    const Vector &targets = problem_.loss.targets, &weights = gram_.weights();
    const Index rows = length(targets);
    for_each(rows, [&](Index i) { prediction[i] = targets[i] - prediction[i]; });
    intercept_ = problem_.has_intercept ? dot(weights, prediction) : 0;
    for_each(rows, [&](Index i) { prediction[i] = weights[i] * (prediction[i] - intercept_); });
    return prediction;
  }

  void find_support() {
    Singles first(count_), limits(count_), pull(count_);
    for_each(count_, [&](Index j) {
      first[j] = static_cast<float>(correlations_[j] / unit_);
      limits[j] = static_cast<float>(smaller(threshold(j), 1e30));
    });
    for (Index change = 0; change < kMostChanges && length(members_) < kLargestSupport; ++change) {
      pull = first;
      gram_.subtract_rows(members_, x_, pull.data());
      const Index before = length(members_);
      Violator worst = worst_violator(pull, limits, 0, count_ / 2);
      Violator rival = worst_violator(pull, limits, count_ / 2, count_);
      if (rival.excess > worst.excess) std::swap(worst, rival);
      if (worst.column < 0 || !add(worst.column, pull, limits)) return;
      // One that is nearly as bad, and unlike the worst, would most likely be next.
      if (rival.column >= 0 && rival.excess > worst.excess / 2 &&
          std::abs(gram_.row(worst.column)[rival.column]) < kUnlike) {
        add(rival.column, pull, limits);
      }
      const Index joined = length(members_) - before;
      for (Index place = move(); place >= 0; place = move()) {
        const Index dropped = members_[place];
        remove(place);
        if (dropped == worst.column && joined == 1) return;  // Only rounding can turn it back.
        limits[dropped] = static_cast<float>(threshold(dropped));
      }
    }
  }

  // Of a range of columns. Positive floats are ordered as their bits are, so with the column
  // in the lowest bits, one pass finds both the largest and its place.
  Violator worst_violator(const Singles& pull, const Singles& limits, Index begin,
                          Index end) const {
    const float mirror = problem_.penalty.is_positive ? 1 : -1;
    std::int32_t worst = -1;
#pragma omp simd reduction(max : worst)
    for (auto j = static_cast<std::int32_t>(begin); j < static_cast<std::int32_t>(end); ++j) {
      const float mirrored = mirror * pull[j];
      const float excess = (pull[j] > mirrored ? pull[j] : mirrored) - limits[j] - kLeastViolation;
      const std::int32_t key = (same_bits<std::int32_t>(excess) & -kMostColumns) | j;
      worst = key > worst ? key : worst;
    }
    if (worst < 0) return {-1, 0};
    return {worst % kMostColumns, same_bits<float>(worst)};
  }

  // Returns false if the column depends on the members.
  bool add(Index column, const Singles& pull, Singles& limits) {
    const double sign = pull[column] > 0 ? 1 : -1;
    const float* entries = gram_.row(column);
    Vector with_members(members_.size());
    for (Index k = 0; k < length(members_); ++k) with_members[k] = entries[members_[k]];
    const double diagonal = (1 + kDamping) * entries[column] + ridge(column);
    if (!factor_.append(std::move(with_members), diagonal, 16 * kDamping * diagonal)) return false;
    members_.push_back(column), signs_.push_back(sign), x_.push_back(0);
    right_side_.push_back(correlations_[column] / unit_ - sign * threshold(column));
    half_solved_.push_back(factor_.next_of_lower(half_solved_, right_side_.back()));
    limits[column] = kUnreachable;
    return true;
  }

  void remove(Index place) {
    factor_.remove(place);
    members_.erase(members_.begin() + place);
    for (Vector* entries : {&signs_, &x_, &right_side_}) entries->erase(entries->begin() + place);
    half_solved_ = right_side_;
    factor_.solve_lower(half_solved_);
  }

  // Goes towards the minimiser for these signs. Returns the member that reaches zero first, or -1.
  Index move() {
    Vector& target = target_ = half_solved_;
    factor_.solve_upper(target);
    double t = 1;
    Index blocked = -1;
    for (Index k = 0; k < length(x_); ++k) {
      if (signs_[k] * (x_[k] + t * (target[k] - x_[k])) >= 0) continue;
      t = larger(x_[k] / (x_[k] - target[k]), 0), blocked = k;
    }
    for_each(length(x_), [&](Index k) { x_[k] += t * (target[k] - x_[k]); });
    return blocked;
  }

  // One Newton step with the data's own gradient removes the errors of float32.
  SparseVariable refined() {
    const Index size = length(members_);
    const auto columns = problem_.matrix.select();
    columns->add(members_);
    const auto in_users_units = [&] {
      return tabulate(size, [&](Index k) { return x_[k] * unit_ * gram_.scale(members_[k]); });
    };
    const auto residual_at = [&](const Vector& x) {
      Vector prediction(problem_.loss.rows);
      columns->add_product(x.data(), prediction.data());
      return weighted_residual(std::move(prediction));
    };
    Vector descent(size);
    columns->pull_back(residual_at(in_users_units()).data(), descent.data(), nullptr);
    for (Index k = 0; k < size; ++k) {
      const Index j = members_[k];
      descent[k] =
          descent[k] * gram_.scale(j) / unit_ - signs_[k] * threshold(j) - ridge(j) * x_[k];
    }
    add_to(x_, 1, factor_.solve(std::move(descent)));
    Vector x = in_users_units();
    if (problem_.has_intercept) residual_at(x), x.push_back(intercept_);
    return {members_, std::move(x)};
  }

  const Problem& problem_;
  const Gram& gram_;
  double lam_;
  Index count_;
  Vector correlations_;
  double unit_ = 0, intercept_ = 0;
  Indices members_;
  Vector signs_, x_, right_side_, half_solved_, target_;
  Cholesky factor_;
};

}  // namespace jaxprox
