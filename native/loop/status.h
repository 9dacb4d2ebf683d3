// How a solve stands, with the statuses of `loop/solution.py`.
#pragma once

#include <cstdint>
#include <functional>

#include "support/vectors.h"

namespace jaxprox {

enum class Status : std::int8_t {
  kVanishing = -2,  // The objective has all but vanished, which calls for an examination.
  kRunning,
  kConverged,
  kMaxSteps,
  kStalled,
  kNonfinite,
  kInvalid,
  kNoMinimum
};

struct Report {
  Status status;
  Index num_steps;
  double value, residual, step_size;
};

using Listener = std::function<void(const Report&)>;

constexpr double kSlack = 3;  // The default `tol` is a fifth of the promised accuracy, or less.

}  // namespace jaxprox
