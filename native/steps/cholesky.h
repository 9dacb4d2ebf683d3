// A Cholesky factor that follows a changing support, at the cost of a product for each change.
//
// Reference: Golub and Van Loan, "Matrix Computations", fourth edition, section 6.5.
#pragma once

#include "support/kernels.h"
#include "support/vectors.h"

namespace jaxprox {

// The upper triangle `R`, by rows, of a matrix `R'R`.
class Cholesky {
 public:
  Index size() const { return size_; }
  void clear() { size_ = 0; }

  // Adds a last row and column to the matrix, unless its pivot would be below `least_pivot`.
  bool append(Vector column, double diagonal, double least_pivot) {
    solve_lower(column);
    const double pivot = diagonal - dot(column, column);
    if (!(pivot >= least_pivot)) return false;
    if (size_ == stride_) widen();
    for (Index i = 0; i < size_; ++i) row(i)[size_] = column[i];
    row(size_)[size_] = std::sqrt(pivot);
    reciprocals_[size_] = 1 / row(size_)[size_];
    ++size_;
    return true;
  }

  // Takes a row and its column out of the matrix.
  void remove(Index place) {
    Vector spare(row(place), row(place) + size_);
    for (Index i = 0; i < place; ++i) std::copy(row(i) + place + 1, row(i) + size_, row(i) + place);
    // Rotations fold the spare row into those below, which move up and to the left.
    for (Index i = place + 1; i < size_; ++i) {
      const double* from = row(i);
      double* to = row(i - 1);
      const double norm = std::sqrt(square(from[i]) + square(spare[i]));
      const double c = from[i] / norm, s = spare[i] / norm;
      for_each(size_ - i, [&](Index k) {
        const double a = from[i + k], b = spare[i + k];
        to[i + k - 1] = c * a + s * b, spare[i + k] = c * b - s * a;
      });
      reciprocals_[i - 1] = 1 / to[i - 1];
    }
    --size_;
  }

  Vector solve(Vector b) const {
    solve_lower(b);
    solve_upper(b);
    return b;
  }

  // The two halves of `solve`. Four unknowns at a time share a pass over the rest of `b`.
  void solve_lower(Vector& b) const {
    for (Index top = 0; top < size_; top += 4) {
      const Index end = std::min(top + 4, size_);
      for (Index i = top; i < end; ++i) {
        b[i] *= reciprocals_[i];
        for (Index k = i + 1; k < end; ++k) b[k] -= b[i] * row(i)[k];
      }
      if (end == size_) break;
      const double *p = row(top), *q = p + stride_, *r = q + stride_, *s = r + stride_;
      const double bp = b[top], bq = b[top + 1], br = b[top + 2], bs = b[top + 3];
      double* rest = b.data();
#pragma omp simd
      for (Index k = end; k < size_; ++k)
        rest[k] -= (bp * p[k] + bq * q[k]) + (br * r[k] + bs * s[k]);
    }
  }

  // The entry by which the result of `solve_lower` grows, if `b` has grown with the last `append`.
  double next_of_lower(const Vector& solved, double b) const {
    const Index last = size_ - 1;
    for (Index i = 0; i < last; ++i) b -= row(i)[last] * solved[i];
    return b * reciprocals_[last];
  }

  void solve_upper(Vector& b) const {
    for (Index i = size_ - 1; i >= 0; --i) {
      const double* r = row(i);
      b[i] -= sum(size_ - i - 1, [&](Index k) { return r[i + 1 + k] * b[i + 1 + k]; });
      b[i] *= reciprocals_[i];
    }
  }

 private:
  double* row(Index i) { return &entries_[i * stride_]; }
  const double* row(Index i) const { return &entries_[i * stride_]; }

  void widen() {
    const Index stride = stride_ + stride_ / 2 + 36;
    Vector wider(stride * stride);
    for (Index i = 0; i < size_; ++i) std::copy_n(row(i), size_, &wider[i * stride]);
    entries_ = std::move(wider), stride_ = stride;
    reciprocals_.resize(stride);
  }

  Vector entries_;
  // Of the diagonal. In a substitution, each division would wait for the last.
  Vector reciprocals_;
  Index size_ = 0, stride_ = 0;
};

}  // namespace jaxprox
