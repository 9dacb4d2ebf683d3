// The losses with one output. Each is the formula of one row, for the prediction `z` and the target
// `b`, written without branches so that `RowMean` can vectorise it.
#pragma once

#include "problem/loss.h"

namespace jaxprox {

struct LeastSquares {
  static constexpr bool kIsMarginBased = false, kRisesInEveryDirection = true;

  static LossAndSlope at(double z, double b) { return {square(z - b) / 2, z - b}; }
  static double curvature(double /*z*/, double /*b*/, double /*slope*/) { return 1; }
  static double conjugate(double slope, double b) { return slope * (slope / 2 + b); }
  static double gap(double z, double b, double slope) { return square(z - b - slope) / 2; }
  static double prediction_scale(double value) { return std::sqrt(2 * value); }
};

struct Huber {
  static constexpr bool kIsMarginBased = false, kRisesInEveryDirection = true;
  double delta;

  LossAndSlope at(double z, double b) const {
    const double slope = larger(-delta, smaller(delta, z - b));
    return {slope * (z - b - slope / 2), slope};
  }
  double curvature(double z, double b, double /*slope*/) const {
    return std::abs(z - b) <= delta ? 1 : 0;
  }
  double conjugate(double slope, double b) const {
    const double inside = slope * (slope / 2 + b);
    return std::abs(slope) <= delta * (1 + 8 * kEpsilon) ? inside : kInfinity;
  }
  double gap(double z, double b, double slope) const {
    return at(z, b).loss + conjugate(slope, 0) - slope * (z - b);
  }
  double prediction_scale(double value) const {
    return larger(std::sqrt(2 * value), value / delta);
  }
};

struct Logistic {
  static constexpr bool kIsMarginBased = true, kRisesInEveryDirection = false;

  static JAXPROX_INLINE LossAndSlope at(double z, double b) {
    const double margin = b * z, e = exponential(-std::abs(margin));
    const double miss = (margin > 0 ? e : 1) / (1 + e);  // The chance of the other label.
    return {larger(-margin, 0) + log_one_plus(e), -b * miss};
  }
  static double curvature(double /*z*/, double /*b*/, double slope) {
    return std::abs(slope) * larger(1 - std::abs(slope), kEpsilon);
  }
  static JAXPROX_INLINE double conjugate(double slope, double b) {
    return negative_entropy(-b * slope, 0) + negative_entropy(b * slope, 1);
  }
  static JAXPROX_INLINE double gap(double z, double b, double slope) {
    return row_gap(at(z, b).loss, conjugate(slope, b), slope * z);
  }
  static double prediction_scale(double /*value*/) { return 1; }
};

struct Poisson {
  static constexpr bool kIsMarginBased = false, kRisesInEveryDirection = false;

  static JAXPROX_INLINE LossAndSlope at(double z, double b) {
    const double rate = exponential(z);
    return {rate - b * z, rate - b};
  }
  static JAXPROX_INLINE double curvature(double z, double /*b*/, double /*slope*/) {
    return exponential(z);
  }
  static JAXPROX_INLINE double conjugate(double slope, double b) {
    return negative_entropy(slope, b) - (slope + b);
  }
  static JAXPROX_INLINE double gap(double z, double b, double slope) {
    return row_gap(at(z, b).loss, conjugate(slope, b), slope * z);
  }
  static double prediction_scale(double /*value*/) { return 1; }
};

}  // namespace jaxprox
