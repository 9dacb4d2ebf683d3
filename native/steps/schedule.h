// The step sizes of a primal-dual epoch, as in `steps/schedule.py`, for one term.
#pragma once

#include "support/vectors.h"

namespace jaxprox {

constexpr Index kIterationsAStep = 16;

// Each method takes the number `k` of an iteration within this step.
struct Schedule {
  static constexpr double kRecency = 4;
  static constexpr double kOpeningShare = 0.45, kConvexityShare = 0.35, kMostGrowth = 3;

  Index done;  // The iterations of the epoch before this step.
  double weight, squared_norm, convexity;
  bool is_opening;

  double share(Index k) const { return is_opening ? 1 : kRecency / (number(k) + kRecency); }
  double coupled(Index k) const { return growth(k) * weight * squared_norm; }
  double dual_step(Index k) const { return growth(k + 1) * weight; }
  double extrapolation(Index k) const { return growth(k) / growth(k + 1); }

  double growth(Index k) const {
    const double rise = convexity * number(k);
    return is_opening ? 1 + kOpeningShare * rise : smaller(1 + kConvexityShare * rise, kMostGrowth);
  }

  double number(Index k) const { return static_cast<double>(done + k); }
};

}  // namespace jaxprox
