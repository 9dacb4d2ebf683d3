// A loss as a function `phi` of the whole prediction, to which it adds any offsets.
//
// It leaves out any `constant`, as `losses/formula.py` explains.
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

  // `coupled` is the whole product, if outputs or rows depend on each other.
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
  Vector targets;  // One a row, or like the prediction.
  Vector offsets;  // Like the prediction, or empty.
  Vector weights;  // They sum to 1.
  double total_weight;
  Index outputs;
  double constant = 0;
  Vector fitted_weights = {};  // If these rows are held out: the weights that the fit had.
};

// The dual point `factor * corrected`, where `corrected = gradient + Hessian * change`.
struct DualTrial {
  double factor;
  const Vector &corrected, &gradient;
  const Vector& change;  // Empty for zeros.
};

class Loss {
 public:
  explicit Loss(Samples samples)
      : team(samples.team),
        targets(std::move(samples.targets)),
        offsets(std::move(samples.offsets)),
        weights(std::move(samples.weights)),
        inverse_weights(tabulate(length(weights), [&](Index i) { return divide(1, weights[i]); })),
        rows(length(weights)),
        outputs(samples.outputs),
        constant(samples.constant) {}
  Loss(const Loss&) = delete;
  Loss& operator=(const Loss&) = delete;
  virtual ~Loss() = default;

  // Returns `phi`, and writes its gradient.
  virtual double evaluate(const Vector& prediction, Vector& dual) const = 0;
  virtual Curvature curvature(const Vector& prediction, const Vector& dual) const = 0;
  // An upper bound on `phi(prediction) + phi*(u) - u'prediction`, for the trial's `u`.
  virtual double gap(const Vector& prediction, const DualTrial& trial) const = 0;
  // 1 in the rows whose conjugate is finite, else 0.
  virtual Vector is_dual_feasible(const Vector& dual) const = 0;
  // A change of prediction that moves a mean loss of `value` by about `value`.
  virtual double prediction_scale(double value) const = 0;
  // Whether the loss fades as a good prediction is scaled up, as a classifier's does.
  virtual bool is_margin_based() const = 0;
  // Whether each row's loss grows without bound, so that a minimum always exists.
  virtual bool rises_in_every_direction() const = 0;
  virtual bool is_quadratic() const { return false; }
  // Whether the loss stays the same if one number is added to every prediction.
  virtual bool ignores_constants() const { return false; }
  // The same, for one number that is added to all the outputs of a row.
  virtual bool sees_only_contrasts() const { return false; }
  // Whether no row speaks for an output, so that its intercept can fall for ever.
  virtual bool is_absent(Index /*output*/) const { return false; }
  // Near the best intercepts without any column, where Newton's method would be slow to find them.
  virtual Vector first_intercepts() const { return Vector(outputs); }

  // What cross-validation asks.

  // The least `phi` that any prediction has, for the samples that the loss was made from. Huber's
  // stays 0, since `losses/outliers.py` says how much of its constant a score counts.
  virtual double saturated(const Samples& /*samples*/) const { return 0; }
  virtual bool couples_rows() const { return false; }

  // What the search for a direction of recession asks.

  static constexpr int kNumLimits = 3;
  // Whether a term is so small that a solve can seem settled while it runs off.
  virtual bool may_have_faded(const Vector& prediction, const Vector& dual) const = 0;
  // The Hessian once the terms that seem to fade are gone. The first guess is that all do.
  virtual Curvature curvature_in_limit(Vector prediction, const Vector& dual, double scale,
                                       int guess) const = 0;
  // Whether `phi` falls along `change` and has no minimum there. `noise` does not count.
  virtual bool fades_for_ever(Vector change, double noise, double scale) const = 0;

  Curvature curvature_at(const Vector& prediction) const {
    Vector dual;
    evaluate(prediction, dual);
    return curvature(prediction, dual);
  }

  Vector with_offsets(const Vector& prediction) const {
    return offsets.empty() ? prediction : along(prediction, 1, offsets);
  }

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
  const Vector targets, offsets, weights, inverse_weights;
  const Index rows, outputs;
  const double constant;  // What the user's loss has beyond `phi`.
};

}  // namespace jaxprox
