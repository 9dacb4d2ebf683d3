// A positive definite stand-in for the Hessian of `g`, in the form that is cheapest to apply.
#pragma once

#include <optional>
#include <utility>

#include "problem/objective.h"
#include "steps/gram.h"

namespace jaxprox {

// A row with slope but next to no curvature would send the step to infinity.
inline Curvature floored_curvature(const Objective& objective, const Point& point) {
  Curvature curvature = objective.curvature(point);
  curvature.raise_to(divide(0.01, objective.prediction_scale(point)), point.dual);
  return curvature;
}

// Fills the zeros of a Hessian's diagonal. The loss ignores those, so any long step will do.
inline Vector or_least(Vector diagonal) {
  double least = 1;
  for (const double entry : diagonal) least = entry > 0 ? smaller(entry, least) : least;
  for (double& entry : diagonal) entry = entry > 0 ? entry : least;
  return diagonal;
}

// The cost of a Newton step's products and of its passes over the rows.
inline double step_work(const Objective& objective) {
  const auto rows = static_cast<double>(objective.loss.rows);
  return (2 * objective.matrix.work() + 40 * rows) * static_cast<double>(objective.loss.outputs);
}

// It belongs to centred variables, in which the columns have weighted mean zero and so part from
// the intercept. A Gram matrix is kept from step to step, and along a path, while the rows' shares
// of the curvature stay near those that it was formed with.
class Hessian {
 public:
  // `shared` may be null. Else it is on all columns, of which the objective has `columns`.
  Hessian(const Objective& objective, const Indices& columns, const Gram* shared)
      : objective_(objective), columns_(columns), shared_(shared) {}

  const Vector& diagonal() const { return diagonal_; }
  // Null if the Hessian is applied through the data.
  Gram* gram() { return curvature_ ? nullptr : &gram_; }
  // The factor between the Gram matrix and the Hessian, and the curvature of the intercept.
  double total_curvature() const { return total_; }
  bool is_inexact() const { return is_stale_ || is_sketched_; }
  void keep(const Indices& slots) { gram_.keep(slots); }

  void update(const Point& point, bool must_be_fresh) {
    Curvature curvature = floored_curvature(objective_, point);
    total_ = total(curvature.diagonal()) / static_cast<double>(objective_.loss.outputs);
    Vector weights = row_shares(curvature);
    total_ = total_ > 0 ? total_ : 1e-30;
    const bool was_stale = std::exchange(is_stale_, false);
    if (!suits_gram(curvature)) {
      gram_.reset({}), is_sketched_ = false;
      measure_columns(weights, curvature);
      curvature_ = std::move(curvature);
      return;
    }
    curvature_.reset();
    const double drift = gram_.size() == 0 ? kInfinity : distance(weights, gram_.weights());
    const bool is_refuted = is_sketched_ && ((must_be_fresh && !was_stale) || !suits_sketch());
    may_sketch_ &= !is_refuted;
    if (is_refuted || drift > (must_be_fresh ? kNoDrift : tolerable_drift())) {
      Coupling coupling = coupling_of(std::move(curvature), weights, point.prediction);
      gram_.reset(std::move(weights), std::move(coupling));
    } else {
      is_stale_ = drift > kNoDrift;
    }
    if (shared_ != nullptr && distance(gram_.weights(), shared_->weights()) <= kSameWeights) {
      gram_.extend(*shared_, columns_);
    } else {
      gram_.extend(objective_.matrix, objective_.mean_squares, is_centred());
    }
    means_ = gram_.means();
    diagonal_.assign(objective_.size(), total_);
    for (Index k = 0; k < objective_.loss.outputs; ++k) {
      for (Index slot = 0; slot < gram_.size(); ++slot)
        diagonal_[k * objective_.width() + slot] *= gram_.diagonal(slot);
    }
  }

  Vector apply(const Vector& d) const {
    if (curvature_) {
      const Vector dual_change = curvature_->apply(objective_.predict(uncentred_move(d)));
      Vector image = centred_gradient(objective_.pull_back(dual_change));
      for_each(length(d), [&](Index j) { image[j] += kDamping * diagonal_[j] * d[j]; });
      return image;
    }
    Vector image(d.size());
    for (Index first = 0, width = objective_.width(); first < length(d); first += width) {
      gram_.apply(total_, &d[first], &image[first]);
      if (objective_.has_intercept) image[first + width - 1] = total_ * d[first + width - 1];
    }
    return image;
  }

  // The cost of `apply`, for a vector with this many nonzeros.
  double work(double nonzeros) const {
    if (!curvature_) return nonzeros * static_cast<double>(gram_.size());
    return step_work(objective_) * 0.8;
  }

  // A move in the centred variables, as one in the objective's. Only the intercept changes.
  Vector uncentred_move(Vector d) const {
    const Index count = objective_.matrix.columns();
    for (Index k = 0; objective_.has_intercept && k < objective_.loss.outputs; ++k) {
      double* part = &d[k * objective_.width()];
      part[count] -= sum(count, [&](Index j) { return means_[j] * part[j]; });
    }
    return d;
  }

