// Dense matrices, stored by columns or by rows.
#pragma once

#include <memory>

#include "matrices/matrix.h"
#include "support/kernels.h"

namespace jaxprox {

// Copies entry `places[k]` of each of the `count` lines in `source` to the vector `target(k)`.
template <class Scalar, class Place, class Target>
void transpose(const Team& team, const Scalar* source, Index count, Index stride, Index num_places,
               Place place, Target target) {
  constexpr Index kLine = 64 / sizeof(Scalar);
  // A strip of lines stays in the cache, and gives each target whole cache lines in a row.
  const Index height = kLine * std::clamp<Index>(1024 / stride, 1, 32);
  const double work = 8.0 * static_cast<double>(count * num_places);
  team.split(count, 16 * height, work, [&](Index begin, Index end) {
    for (Index top = begin; top < end; top += height) {
      const Index taken = std::min(height, end - top);
      for (Index k = 0; k < num_places; ++k) {
        const Scalar* from = source + top * stride + place(k);
        Scalar* to = target(k) + top;
        Index i = 0;
        for (; i + kLine <= taken; i += kLine) {
          for_each(kLine, [&](Index j) { to[i + j] = from[(i + j) * stride]; });
        }
        for (; i < taken; ++i) to[i] = from[i * stride];
      }
    }
  });
}

// Columns that each lie in one piece. They are copied only if the source is stored by rows.
template <class Scalar>
class DenseColumns final : public Selection {
 public:
  struct Source {
    const Scalar* entries;
    Index rows, columns;
    bool by_columns;
  };

  DenseColumns(const Team& team, const Source& source)
      : Selection(team, source.rows), source_(source) {}

  Index columns() const override { return length(columns_); }
  double work() const override { return static_cast<double>((rows + 24) * columns()); }
  double gram_work() const override { return work() * (2 + static_cast<double>(columns()) / 9); }

  std::unique_ptr<Selection> select() const override {
    return std::make_unique<DenseColumns>(team, source_);
  }

  void add(const Indices& added) override {
    if (source_.by_columns) {
      for (const Index column : added) columns_.push_back(source_.entries + column * rows);
      return;
    }
    const Index first = columns();
    for (Index k = 0; k < length(added); ++k) {
      columns_.push_back(copies_.emplace_back(allocate<Scalar>(rows)).get());
    }
    transpose(
        team, source_.entries, rows, source_.columns, length(added),
        [&](Index k) { return added[k]; }, [&](Index k) { return copies_[first + k].get(); });
  }

  void keep(const Indices& slots) override {
    keep_places(columns_, slots);
    keep_places(copies_, slots);
  }

  void add_product(const double* x, double* out) const override {
    std::vector<Term<Scalar>> terms;
    terms.reserve(columns_.size());
    for (Index j = 0; j < columns(); ++j) {
      if (x[j] != 0) terms.push_back({columns_[j], x[j]});
    }
    team.split(rows, 2048, static_cast<double>(rows * length(terms)),
               [&](Index begin, Index end) { add_terms(terms, begin, end, out); });
  }

  void pull_back(const double* r, double* out, const unsigned char* known) const override {
    dots<Entry>(r, out, known);
  }

  void weighted_squares(const double* weights, double* out) const override {
    dots<SquaredEntry>(weights, out, nullptr);
  }

  // Threads share the rows of a tall matrix in bands, and otherwise the tiles of the result.
  Vector gram(const GramRequest& request) const override {
    const Index size = columns(), bands = std::clamp<Index>(rows / (1024 + 8 * size), 1, 8);
    const Index height = parts_of(rows, size <= 512 ? bands : 1);
    std::vector<Vector> parts(parts_of(rows, height));
    const double work = static_cast<double>(rows * size) * (2 + (size - request.first) / 8.0);
    team.split(rows, height, work, [&](Index top, Index bottom) {
      parts[top / height] = gram_of_band(request, top, bottom);
    });
    for (Index band = 1; band < length(parts); ++band) add_to(parts[0], 1, parts[band]);
    return std::move(parts[0]);
  }

