// The losses whose outputs do not depend on each other. Each is the formula of one entry, for the
// prediction `z` and the target `b`, written without branches so that `RowMean` can vectorise it.
#pragma once

#include "problem/row_mean.h"

namespace jaxprox {

struct LeastSquares : FormulaDefaults {
  static constexpr Link kLink = Link::kIdentity;
  static constexpr bool kIsQuadratic = true, kRisesInEveryDirection = true;

  static LossAndSlope at(double z, double b) { return {square(z - b) / 2, z - b}; }
  static double curvature(double /*z*/, double /*b*/, double /*slope*/) { return 1; }
  static bool allows(double slope, double /*b*/) { return std::abs(slope) < kInfinity; }
  static double gap(double z, double b, double slope) { return square(z - b - slope) / 2; }
  static double prediction_scale(double value) { return std::sqrt(2 * value); }
};

struct Huber : FormulaDefaults {
  static constexpr Link kLink = Link::kIdentity;
  static constexpr bool kRisesInEveryDirection = true;
  double delta;

  LossAndSlope at(double z, double b) const {
    const double slope = larger(-delta, smaller(delta, z - b));
    return {slope * (z - b - slope / 2), slope};
  }
  double curvature(double z, double b, double /*slope*/) const {
    return std::abs(z - b) <= delta ? 1 : 0;
  }
  bool allows(double slope, double /*b*/) const {
    return std::abs(slope) <= delta * (1 + 8 * kEpsilon);
  }
  double gap(double z, double b, double slope) const {
    const double inside = at(z, b).loss + slope * (slope / 2) - slope * (z - b);
    return allows(slope, b) ? inside : kInfinity;
  }
  double prediction_scale(double value) const {
    return larger(std::sqrt(2 * value), value / delta);
  }
};

struct Logistic : FormulaDefaults {
  static constexpr Link kLink = Link::kLogit;

  static JAXPROX_INLINE LossAndSlope at(double z, double b) {
    const double margin = b * z, e = exponential(-std::abs(margin));
    const double miss = (margin > 0 ? e : 1) / (1 + e);  // The chance of the other label.
    return {larger(-margin, 0) + log_one_plus(e), -b * miss};
  }
  static double curvature(double /*z*/, double /*b*/, double slope) {
    return std::abs(slope) * larger(1 - std::abs(slope), kEpsilon);
  }
  static bool allows(double slope, double b) {
    return smaller(-b * slope, 1 + 8 * kEpsilon + b * slope) >= 0;
  }
  static JAXPROX_INLINE double gap(double z, double b, double slope) {
    const double conjugate = negative_entropy(-b * slope, 0) + negative_entropy(b * slope, 1);
    return row_gap(at(z, b).loss, conjugate, slope * z);
  }
  static double prediction_scale(double /*value*/) { return 1; }
};

struct Poisson : FormulaDefaults {
  static constexpr Link kLink = Link::kLog;

  static JAXPROX_INLINE LossAndSlope at(double z, double b) {
    const double rate = exponential(z);
    return {rate - b * z, rate - b};
  }
  static double curvature(double /*z*/, double b, double slope) { return larger(b + slope, 0); }
  static bool allows(double slope, double b) { return is_rate(slope, b); }
  static JAXPROX_INLINE double gap(double z, double b, double slope) {
    return row_gap(at(z, b).loss, negative_entropy(slope, b) - (slope + b), slope * z);
  }
  static double prediction_scale(double /*value*/) { return 1; }
};

struct Gamma : FormulaDefaults {
  static constexpr Link kLink = Link::kLog;
  static constexpr bool kRisesInEveryDirection = true;

  static JAXPROX_INLINE LossAndSlope at(double z, double b) {
    const double ratio = b * exponential(-z);
    return {ratio + z, 1 - ratio};
  }
  static double curvature(double /*z*/, double /*b*/, double slope) { return larger(1 - slope, 0); }
  static bool allows(double slope, double /*b*/) { return is_rate(-slope, 1); }
  static JAXPROX_INLINE double gap(double z, double b, double slope) {
    const double conjugate = negative_entropy(-slope, 1) - (1 - slope) * (1 + logarithm(b));
    return row_gap(at(z, b).loss, conjugate, slope * z);
  }
  static double prediction_scale(double /*value*/) { return 1; }
};

// `exp(up z) / up + b exp(-down z) / down`.
class Tweedie : public FormulaDefaults {
 public:
  static constexpr Link kLink = Link::kLog;