  // The objective's gradient, as one in the centred variables: the transpose of `uncentred_move`.
  Vector centred_gradient(Vector gradient) const {
    const Index count = objective_.matrix.columns();
    for (Index k = 0; objective_.has_intercept && k < objective_.loss.outputs; ++k) {
      double* part = &gradient[k * objective_.width()];
      const double slope = part[count];
      for_each(count, [&](Index j) { part[j] -= means_[j] * slope; });
    }
    return gradient;
  }

 private:
  static constexpr double kNoDrift = 1e-9, kDriftPerStep = 0.03, kMostDrift = 0.3;
  static constexpr double kSameWeights = 1e-12, kTrivialWork = 2e5, kLeastSurplus = 0.02;
  static constexpr double kRarity = 2;
  static constexpr Index kSmallGram = 512, kLargestGram = 2048, kSketchRows = 30;

  static double distance(const Vector& a, const Vector& b) {
    return sum_by_quarters(length(a), [&](Index i) { return std::abs(a[i] - b[i]); });
  }

  bool is_centred() const {
    return objective_.has_intercept || objective_.loss.ignores_constants();
  }
  bool suits_sketch() const {
    return objective_.loss.rows >= kSketchRows * objective_.matrix.columns();
  }

  // An exact Gram matrix of coupled rows costs a product for each column. With many rows, that of
  // the diagonal is too large mostly along the prediction, which one SR1 update puts right. This
  // sketch serves until a fresh one has misled.
  Coupling coupling_of(Curvature curvature, const Vector& weights, const Vector& prediction) {
    is_sketched_ = curvature.is_coupled() && may_sketch_ && suits_sketch();
    if (!curvature.is_coupled()) return {};
    const auto product = [whole = std::move(curvature), unit = 1 / total_](const Vector& change) {
      return scaled(unit, whole.apply(change));
    };
    if (!is_sketched_) return {product, {}};
    const double mean = dot(weights, prediction);
    const Vector centred = tabulate(length(weights), [&](Index i) { return prediction[i] - mean; });
    const Vector plain = entrywise(weights, centred), excess = along(plain, -1, product(centred));
    const double surplus = dot(excess, centred);
    if (!(surplus > kLeastSurplus * dot(plain, centred))) return {};
    return {nullptr, scaled(1 / std::sqrt(surplus), excess)};
  }

  // A large one must be cheaper to apply than the data, which also bounds its memory. Outputs that
  // do not depend on each other share it.
  bool suits_gram(const Curvature& curvature) const {
    const Index count = objective_.matrix.columns(), outputs = objective_.loss.outputs;
    const double share = static_cast<double>(count * count * outputs) / step_work(objective_);
    return (outputs == 1 || !curvature.is_coupled()) && count <= kLargestGram &&
           share <= (count <= kSmallGram ? 4 : 0.5);
  }

  // An old Gram matrix slows convergence by about its drift, and a new one costs some steps.
  double tolerable_drift() const {
    const double work = objective_.matrix.gram_work();
    return work < kTrivialWork ? kNoDrift
                               : smaller(kDriftPerStep * work / step_work(objective_), kMostDrift);
  }

  Vector row_shares(const Curvature& curvature) const {
    const Index rows = objective_.loss.rows, outputs = objective_.loss.outputs;
    const double unit = divide(1, total_ * static_cast<double>(outputs));
    const double* parts = curvature.diagonal().data();
    Vector shares = tabulate(rows, [&](Index i) { return unit * parts[i]; });
    for (Index k = 1; k < outputs; ++k) {
      for_each(rows, [&](Index i) { shares[i] += unit * parts[k * rows + i]; });
    }
    return shares;
  }

  // The outputs share the diagonal, but for a rare class, which has far less curvature.
  void measure_columns(const Vector& weights, const Curvature& curvature) {
    const Index count = objective_.matrix.columns();
    Vector squares(count);
    objective_.matrix.weighted_squares(weights.data(), squares.data());
    means_.assign(count, 0);
    if (is_centred()) objective_.matrix.pull_back(weights.data(), means_.data(), nullptr);
    diagonal_.resize(objective_.size());
    for (Index k = 0, rows = length(weights); k < objective_.loss.outputs; ++k) {
      const double own = sum(rows, [&](Index i) { return curvature.diagonal()[k * rows + i]; });
      const double share = smaller(larger(kRarity * own / total_, std::sqrt(kEpsilon)), 1);
      std::fill_n(&diagonal_[k * objective_.width()], objective_.width(), share * total_);
      for (Index j = 0; j < count; ++j) {
        diagonal_[k * objective_.width() + j] *=
            larger(squares[j] - square(means_[j]), 8 * kEpsilon * squares[j]);
      }
    }
    diagonal_ = or_least(std::move(diagonal_));
  }

  const Objective& objective_;
  const Indices& columns_;
  const Gram* shared_;
  Gram gram_;
  bool is_sketched_ = false, may_sketch_ = true;  // See `coupling_of`.
  std::optional<Curvature> curvature_;
  Vector means_, diagonal_;
  double total_ = 0;
  bool is_stale_ = false;
};

}  // namespace jaxprox
