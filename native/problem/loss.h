// A loss as a function `phi` of the whole prediction: the weighted mean of a formula over rows.
//
// A prediction holds the rows of one output, then those of the next. The gradient of `phi` is
// called `dual`: at the optimum, it solves the dual problem.
#pragma once

#include <functional>

#include "support/elementary.h"
#include "support/team.h"
#include "support/vectors.h"

namespace jaxprox {

// The Hessian of `phi`.
class Curvature {
 public:
  using Product = std::function<Vector(const Vector&)>;

  // `coupled` is the whole product, if the outputs of a row depend on each other.
  explicit Curvature(Vector diagonal, Product coupled = nullptr)
      : diagonal_(std::move(diagonal)), coupled_(std::move(coupled)) {}

  const Vector& diagonal() const { return diagonal_; }
  bool is_coupled() const { return coupled_ != nullptr; }

  Vector apply(const Vector& change) const {
    return is_coupled() ? coupled_(change) : entrywise(diagonal_, change);
  }

  // Raises the diagonal to `factor * |dual|` wherever it is less.
  void raise_to(double factor, const Vector& dual) {
    const Index size = length(dual);
    const auto least = [&](Index i) { return factor * std::abs(dual[i]); };
    if (is_coupled()) {
      Vector added = tabulate(size, [&](Index i) { return larger(least(i) - diagonal_[i], 0); });
      coupled_ = [before = std::move(coupled_), added = std::move(added)](const Vector& change) {
        return along(before(change), 1, entrywise(added, change));
      };
    }
    for_each(size, [&](Index i) { diagonal_[i] = larger(least(i), diagonal_[i]); });
  }

  // The Hessian without the rows where `kept`, which is like the prediction, has 0 and not 1.
  Curvature on_rows(const Vector& kept) const {
    if (!is_coupled()) return Curvature(entrywise(diagonal_, kept));
    return Curvature(entrywise(diagonal_, kept), [whole = coupled_, kept](const Vector& change) {
      return entrywise(whole(change), kept);
    });
  }

 private:
  Vector diagonal_;
  Product coupled_;
};

struct Samples {
  const Team& team;
  Vector targets;
  Vector weights;  // They sum to 1.
  Index outputs;
};

class Loss {
 public:
  explicit Loss(Samples samples)
      : team(samples.team),
        targets(std::move(samples.targets)),
        weights(std::move(samples.weights)),
        inverse_weights(tabulate(length(weights), [&](Index i) { return divide(1, weights[i]); })),
        rows(length(weights)),
        outputs(samples.outputs) {}
  Loss(const Loss&) = delete;
  Loss& operator=(const Loss&) = delete;
  virtual ~Loss() = default;

  // Returns `phi`, and writes its gradient.
  virtual double evaluate(const Vector& prediction, Vector& dual) const = 0;
  virtual Curvature curvature(const Vector& prediction, const Vector& dual) const = 0;
  // `phi(prediction) + phi*(dual) - dual'prediction`, which is zero at the gradient.
  virtual double gap(const Vector& prediction, const Vector& dual) const = 0;
  // 1 in the rows whose conjugate is finite, else 0.
  virtual Vector is_dual_feasible(const Vector& dual) const = 0;
  // A change of prediction that moves a mean loss of `value` by about `value`.
  virtual double prediction_scale(double value) const = 0;
  // Whether the loss fades as a good prediction is scaled up, as a classifier's does.
  virtual bool is_margin_based() const = 0;
  // Whether each row's loss grows without bound, so that a minimum always exists.
  virtual bool rises_in_every_direction() const = 0;

  // The derivative of each row's own loss.
  Vector slopes(Vector dual) const {
    for (Index k = 0; k < outputs; ++k) {
      for_each(rows, [&](Index i) { dual[k * rows + i] *= inverse_weights[i]; });
    }
    return dual;
  }

  // By Cauchy and Schwarz, a column's product with `dual` is at most this times its length.
  double dual_norm(const Vector& dual) const {
    const auto norm_in = [&](double unit) {
      double squares = 0;
      for (Index k = 0; k < outputs; ++k) {
        const double* part = &dual[k * rows];
        squares += sum_by_quarters(
            rows, [&](Index i) { return square(part[i] * unit) * inverse_weights[i]; });
      }
      return std::sqrt(squares);
    };
    if (const double norm = norm_in(1); norm > 1e-100 && norm < kInfinity) return norm;
    const double most = max_norm(dual);  // The squares have overflowed or vanished.
    return most * norm_in(divide(1, most));
  }