 private:
  Vector gram_of_band(const GramRequest& request, Index begin, Index end) const {
    const Index size = columns(), first = request.first;
    // A strip of rows is packed into float32, and stays in the cache.
    const Index tallest = end - begin < rows ? 512 : std::max<Index>(1024, (1 << 18) / size);
    const Index height = std::min(end - begin, tallest);
    const Index stride = (parts_of(height, 16) | 1) * 16;  // Odd, to spread over the cache's sets.
    const auto packed = allocate<float>((size + kTileHeight) * stride);
    float* const strip = packed.get();
    std::fill_n(strip + size * stride, kTileHeight * stride, 0.0F);
    Vector result((size - first) * size);
    for (Index top = begin; top < end; top += height) {
      const Index count = std::min(height, end - top), padded = parts_of(count, kFloats) * kFloats;
      const Vector roots =
          tabulate(count, [&](Index i) { return std::sqrt(request.weights[top + i]); });
      team.split(size, 16, 2.0 * static_cast<double>(count * size), [&](Index left, Index right) {
        for (Index j = left; j < right; ++j) {
          const Scalar* from = columns_[j] + top;
          const double mean = request.means[j], scale = request.scales[j];
          float* to = strip + j * stride;
          for_each(count, [&](Index i) {
            to[i] = static_cast<float>((from[i] - mean) * scale * roots[i]);
          });
          std::fill(to + count, to + padded, 0.0F);
        }
      });
      const Index num_tiles = parts_of(size - first, kTileHeight);
      const double work = static_cast<double>(count * size) * static_cast<double>(size - first) / 8;
      team.run(num_tiles, work, [&](Index number) {
        const Index row = first + (num_tiles - 1 - number) * kTileHeight;  // The longest first.
        add_tiles(strip, stride, padded, row, &result[(row - first) * size]);
      });
    }
    return result;
  }

  template <class Map>
  void dots(const double* v, double* out, const unsigned char* known) const {
    const Index piece = 4 * parts_of(1 << 14, rows);
    team.split(columns(), piece, work(), [&](Index begin, Index end) {
      for (Index j = begin; j < end;) {
        std::array<Index, 4> slots{};
        Index count = 0;
        for (; j < end && count < 4; ++j) {
          if (known == nullptr || known[j] == 0) slots[count++] = j;
        }
        if (count == 0) break;
        std::array<const Scalar*, 4> vectors{};
        for (Index k = 0; k < 4; ++k) vectors[k] = columns_[slots[std::min(k, count - 1)]];
        const auto results = four_dots<Map>(vectors, v, rows);
        for (Index k = 0; k < count; ++k) out[slots[k]] = results[k];
      }
    });
  }

  // Adds a strip's share to the rows of a Gram matrix from `row` on, which begin at `out`.
  void add_tiles(const float* strip, Index stride, Index count, Index row, double* out) const {
    const Index size = columns(), height = std::min(kTileHeight, size - row);
    for (Index column = 0; column < row + height; column += kTileWidth) {
      const Tile tile = tile_of_dots(strip + row * stride, strip + column * stride, stride, count);
      for (Index p = 0; p < height; ++p) {
        for (Index q = 0; q < std::min(kTileWidth, size - column); ++q) {
          out[p * size + column + q] += tile[p][q];
        }
      }
    }
  }

  Source source_;
  std::vector<const Scalar*> columns_;
  std::vector<Storage<Scalar>> copies_;
};

template <class Scalar>
class DenseRows final : public Matrix {
 public:
  using Source = typename DenseColumns<Scalar>::Source;

  DenseRows(const Team& team, const Source& source) : Matrix(team, source.rows), source_(source) {}

  Index columns() const override { return source_.columns; }
  double work() const override { return static_cast<double>(rows * columns()); }

  std::unique_ptr<Selection> select() const override {
    return std::make_unique<DenseColumns<Scalar>>(team, source_);
  }

  void pull_back(const double* r, double* out, const unsigned char* /*known*/) const override {
    add_rows<Entry>(r, out);
  }

  void weighted_squares(const double* weights, double* out) const override {
    add_rows<SquaredEntry>(weights, out);
  }

 private:
  template <class Map>
  void add_rows(const double* factors, double* out) const {
    std::vector<Term<Scalar>> terms;
    terms.reserve(rows);
    for (Index i = 0; i < rows; ++i) terms.push_back({source_.entries + i * columns(), factors[i]});
    // Long pieces suit the prefetcher, as long as their part of `out` stays in the first cache.
    const Index piece = parts_of(columns(), 8 * 2 * parts_of(columns(), 2 * 2560)) * 8;
    team.split(columns(), piece, work(), [&](Index begin, Index end) {
      std::fill(out + begin, out + end, 0.0);
      add_terms<Map>(terms, begin, end, out);
    });
  }

  Source source_;
};

}  // namespace jaxprox
