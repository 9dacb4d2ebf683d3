// A start for least squares whose whole Gram matrix is at hand, as in a batch over one dictionary.
//
// Columns join one at a time, and each costs a few rows of that matrix. For a small support the
// result is the answer, but only the usual examination may say so.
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
    for (Vector* entries : {&signs_, &x_, &right_side_}) entries->reserve(kLargestSupport);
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
      const Index column = worst_violator(pull, limits);
      if (column < 0 || !add(column, pull[column] > 0 ? 1 : -1)) return;
      limits[column] = kUnreachable;
      for (Index place = move(); place >= 0; place = move()) {
        const Index dropped = members_[place];
        remove(place);
        if (dropped == column) return;  // Only rounding can turn it back.
        limits[dropped] = static_cast<float>(threshold(dropped));
      }
    }
  }

  // Returns -1 if there is none. Positive floats are ordered as their bits are, so with the column
  // in the lowest bits, one pass finds both the largest and its place.
  Index worst_violator(const Singles& pull, const Singles& limits) const {
    const float mirror = problem_.penalty.is_positive ? 1 : -1;
    std::int32_t worst = -1;
#pragma omp simd reduction(max : worst)
    for (std::int32_t j = 0; j < static_cast<std::int32_t>(count_); ++j) {
      const float mirrored = mirror * pull[j];
      const float excess = (pull[j] > mirrored ? pull[j] : mirrored) - limits[j] - kLeastViolation;
      const std::int32_t key = (same_bits<std::int32_t>(excess) & -kMostColumns) | j;
      worst = key > worst ? key : worst;
    }
    return worst < 0 ? -1 : worst % kMostColumns;
  }

  // Returns false if the column depends on the members.
  bool add(Index column, double sign) {
    const float* entries = gram_.row(column);
    Vector with_members(members_.size());
    for (Index k = 0; k < length(members_); ++k) with_members[k] = entries[members_[k]];
    const double diagonal = (1 + kDamping) * entries[column] + ridge(column);
    if (!factor_.append(std::move(with_members), diagonal, 16 * kDamping * diagonal)) return false;
    members_.push_back(column), signs_.push_back(sign), x_.push_back(0);
    right_side_.push_back(correlations_[column] / unit_ - sign * threshold(column));
    return true;
  }

  void remove(Index place) {
    factor_.remove(place);
    members_.erase(members_.begin() + place);
    for (Vector* entries : {&signs_, &x_, &right_side_}) entries->erase(entries->begin() + place);
  }

  // Goes towards the minimiser for these signs. Returns the member that reaches zero first, or -1.
  Index move() {
    const Vector target = factor_.solve(right_side_);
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
  Vector signs_, x_, right_side_;
  Cholesky factor_;
};

}  // namespace jaxprox