  explicit Tweedie(double power)
      : up_(2 - power), down_(power - 1), over_up_(1 / up_), over_down_(1 / down_) {}

  JAXPROX_INLINE LossAndSlope at(double z, double b) const {
    const double u = rising(z), v = falling(z, b);
    return {u * over_up_ + v * over_down_, u - v};
  }
  JAXPROX_INLINE double curvature(double z, double b, double slope) const {
    // The slope is the difference of the two, which can hide only the lesser's rounding.
    const double v = falling(z, b);
    return up_ * larger(slope + v, 0) + down_ * v;
  }
  static bool allows(double slope, double b) { return (b > 0 ? kInfinity : 0) + slope >= 0; }
  // A bound that is exact to second order: each exponential takes its part of the slope.
  JAXPROX_INLINE double gap(double z, double b, double slope) const {
    const double u = rising(z), v = falling(z, b), excess = slope - (u - v);
    const double quotient = excess / (up_ * u + down_ * v), move = excess == 0 ? 0 : quotient;
    const double of_falling = v * over_down_ * divergence(-down_ * move);
    return u * over_up_ * divergence(up_ * move) + (v > 0 ? of_falling : 0);
  }
  static double prediction_scale(double /*value*/) { return 1; }

 private:
  JAXPROX_INLINE double rising(double z) const { return exponential(up_ * z); }
  JAXPROX_INLINE double falling(double z, double b) const {
    const double product = b * exponential(-down_ * z);
    return b > 0 ? product : 0;
  }
  // That of Kullback and Leibler, of the rate `1 + change` from the rate 1.
  static JAXPROX_INLINE double divergence(double change) {
    return smaller(negative_entropy(change, 1) - change + kEpsilon,
                   change >= -1 ? change * change : kInfinity);
  }

  double up_, down_, over_up_, over_down_;
};

// A logistic loss of `b` successes and `theta` failures. It lacks `theta log(theta)` where that is
// positive, as `constant_of_loss` says in Python.
class NegativeBinomial : public FormulaDefaults {
 public:
  static constexpr Link kLink = Link::kLog;

  explicit NegativeBinomial(double theta)
      : theta_(theta), log_theta_(std::log(theta)), rest_(theta * smaller(log_theta_, 0)) {}

  JAXPROX_INLINE LossAndSlope at(double z, double b) const {
    const double t = z - log_theta_, e = exponential(-std::abs(t));
    const double loss = (theta_ + b) * log_one_plus(e) + (t > 0 ? theta_ * t : -b * t);
    return {loss + rest_, (t > 0 ? theta_ - b * e : theta_ * e - b) / (1 + e)};
  }
  JAXPROX_INLINE double curvature(double z, double b, double /*slope*/) const {
    const double e = exponential(-std::abs(z - log_theta_));
    return (theta_ + b) * e / square(1 + e);
  }
  bool allows(double slope, double b) const { return is_rate(slope, b) & is_rate(-slope, theta_); }
  JAXPROX_INLINE double gap(double z, double b, double slope) const {
    const double trials = theta_ + b, share = slope / trials, chance = (b + slope) / trials;
    // A large `theta` would round the chance of failure to 1.
    const double near_one = (1 - chance) * twice_atanh(-chance / (2 - chance));
    const double far = negative_entropy(-share, theta_ / trials);
    const double entropies = negative_entropy(share, b / trials) + (chance < 0.25 ? near_one : far);
    return row_gap(at(z, b).loss - rest_, trials * entropies, slope * (z - log_theta_));
  }
  static double prediction_scale(double /*value*/) { return 1; }

 private:
  double theta_, log_theta_, rest_;
};

}  // namespace jaxprox
