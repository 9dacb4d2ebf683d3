// The dense loops that most of the time goes to.
#pragma once

#include <array>
#include <cstring>

#include "support/elementary.h"
#include "support/vectors.h"

namespace jaxprox {

#ifdef __AVX2__
constexpr int kRegisterBytes = 32;
#else
constexpr int kRegisterBytes = 16;
#endif

using Floats = float __attribute__((vector_size(kRegisterBytes)));
constexpr Index kFloats = kRegisterBytes / sizeof(float);

JAXPROX_INLINE Floats load(const float* entries) {
  Floats lanes;
  std::memcpy(&lanes, entries, sizeof lanes);
  return lanes;
}

JAXPROX_INLINE float lane_sum(Floats lanes) {
  const float half = (lanes[0] + lanes[2]) + (lanes[1] + lanes[3]);
#ifdef __AVX2__
  return half + ((lanes[4] + lanes[6]) + (lanes[5] + lanes[7]));
#else
  return half;
#endif
}

struct Entry {
  template <class Sum = double, class Scalar>
  static Sum of(Scalar entry) {
    return entry;
  }
};

struct SquaredEntry {
  template <class Sum = double, class Scalar>
  static Sum of(Scalar entry) {
    return Sum{entry} * entry;
  }
};

// A vector of the data, and the factor that it enters a sum with.
template <class Scalar, class Sum = double>
struct Term {
  const Scalar* entries;
  Sum factor;
};

// Adds the terms to `out`, from `begin` to `end`. Four at a time share a pass over `out`.
template <class Map = Entry, class Scalar, class Sum>
void add_terms(const std::vector<Term<Scalar, Sum>>& terms, Index begin, Index end, Sum* out) {
  const auto at = [](Term<Scalar, Sum> term, Index i) {
    return term.factor * Map::template of<Sum>(term.entries[i]);
  };
  Index k = 0;
  for (; k + 4 <= length(terms); k += 4) {
    const auto a = terms[k], b = terms[k + 1], c = terms[k + 2], d = terms[k + 3];
#pragma omp simd
    for (Index i = begin; i < end; ++i) out[i] += (at(a, i) + at(b, i)) + (at(c, i) + at(d, i));
  }
  for (; k < length(terms); ++k) {
    const auto a = terms[k];
#pragma omp simd
    for (Index i = begin; i < end; ++i) out[i] += at(a, i);
  }
}

// The inner products of four vectors with `v`, which they read once.
template <class Map = Entry, class Scalar>
std::array<double, 4> four_dots(const std::array<const Scalar*, 4>& vectors, const double* v,
                                Index count) {
  const Scalar *p = vectors[0], *q = vectors[1], *r = vectors[2], *s = vectors[3];
  double a = 0, b = 0, c = 0, d = 0;
#pragma omp simd reduction(+ : a, b, c, d)
  for (Index i = 0; i < count; ++i) {
    a += Map::of(p[i]) * v[i], b += Map::of(q[i]) * v[i];
    c += Map::of(r[i]) * v[i], d += Map::of(s[i]) * v[i];
  }
  return {a, b, c, d};
}

constexpr Index kTileHeight = 4, kTileWidth = 3;
using Tile = std::array<std::array<double, kTileWidth>, kTileHeight>;

// The inner products of four vectors at `left` with three at `right`. Vectors lie `stride` apart,
// and `count` is a multiple of `kFloats`.
inline Tile tile_of_dots(const float* left, const float* right, Index stride, Index count) {
  constexpr Index kRun = 64 * kFloats;  // A longer sum in float32 would lose too much.
  Tile tile{};
  for (Index begin = 0; begin < count; begin += kRun) {
    std::array<std::array<Floats, kTileWidth>, kTileHeight> sums{};
    for (Index i = begin; i < std::min(begin + kRun, count); i += kFloats) {
      const Floats a = load(right + i), b = load(right + stride + i);
      const Floats c = load(right + 2 * stride + i);
#pragma GCC unroll 4
      for (Index p = 0; p < kTileHeight; ++p) {
        const Floats v = load(left + p * stride + i);
        sums[p][0] += v * a, sums[p][1] += v * b, sums[p][2] += v * c;
      }
    }
#pragma GCC unroll 4
    for (Index p = 0; p < kTileHeight; ++p) {
#pragma GCC unroll 3
      for (Index q = 0; q < kTileWidth; ++q) tile[p][q] += lane_sum(sums[p][q]);
    }
  }
  return tile;
}

}  // namespace jaxprox
