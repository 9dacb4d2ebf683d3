// The losses whose outputs do not depend on each other. Each is the formula of one entry, for the
// prediction `z` and the target `b`, written without branches so that `RowMean` can vectorise it.
// The files of `losses/` explain the constants that some leave out.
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
  static constexpr bool kRisesInEveryDirection = true, kRecentres = true;
  double delta, lowest, highest;  // Targets beyond these two are far.

  static Huber for_samples(const Samples& samples, double delta) {
    constexpr double kReach = 30;
    constexpr int kCentringSteps = 12;
    const Vector b =
        samples.offsets.empty() ? samples.targets : along(samples.targets, -1, samples.offsets);
    const Vector& given = samples.fitted_weights.empty() ? samples.weights : samples.fitted_weights;
    const Index rows = length(given);
    const Vector weights = tabulate(rows, [&](Index i) { return b[i] != 0 ? given[i] : 0; });
    double centre = 0;
    for (int step = 0; step < kCentringSteps; ++step) {
      const Vector pulls = tabulate(
          rows, [&](Index i) { return weights[i] / larger(std::abs(b[i] - centre), delta); });
      centre = divide(dot(pulls, b), total(pulls));
    }
    const double roots =
        sum(rows, [&](Index i) { return weights[i] / std::sqrt(std::abs(b[i] - centre) + delta); });
    const double reach = kReach * square(divide(total(weights), roots));
    return {{}, delta, centre - reach, centre + reach};
  }

  double nearest(double b) const { return larger(lowest, smaller(highest, b)); }
  Recentred recentred(double b) const { return {b, 0, delta * std::abs(b - nearest(b))}; }
  LossAndSlope at(double z, double b) const {
    const double slope = larger(-delta, smaller(delta, z - b)), near = nearest(b);
    // It is zero while the prediction falls short of a far target.
    const double passed = (slope + std::copysign(delta, b - near)) * (near - b);
    return {slope * (z - near - slope / 2) + passed, slope};
  }
  double curvature(double z, double b, double /*slope*/) const {
    return std::abs(z - b) <= delta ? 1 : 0;
  }
  bool allows(double slope, double /*b*/) const {
    return std::abs(slope) <= delta * (1 + 8 * kEpsilon);
  }
  double gap(double z, double b, double slope) const {
    const double own = at(z, b).slope,
                 inside = std::abs((own - slope) * (z - b - (own + slope) / 2));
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

// Here and below, `t` is the prediction less the row's origin.
struct Poisson : FormulaDefaults {
  static constexpr Link kLink = Link::kLog;
  static constexpr bool kRecentres = true;

  static JAXPROX_INLINE Recentred recentred(double b) {
    const double origin = logarithm(larger(b, 1));
    return {b, origin, b > 1 ? b * (1 - origin) : 0};
  }
  static JAXPROX_INLINE LossAndSlope at(double t, double b) {
    const double excess = exponential_less(t, b > 1 ? 1 : 0);
    return {b > 1 ? b * (excess - t) : excess - b * t, b > 1 ? b * excess : excess - b};
  }
  static double curvature(double /*t*/, double b, double slope) { return larger(b + slope, 0); }
  static bool allows(double slope, double b) { return is_rate(slope, b); }
  static JAXPROX_INLINE double gap(double t, double b, double slope) {
    const double unit = larger(b, 1), entropy = unit * negative_entropy(slope / unit, b / unit);
    return row_gap(at(t, b).loss, entropy - (slope + (b > 1 ? 0 : b)), slope * t);
  }
  static double prediction_scale(double /*value*/) { return 1; }
};

struct Gamma : FormulaDefaults {
  static constexpr Link kLink = Link::kLog;
  static constexpr bool kRisesInEveryDirection = true, kRecentres = true;

  static JAXPROX_INLINE Recentred recentred(double b) { return {1, logarithm(b), logarithm(b)}; }
  static JAXPROX_INLINE LossAndSlope at(double t, double /*b*/) {
    const double ratio = exponential(-t);
    return {ratio + t, 1 - ratio};
  }
  static double curvature(double /*t*/, double /*b*/, double slope) { return larger(1 - slope, 0); }
  static bool allows(double slope, double /*b*/) { return is_rate(-slope, 1); }
  static JAXPROX_INLINE double gap(double t, double b, double slope) {
    return row_gap(at(t, b).loss, negative_entropy(-slope, 1) - (1 - slope), slope * t);
  }
  static double prediction_scale(double /*value*/) { return 1; }
};

// `exp(up z) / up + b exp(-down z) / down`. Where `z` is `log(b)`, both terms have the slope
// `b ** up`, which serves as the target `c`.
class Tweedie : public FormulaDefaults {
 public:
  static constexpr Link kLink = Link::kLog;
  static constexpr bool kRecentres = true;

  explicit Tweedie(double power)
      : up_(2 - power),
        down_(power - 1),
        over_up_(1 / up_),
        over_down_(1 / down_),
        level_of_zeros_(larger(1 - 10 * up_, 0)) {}

  JAXPROX_INLINE Recentred recentred(double b) const {
    const double origin = logarithm(b > 0 ? b : 1), c = b > 0 ? exponential(up_ * origin) : 0;
    return {c, origin, (b > 0 ? c * over_down_ : level_of_zeros_) * over_up_};
  }
  JAXPROX_INLINE LossAndSlope at(double t, double c) const {
    const double u = exponential_less(up_ * t, c > 0 ? 1 : level_of_zeros_);
    const double v = exponential_less(c > 0 ? -down_ * t : 0, 1);
    const double loss = (c > 0 ? c : 1) * u * over_up_ + c * v * over_down_;
    return {loss, c > 0 ? c * (u - v) : exponential(up_ * t)};
  }
  JAXPROX_INLINE double curvature(double t, double c, double slope) const {
    // The slope is the difference of the two, which can hide only the lesser's rounding.
    const double v = falling(t, c);
    return up_ * larger(slope + v, 0) + down_ * v;
  }
  static bool allows(double slope, double c) { return (c > 0 ? kInfinity : 0) + slope >= 0; }
  // A bound that is exact to second order: each exponential takes its part of the slope.
  JAXPROX_INLINE double gap(double t, double c, double slope) const {
    const double u = rising(t, c), v = falling(t, c), excess = slope - (u - v);
    const double quotient = excess / (up_ * u + down_ * v), move = excess == 0 ? 0 : quotient;
    const double of_falling = v * over_down_ * divergence(-down_ * move);
    return u * over_up_ * divergence(up_ * move) + (v > 0 ? of_falling : 0);
  }
  static double prediction_scale(double /*value*/) { return 1; }

 private:
  JAXPROX_INLINE double rising(double t, double c) const {
    return (c > 0 ? c : 1) * exponential(up_ * t);
  }
  JAXPROX_INLINE double falling(double t, double c) const {
    return c * exponential(c > 0 ? -down_ * t : 0);
  }
  // That of Kullback and Leibler, of the rate `1 + change` from the rate 1.
  static JAXPROX_INLINE double divergence(double change) {
    return smaller(negative_entropy(change, 1) - change + kEpsilon,
                   change >= -1 ? change * change : kInfinity);
  }

  double up_, down_, over_up_, over_down_, level_of_zeros_;
};

// A logistic loss of `b` successes and `theta` failures.
class NegativeBinomial : public FormulaDefaults {
 public:
  static constexpr Link kLink = Link::kLog;
  static constexpr bool kRecentres = true;

  explicit NegativeBinomial(double theta)
      : theta_(theta), log_theta_(std::log(theta)), rest_(theta * smaller(log_theta_, 0)) {}

  Recentred recentred(double b) const { return {b, 0, theta_ * larger(log_theta_, 0)}; }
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
