// Turns the arrays of a call into the matrix that suits them.
#pragma once

#include <memory>
#include <numeric>

#include "matrices/dense.h"
#include "matrices/sparse.h"

namespace jaxprox {

template <class Scalar>
std::unique_ptr<Matrix> dense_matrix(const Team& team,
                                     const typename DenseColumns<Scalar>::Source& source) {
  if (!source.by_columns) return std::make_unique<DenseRows<Scalar>>(team, source);
  auto matrix = std::make_unique<DenseColumns<Scalar>>(team, source);
  Indices all(source.columns);
  std::iota(all.begin(), all.end(), 0);
  matrix->add(all);
  return matrix;
}

// A matrix, and the one copy of its entries that may have been worth making.
template <class Scalar>
class StoredMatrix {
 public:
  using Source = typename DenseColumns<Scalar>::Source;

  StoredMatrix(const Team& team, const Compressed<Scalar>& source)
      : matrix_(std::make_unique<Sparse<Scalar>>(team, source)) {}

  StoredMatrix(const Team& team, Source source, bool is_shared) {
    const bool is_tall = source.rows >= kTallRatio * source.columns;
    if (is_tall && is_mostly_zeros(source) && compress(team, source)) return;
    if ((is_tall || is_shared) && !source.by_columns) {
      values_ = allocate<Scalar>(source.rows * source.columns);
      Scalar* const copy = values_.get();
      transpose(
          team, source.entries, source.rows, source.columns, source.columns,
          [](Index j) { return j; }, [&](Index j) { return copy + j * source.rows; });
      source.entries = copy, source.by_columns = true;
    }
    matrix_ = dense_matrix<Scalar>(team, source);
  }

  const Matrix& get() const { return *matrix_; }

 private:
  static constexpr Index kTallRatio = 4, kSamples = 1024, kLeastEntries = 1 << 16, kSparsity = 6;

  // As indicators of categories are. A sample decides.
  static bool is_mostly_zeros(const Source& source) {
    const Index size = source.rows * source.columns;
    if (size < kLeastEntries || size > INT32_MAX) return false;
    Index nonzeros = 0;
    for (Index k = 0; k < kSamples; ++k) nonzeros += source.entries[k * 2654435761 % size] != 0;
    return nonzeros * kSparsity < kSamples;
  }

  // Returns false if there are too many entries after all.
  bool compress(const Team& team, const Source& source) {
    const Index rows = source.rows, columns = source.columns;
    const Index capacity = 2 * rows * columns / kSparsity;
    const Index down = source.by_columns ? 1 : columns, across = source.by_columns ? rows : 1;
    values_ = allocate<Scalar>(capacity + rows);
    places_ = allocate<std::int32_t>(capacity + rows);
    starts_.assign(columns + 1, 0);
    Index count = 0;
    for (Index j = 0; j < columns; ++j) {
      team.check();
      for (Index i = 0; i < rows; ++i) {
        const Scalar entry = source.entries[i * down + j * across];
        values_[count] = entry, places_[count] = static_cast<std::int32_t>(i);
        count += entry != 0;
      }
      if (count > capacity) return false;
      starts_[j + 1] = static_cast<std::int32_t>(count);
    }
    const Compressed<Scalar> compressed{values_.get(), places_.get(), starts_.data(), 1,
                                        rows,          columns};
    matrix_ = std::make_unique<Sparse<Scalar>>(team, compressed);
    return true;
  }

  Storage<Scalar> values_;
  Storage<std::int32_t> places_;
  std::vector<std::int32_t> starts_;
  std::unique_ptr<Matrix> matrix_;
};

}  // namespace jaxprox
