// The formula that MCP and SCAD share, as in `penalties/folded_concave.py`.
#pragma once

#include "support/vectors.h"

namespace jaxprox {

// Where the slope of MCP or SCAD begins to fall and where it reaches zero, as multiples of a
// coefficient's `lam`. `gamma` is zero for a convex penalty.
struct Folding {
  double knee = 0, gamma = 0;

  double value(double size, double lam) const {
    const double within = smaller(size, gamma * lam);
    return lam * within - square(larger(within - knee * lam, 0)) / (2 * (gamma - knee));
  }
  double slope(double size, double lam) const {
    return size <= knee * lam ? lam : larger(gamma * lam - size, 0) / (gamma - knee);
  }
  double curvature(double size, double lam) const {
    return size > knee * lam && size < gamma * lam ? -1 / (gamma - knee) : 0;
  }
};

}  // namespace jaxprox
