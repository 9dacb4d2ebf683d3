// What a solve needs of its matrix.
#pragma once

#include <memory>

#include "support/team.h"
#include "support/vectors.h"

namespace jaxprox {

class Selection;

class Matrix {
 public:
  Matrix(const Team& team, Index rows) : team(team), rows(rows) {}
  Matrix(const Matrix&) = delete;
  Matrix& operator=(const Matrix&) = delete;
  virtual ~Matrix() = default;

  virtual Index columns() const = 0;
  // The cost of a product, in multiplications of a dense one.
  virtual double work() const = 0;
  // `out = A' r`. Entries that are `known` may be left as they are; it may be null.
  virtual void pull_back(const double* r, double* out, const unsigned char* known) const = 0;
  // The diagonal of `A' diag(weights) A`.
  virtual void weighted_squares(const double* weights, double* out) const = 0;
  // None of the columns, as yet. It must not outlive the matrix.
  virtual std::unique_ptr<Selection> select() const = 0;

  const Team& team;
  const Index rows;
};

// Asks for rows `first` and on of `C' diag(weights) C`, where `C = (A - means) * scales`.
struct GramRequest {
  const Vector& weights;  // They sum to 1.
  const Vector& means;    // Zeros, or the weighted means.
  const Vector& scales;
  Index first;
};

// Some columns of a matrix, each in a slot, held so that products with them are fast.
class Selection : public Matrix {
 public:
  using Matrix::Matrix;

  // Gives these columns of the whole matrix the next slots.
  virtual void add(const Indices& columns) = 0;
  // Drops all but these slots, which are in ascending order.
  virtual void keep(const Indices& slots) = 0;
  // `out += A x`, at no cost for the zeros of `x`.
  virtual void add_product(const double* x, double* out) const = 0;
  // Rows of `columns()` entries, right up to the diagonal and as precise as float32.
  virtual Vector gram(const GramRequest& request) const = 0;
  // The cost of all of it.
  virtual double gram_work() const = 0;
};

}  // namespace jaxprox