  const Team& team;
  const Vector targets, weights, inverse_weights;
  const Index rows, outputs;
};

// `p log(p)` for the chance or rate `p = observed + slope`, and infinity below zero. Only the
// rounding of that sum is forgiven.
JAXPROX_INLINE double negative_entropy(double slope, double observed) {
  const double p = observed + slope, inside = p > 1e-300 ? p : 1;
  const double value = inside * logarithm(inside);
  return p < -8 * kEpsilon * observed ? kInfinity : value;
}

// The gap of one row from its parts, with what rounding may have taken from their sum.
JAXPROX_INLINE double row_gap(double loss, double conjugate, double product) {
  return loss + conjugate - product + kEpsilon * std::abs(conjugate);
}

struct LossAndSlope {
  double loss, slope;
};

// The loss of a `Formula` with one output. `formulas.h` has examples.
template <class Formula>
class RowMean final : public Loss {
 public:
  RowMean(Samples samples, Formula formula) : Loss(std::move(samples)), formula_(formula) {}

  double evaluate(const Vector& prediction, Vector& dual) const override {
    dual.resize(rows);
    const double *z = prediction.data(), *b = targets.data(), *w = weights.data();
    double* out = dual.data();
    const Formula formula = formula_;
    // A row without weight must not turn an overflow into NaN.
    return sum_over_rows(10, [=](Index i) {
      const LossAndSlope row = formula.at(z[i], b[i]);
      const double weight = w[i], slope = weight * row.slope, loss = weight * row.loss;
      out[i] = weight > 0 ? slope : 0;
      return weight > 0 ? loss : 0;
    });
  }

  Curvature curvature(const Vector& prediction, const Vector& dual) const override {
    const double *z = prediction.data(), *b = targets.data(), *w = weights.data();
    const double *u = dual.data(), *inverse = inverse_weights.data();
    const Formula formula = formula_;
    return Curvature(tabulate(rows, [=](Index i) {
      const double weighted = w[i] * formula.curvature(z[i], b[i], u[i] * inverse[i]);
      return weighted < kInfinity ? weighted : 0;
    }));
  }

  double gap(const Vector& prediction, const Vector& dual) const override {
    const double *z = prediction.data(), *b = targets.data(), *w = weights.data();
    const double *u = dual.data(), *inverse = inverse_weights.data();
    const Formula formula = formula_;
    return sum_over_rows(30, [=](Index i) {
      const double weighted = w[i] * formula.gap(z[i], b[i], u[i] * inverse[i]);
      return w[i] > 0 ? weighted : 0;
    });
  }

  Vector is_dual_feasible(const Vector& dual) const override {
    const double *b = targets.data(), *u = dual.data(), *inverse = inverse_weights.data();
    const Formula formula = formula_;
    return tabulate(rows, [=](Index i) {
      return formula.conjugate(u[i] * inverse[i], b[i]) < kInfinity ? 1.0 : 0.0;
    });
  }

  double prediction_scale(double value) const override { return formula_.prediction_scale(value); }
  bool is_margin_based() const override { return Formula::kIsMarginBased; }
  bool rises_in_every_direction() const override { return Formula::kRisesInEveryDirection; }

 private:
  // Short sums keep the rounding of a value small, which a line search relies on.
  template <class Term>
  double sum_over_rows(double work_a_row, Term term) const {
    constexpr Index kBlock = 1024;
    Vector blocks(parts_of(rows, kBlock));
    team.split(rows, kBlock, work_a_row * static_cast<double>(rows), [&](Index begin, Index end) {
      blocks[begin / kBlock] = inlined_sum(begin, end, term);
    });
    return total(blocks);
  }

  template <class Term>
  __attribute__((flatten)) static double inlined_sum(Index begin, Index end, Term term) {
    return sum(end - begin, [=](Index i) { return term(begin + i); });
  }

  Formula formula_;
};

}  // namespace jaxprox
