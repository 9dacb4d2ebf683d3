// A quadratic in each pixel, plus total variation, within bounds.
#pragma once

#include "support/vectors.h"

namespace jaxprox {

struct Interval {
  double lower, upper;

  // NaN stays.
  double clip(double value) const { return smaller(upper, larger(lower, value)); }
};

// With `d = x - centre`, the smooth part is `offset + sum(slope * d + curvature * d^2 / 2)`. The
// arrays hold `planes` images by rows, and no difference is taken between two of them.
template <class Scalar>
struct Denoising {
  static constexpr double kSquaredNorm = 8;  // It bounds that of the differences.

  Index planes, rows, columns;
  bool is_isotropic;
  const Scalar* curvature;  // None is negative.
  const Scalar* centre;
  const Scalar* slope;
  double offset, lam;
  Interval bounds;
  Interval range;  // It is finite, lies within the bounds, and holds a minimiser.
  double typical_curvature;
  bool is_strongly_convex;

  Index size() const { return planes * rows * columns; }
};

}  // namespace jaxprox
