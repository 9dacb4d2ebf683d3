// The exponential and the logarithm without branches, since the library's cannot be vectorised.
#pragma once

#include <cstdint>
#include <cstring>

#include "support/vectors.h"

#define JAXPROX_INLINE inline __attribute__((always_inline))

namespace jaxprox {

constexpr double kLog2 = 0.6931471805599453094, kRoot2 = 1.4142135623730950488;

template <class To, class From>
JAXPROX_INLINE To same_bits(From value) {
  To result;
  std::memcpy(&result, &value, sizeof result);
  return result;
}

// `exp(x) - less`. Where `less` is 1, it keeps the digits of a small `x`.
JAXPROX_INLINE double exponential_less(double x, double less) {
  // Adding this leaves the nearest integer in the last bits.
  constexpr double kShifter = 0x1.8p52, kLog2High = 0x1.62e42feep-1;
  constexpr double kLog2Low = 0x1.a39ef35793c76p-33;
  const double shifted = x * (1 / kLog2) + kShifter, k = shifted - kShifter;
  const double r = (x - k * kLog2High) - k * kLog2Low, r2 = r * r;
  // Taylor's series, with its even and odd terms side by side.
  double even = 1.0 / 479001600, odd = 1.0 / 6227020800;
  even = even * r2 + 1.0 / 3628800, odd = odd * r2 + 1.0 / 39916800;
  even = even * r2 + 1.0 / 40320, odd = odd * r2 + 1.0 / 362880;
  even = even * r2 + 1.0 / 720, odd = odd * r2 + 1.0 / 5040;
  even = even * r2 + 1.0 / 24, odd = odd * r2 + 1.0 / 120;
  even = even * r2 + 1.0 / 2, odd = odd * r2 + 1.0 / 6;
  const auto power = same_bits<double>((same_bits<std::uint64_t>(shifted) + 1023) << 52);
  const double result = (r + r2 * (even + r * odd)) * power + (power - less);
  const double bounded = x < -708 ? -less : result;
  return x > 709.4 ? kInfinity : bounded;
}

JAXPROX_INLINE double exponential(double x) { return exponential_less(x, 0); }

// `log((1 + s) / (1 - s))`, for `|s| <= 3 - sqrt(8)`.
JAXPROX_INLINE double twice_atanh(double s) {
  const double s2 = s * s, s4 = s2 * s2;
  const double even = (((2.0 / 19 * s4 + 2.0 / 15) * s4 + 2.0 / 11) * s4 + 2.0 / 7) * s4 + 2.0 / 3;
  const double odd = (((2.0 / 21 * s4 + 2.0 / 17) * s4 + 2.0 / 13) * s4 + 2.0 / 9) * s4 + 2.0 / 5;
  return 2 * s + s * s2 * (even + s2 * odd);
}

// `log(1 + e)`, for `0 <= e <= 1`.
JAXPROX_INLINE double log_one_plus(double e) {
  const double halvings = e > kRoot2 - 1 ? 1 : 0;
  return halvings * kLog2 + twice_atanh((e - halvings) / (e + 2 + halvings));
}

// For a positive, finite number that is not subnormal.
JAXPROX_INLINE double logarithm(double x) {
  const auto bits = same_bits<std::uint64_t>(x);
  const double exponent = same_bits<double>(bits >> 52 | 0x4330000000000000) - (0x1p52 + 1023);
  const auto mantissa = same_bits<double>((bits & 0xfffffffffffff) | 0x3ff0000000000000);
  const double centre = mantissa > kRoot2 ? 2 : 1;
  return (exponent + centre - 1) * kLog2 + twice_atanh((mantissa - centre) / (mantissa + centre));
}

}  // namespace jaxprox
