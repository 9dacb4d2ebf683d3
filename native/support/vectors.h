// Vectors, and the loops over them that the compiler turns into vector instructions.
#pragma once

#include <algorithm>
#include <cmath>
#include <cstddef>
#include <cstring>
#include <iterator>
#include <limits>
#include <vector>

#include "support/aligned.h"

namespace jaxprox {

using Index = std::ptrdiff_t;
using Indices = std::vector<Index>;
using Mask = std::vector<unsigned char>;
// Only the data may be float32. Whatever is computed from it is float64.
using Vector = std::vector<double, Aligned<double>>;

constexpr double kEpsilon = std::numeric_limits<double>::epsilon();
constexpr double kInfinity = std::numeric_limits<double>::infinity();
constexpr double kNaN = std::numeric_limits<double>::quiet_NaN();

template <class Container>
Index length(const Container& entries) {
  return static_cast<Index>(entries.size());
}

inline Index parts_of(Index count, Index part) { return (count + part - 1) / part; }
inline double square(double value) { return value * value; }
// Unlike the standard ones, these take values, which lets a loop be vectorised.
inline double larger(double a, double b) { return a > b ? a : b; }
inline double smaller(double a, double b) { return a < b ? a : b; }

inline double divide(double numerator, double denominator, double otherwise = 0) {
  return denominator == 0 ? otherwise : numerator / denominator;
}

// No trip may read what another writes.
template <class Body>
void for_each(Index count, Body body) {
#pragma omp simd
  for (Index i = 0; i < count; ++i) body(i);
}

// A vector whose entries must all be written before any is read.
inline Vector unset_vector(Index count) {
  struct Place {
    using iterator_category = std::random_access_iterator_tag;
    using value_type = Unset;
    using difference_type = Index;
    using pointer = const Unset*;
    using reference = Unset;
    Index at;

    Unset operator*() const { return {}; }
    Place& operator++() { return ++at, *this; }
    Index operator-(Place other) const { return at - other.at; }
    bool operator==(Place other) const { return at == other.at; }
    bool operator!=(Place other) const { return at != other.at; }
  };
  return Vector(Place{0}, Place{count});
}

template <class Entry>
Vector tabulate(Index count, Entry entry) {
  Vector result = unset_vector(count);
  double* out = result.data();
  for_each(count, [&](Index i) { out[i] = entry(i); });
  return result;
}

template <class Term>
double sum(Index count, Term term) {
  double total = 0;
#pragma omp simd reduction(+ : total)
  for (Index i = 0; i < count; ++i) total += term(i);
  return total;
}

// The largest term, or zero if none is positive. NaN is passed over.
template <class Term>
double largest(Index count, Term term) {
  double most = 0;
#pragma omp simd reduction(max : most)
  for (Index i = 0; i < count; ++i) most = larger(term(i), most);
  return most;
}

template <class Test>
bool any(Index count, Test test) {
  for (Index i = 0; i < count; ++i) {
    if (test(i)) return true;
  }
  return false;
}

template <class Test>
Mask mask_of(Index count, Test test) {
  Mask result(count);
  for (Index i = 0; i < count; ++i) result[i] = test(i);
  return result;
}

// `sum` for terms so cheap that one running total would keep each addition waiting.
template <class Term>
double sum_by_quarters(Index count, Term term) {
  const Index q = count / 4;
  double rest = 0;
  for (Index i = 4 * q; i < count; ++i) rest += term(i);
  return rest + sum(q, [&](Index i) {
           return (term(i) + term(q + i)) + (term(2 * q + i) + term(3 * q + i));
         });
}

inline double dot(const Vector& a, const Vector& b) {
  return sum_by_quarters(length(a), [&](Index i) { return a[i] * b[i]; });
}

inline double total(const Vector& a) {
  return sum_by_quarters(length(a), [&](Index i) { return a[i]; });
}

inline bool have_same_bits(const Vector& a, const Vector& b) {
  return a.size() == b.size() &&
         (a.empty() || std::memcmp(a.data(), b.data(), a.size() * sizeof(double)) == 0);
}

inline double max_norm(const Vector& a) {
  return largest(length(a), [&](Index i) { return std::abs(a[i]); });
}

// The geometric mean of the entries that are not zero. Unlike the mean, it is not an outlier's.
inline double typical_size(const Vector& a) {
  double logs = 0, count = 0;
  for (const double entry : a) {
    if (entry != 0) logs += std::log(std::abs(entry)), ++count;
  }
  return std::exp(logs / count);
}

inline bool is_zero(const Vector& a) {
  return !any(length(a), [&](Index i) { return a[i] != 0; });
}

// `a + t b`.
inline Vector along(const Vector& a, double t, const Vector& b) {
  return tabulate(length(a), [&](Index i) { return a[i] + t * b[i]; });
}

inline void add_to(Vector& a, double t, const Vector& b) {
  for_each(length(a), [&](Index i) { a[i] += t * b[i]; });
}

inline Vector scaled(double t, const Vector& a) {
  return tabulate(length(a), [&](Index i) { return t * a[i]; });
}

inline Vector entrywise(const Vector& a, const Vector& b) {
  return tabulate(length(a), [&](Index i) { return a[i] * b[i]; });
}

// Keeps the entries at these ascending places.
template <class Container>
void keep_places(Container& entries, const Indices& places) {
  Index count = 0;
  for (const Index place : places) {
    if (place >= length(entries)) break;
    if (place != count) entries[count] = std::move(entries[place]);
    ++count;
  }
  entries.resize(count);
}

// An entry of a fixed vector with no pattern, between -1 and 1.
inline double pseudo_random(Index place, int seed) {
  return std::sin(square(static_cast<double>(place + 1)) * (seed + 1));
}

}  // namespace jaxprox
