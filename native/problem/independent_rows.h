// What the losses share that are a weighted mean over rows.
#pragma once

#include <array>

#include "problem/loss.h"

namespace jaxprox {

// Whether the chance or rate `observed + slope` is not below zero. Only the rounding of that sum is
// forgiven.
inline bool is_rate(double slope, double observed) {
  return observed + slope >= -8 * kEpsilon * observed;
}

// `p log(p)` for that `p`, or else infinity.
JAXPROX_INLINE double negative_entropy(double slope, double observed) {
  const double p = observed + slope, inside = p > 1e-300 ? p : 1;
  const double value = inside * logarithm(inside);
  return is_rate(slope, observed) ? value : kInfinity;
}

// The gap of one row from its parts, with what rounding may have taken from their sum.
JAXPROX_INLINE double row_gap(double loss, double conjugate, double product) {
  return loss + conjugate - product + kEpsilon * std::abs(conjugate);
}

class IndependentRows : public Loss {
 public:
  using Loss::Loss;

  bool may_have_faded(const Vector& /*prediction*/, const Vector& dual) const final {
    const double least = kShares[1] * mean_slope(dual);
    const Vector own = slopes(dual);
    return any(length(own),
               [&](Index at) { return std::abs(own[at]) <= least && weights[at % rows] > 0; });
  }

  Curvature curvature_in_limit(Vector prediction, const Vector& dual, double scale,
                               int guess) const final {
    const Vector sizes = tabulate(length(dual), [&](Index at) { return std::abs(dual[at]); });
    const Vector influence = slopes(along(sizes, scale, curvature(prediction, dual).diagonal()));
    const double least = kShares[guess] * mean_slope(dual);
    for (Index at = 0; at < length(dual); ++at) {
      const bool has_faded = !(influence[at] > least) && dual[at] != 0;
      if (has_faded) prediction[at] -= std::copysign(1e3 * scale, dual[at]);
    }
    return curvature_at(prediction);
  }

  // No row's loss may ever rise, and some slope must only tend to zero.
  bool fades_for_ever(Vector change, double noise, double scale) const final {
    constexpr int kDoublings = 12;
    const Index count = length(change);
    for (Index at = 0; at < count; ++at) {
      if (!(std::abs(change[at]) > noise && weights[at % rows] > 0)) change[at] = 0;
    }
    const double size = max_norm(change);
    if (!(size > 0)) return false;
    const Vector unit = scaled(scale / size, change);
    const auto slopes_at = [&](double distance) {
      Vector dual;
      evaluate(scaled(distance, unit), dual);
      return slopes(std::move(dual));
    };
    const Vector far = slopes_at(1e231 / larger(scale, 1));
    const auto rises = [&](Index i) {
      const double rise =
          sum(outputs, [&](Index k) { return far[k * rows + i] * unit[k * rows + i]; });
      return !(rise <= 2 * noise * scale / size);
    };
    if (any(rows, rises)) return false;
    Vector steepest(count);
    for (int doubling = -1; doubling < kDoublings; ++doubling) {
      const Vector there = slopes_at(std::ldexp(1, doubling) - 0.5);
      for (Index at = 0; at < count; ++at) {
        const double slope = std::abs(there[at]);
        steepest[at] = larger(slope, steepest[at]);
        if (slope > 0 && slope < kEpsilon * steepest[at]) return true;
      }
    }
    return false;
  }

 private:
  // Rows with less than these shares of the mean slope are taken, in turn, to be those that fade.
  static constexpr std::array<double, kNumLimits> kShares{kInfinity, 1e-3, 1e-7};

  static double mean_slope(const Vector& dual) {
    return sum(length(dual), [&](Index at) { return std::abs(dual[at]); });
  }
};

}  // namespace jaxprox
