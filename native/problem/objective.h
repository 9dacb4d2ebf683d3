// The problem on some of the columns: `phi(A x) + h(x)`.
#pragma once

#include "matrices/matrix.h"
#include "problem/loss.h"
#include "problem/penalty.h"

namespace jaxprox {

// A point, with all that costs no matrix product beyond `A x`.
struct Point {
  Vector x, prediction, dual;
  double smooth = 0, penalty = 0;

  double value() const { return smooth + penalty; }
  // What errors in the value are relative to.
  double magnitude() const { return std::abs(smooth) + std::abs(penalty); }
};

// What the method carries from one step to the next.
struct State {
  Point point;
  Vector gradient;
  Vector proposal;  // The last output of the prox. Unlike a shortened step, it has exact zeros.
  double step_size = 1;  // 1 after a full step, and 0 after a failed search.
};

// A variable has, for one output after another, the columns' coefficients and then any intercept.
struct Objective {
  const Selection& matrix;
  const Loss& loss;
  bool has_intercept;
  double epsilon;  // That of the data's type, in which the answer is returned.
  Penalty penalty;
  Vector mean_squares;  // For each coordinate, of the data that it multiplies.
  Vector shift;         // For each coordinate, what was taken from its column.

  Index width() const { return matrix.columns() + (has_intercept ? 1 : 0); }
  Index size() const { return width() * loss.outputs; }
  bool is_intercept(Index j) const { return has_intercept && j % width() == width() - 1; }

  bool uses_columns(const Mask& chosen) const {
    return any(size(), [&](Index j) { return chosen[j] != 0 && !is_intercept(j); });
  }

  Vector predict(const Vector& x) const {
    Vector prediction = unset_vector(loss.rows * loss.outputs);
    for (Index k = 0; k < loss.outputs; ++k) {
      double* out = &prediction[k * loss.rows];
      std::fill_n(out, loss.rows, has_intercept ? x[(k + 1) * width() - 1] : 0);
      matrix.add_product(x.data() + k * width(), out);
    }
    return prediction;
  }

  // `A' dual`. Unless it `reads_columns`, only the intercept's part is wanted.
  Vector pull_back(const Vector& dual, bool reads_columns = true) const {
    return by_output(dual, [&](const double* r, double* out) {
      if (reads_columns) matrix.pull_back(r, out, nullptr);
    });
  }

  // The diagonal of `A' diag(weights) A`, for weights like the prediction.
  Vector weighted_squares(const Vector& weights, bool reads_columns = true) const {
    return by_output(weights, [&](const double* w, double* out) {
      if (reads_columns) matrix.weighted_squares(w, out);
    });
  }

  Point evaluate(Vector x, Vector prediction) const {
    Point point{std::move(x), std::move(prediction), {}};
    point.smooth = loss.evaluate(point.prediction, point.dual);
    point.penalty = penalty.value(point.x);
    return point;
  }

  Point evaluate(const Vector& x) const { return evaluate(x, predict(x)); }

  bool rounds_answer() const { return epsilon > kEpsilon; }

  // The point as the user gets it, in the data's type.
  Point as_returned(Vector x) const {
    for (double& entry : x) entry = rounds_answer() ? static_cast<float>(entry) : entry;
    return evaluate_exactly(x);
  }

  // With a concave penalty itself, and not its majorant.
  Point evaluate_exactly(const Vector& x) const {
    Point point = evaluate(x);
    if (penalty.is_concave()) point.penalty = penalty.exact_value(x);
    return point;
  }

  Curvature curvature(const Point& point) const {
    return loss.curvature(point.prediction, point.dual);
  }

  // A change of prediction that moves the objective by about its own size.
  double prediction_scale(const Point& point) const {
    return loss.prediction_scale(point.magnitude());
  }

  // Clears each entry too small to tell from zero at `point`, as in `problem/linear_objective.py`.
  Vector zero_negligible(Vector x, const Point& point, double tol) const {
    const auto effect = [&](Index j) { return std::abs(x[j]) * std::sqrt(mean_squares[j]); };
    double length = prediction_scale(point);
    if (any(size(), [&](Index j) { return x[j] != 0 && effect(j) <= tol * length; })) {
      const double bend = total(curvature(point).diagonal()) / static_cast<double>(loss.outputs);
      length = smaller(divide(2 * point.magnitude(), length * bend, length), length);
    }
    for (Index j = 0; j < size(); ++j) {
      if (effect(j) <= tol * length) x[j] = penalty.clipped(j, 0);
    }
    return x;
  }

  // The size of the terms that `shift` adds to an output's intercept, and so of their rounding.
  double shifted_size(const Vector& x, Index output) const {
    const Index first = output * width();
    return sum(width(), [&](Index j) { return std::abs(shift[first + j] * x[first + j]); });
  }

  // Takes out what a column's outputs have in common, to which a softmax is blind.
  Vector contrasts(Vector x) const {
    const Index outputs = loss.outputs;
    for (Index j = 0; outputs > 1 && j < width(); ++j) {
      if (any(outputs, [&](Index k) { return x[k * width() + j] == 0; })) continue;
      const double common = sum(outputs, [&](Index k) { return x[k * width() + j]; });
      for (Index k = 0; k < outputs; ++k)
        x[k * width() + j] -= common / static_cast<double>(outputs);
    }
    return x;
  }

  template <class Product>
  Vector by_output(const Vector& by_row, Product product) const {
    Vector result(size());
    for (Index k = 0; k < loss.outputs; ++k) {
      const double* part = &by_row[k * loss.rows];
      product(part, result.data() + k * width());
      if (!has_intercept) continue;
      result[(k + 1) * width() - 1] = sum_by_quarters(loss.rows, [&](Index i) { return part[i]; });
    }
    return result;
  }
};

}  // namespace jaxprox
