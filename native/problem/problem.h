// The whole problem, but for its `lam`.
#pragma once

#include "matrices/matrix.h"
#include "problem/loss.h"
#include "problem/whole_penalty.h"

namespace jaxprox {

struct Problem {
  const Matrix& matrix;
  const Loss& loss;
  WholePenalty penalty;
  bool has_intercept;
  double epsilon;          // That of the data's type, in which the answer is returned.
  Vector inverse_lengths;  // One over the root of each column's weighted mean square.
  Vector shift;            // What was taken from each column. Empty if nothing was.
};

// A column of zeros borrows the length of the shortest other.
inline Vector inverse_lengths_of(Vector squares) {
  const Index count = length(squares);
  for_each(count, [&](Index j) { squares[j] = divide(1, std::sqrt(squares[j])); });
  const double most = max_norm(squares), borrowed = most > 0 ? most : 1;
  for_each(count, [&](Index j) { squares[j] = squares[j] > 0 ? squares[j] : borrowed; });
  return squares;
}

// A variable by the columns that it may use, laid out as for an `Objective` on those.
struct SparseVariable {
  Indices columns;
  Vector x;
};

}  // namespace jaxprox
