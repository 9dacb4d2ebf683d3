// Sparse matrices, stored by columns.
#pragma once

#include <cstdint>
#include <memory>
#include <numeric>

#include "matrices/matrix.h"
#include "support/kernels.h"

namespace jaxprox {

// Column `j` has the entries from `starts[j] * run` up to `starts[j + 1] * run`. Their rows ascend,
// but for entries of zero, which may pad a column and may name any row.
template <class Scalar>
struct Compressed {
  const Scalar* values;
  const std::int32_t* places;
  const std::int32_t* starts;
  Index run, rows, columns;

  Index begin(Index column) const { return starts[column] * run; }
  Index end(Index column) const { return starts[column + 1] * run; }

  // Whether every index is in range, given the number of entries that may be read.
  bool is_sound(Index capacity) const {
    if (starts[0] < 0 || begin(columns) > capacity) return false;
    if (any(columns, [&](Index j) { return starts[j] > starts[j + 1]; })) return false;
    std::uint32_t last = 0;  // Unsigned, so that a negative row is a huge one.
    for (Index k = begin(0); k < begin(columns); ++k) {
      last = std::max(last, static_cast<std::uint32_t>(places[k]));
    }
    return last <= INT32_MAX && static_cast<Index>(last) < rows;
  }

  template <class Map>
  double dot(Index column, const double* v) const {
    const auto term = [&](Index k) { return Map::of(values[k]) * v[places[k]]; };
    double a = 0, b = 0, c = 0, d = 0;
    Index k = begin(column);
    const Index last = end(column);
    for (; k + 4 <= last; k += 4)
      a += term(k), b += term(k + 1), c += term(k + 2), d += term(k + 3);
    for (; k < last; ++k) a += term(k);
    return (a + b) + (c + d);
  }
};

// What an entry costs beside one of a dense matrix.
constexpr double kSparseWork = 4;

template <class Scalar>
class SparseColumns final : public Selection {
 public:
  SparseColumns(const Team& team, const Compressed<Scalar>& source)
      : Selection(team, source.rows), source_(source) {}

  Index columns() const override { return length(columns_); }
  double work() const override {
    return kSparseWork * static_cast<double>(entries_ + 8 * columns());
  }

  double gram_work() const override {
    const auto size = static_cast<double>(columns());
    return work() * (4 + size / kPanel / 2) + 8 * size * size;
  }

  std::unique_ptr<Selection> select() const override {
    return std::make_unique<SparseColumns>(team, source_);
  }

  void add(const Indices& added) override {
    columns_.insert(columns_.end(), added.begin(), added.end());
    count_entries();
  }

  void keep(const Indices& slots) override {
    keep_places(columns_, slots);
    count_entries();
  }

  void add_product(const double* x, double* out) const override {
    const Scalar* values = source_.values;
    const std::int32_t* places = source_.places;
    for (Index j = 0; j < columns(); ++j) {
      const double factor = x[j];
      if (factor == 0) continue;
      const Index last = source_.end(columns_[j]);
#pragma GCC unroll 4
      for (Index k = source_.begin(columns_[j]); k < last; ++k)
        out[places[k]] += factor * values[k];
    }
  }

  void pull_back(const double* r, double* out, const unsigned char* known) const override {
    dots<Entry>(r, out, known);
  }

  void weighted_squares(const double* weights, double* out) const override {
    dots<SquaredEntry>(weights, out, nullptr);
  }

  // A few columns at a time are spread into a dense panel, one row of which then serves each
  // entry of the later columns in a few vector instructions. So the fullest come first.
  Vector gram(const GramRequest& request) const override {
    const Index size = columns();
    const Index spread = 3 * request.first > 2 * size ? size - request.first : size;
    Indices order(size);
    std::iota(order.rbegin(), order.rend(), 0);
    std::stable_sort(order.begin(), order.begin() + spread,
                     [&](Index a, Index b) { return num_entries(a) > num_entries(b); });
    Vector result((size - request.first) * size);
    team.split(spread, kPanel, work() * static_cast<double>(parts_of(spread, kPanel)),
               [&](Index begin, Index end) {
                 const Indices slots(order.begin() + begin, order.end());
                 store(request, slots, end - begin, panel_products(request, slots, end - begin),
                       result);
               });
    return result;
  }

 private:
  static constexpr Index kPanel = 4 * kFloats, kPanelRows = 1024;
  static constexpr Index kRun = 64;  // A longer sum in float32 would lose too much.
  struct alignas(64) PanelRow : std::array<float, kPanel> {};
  using PanelSums = std::array<double, kPanel>;

  Index num_entries(Index slot) const {
    return source_.end(columns_[slot]) - source_.begin(columns_[slot]);
  }

  void count_entries() {
    entries_ = 0;
    for (Index slot = 0; slot < columns(); ++slot) entries_ += num_entries(slot);
  }

  template <class Map>
  void dots(const double* v, double* out, const unsigned char* known) const {
    team.split(columns(), 1 + columns() / 64, work(), [&](Index begin, Index end) {
      for (Index j = begin; j < end; ++j) {
        if (known == nullptr || known[j] == 0) out[j] = source_.template dot<Map>(columns_[j], v);
      }
    });
  }

  // The products of each of these slots with the first `width` of them.
  std::vector<PanelSums> panel_products(const GramRequest& request, const Indices& slots,
                                        Index width) const {
    const Index count = length(slots);
    Index entries = 0;
    for (Index k = 0; k < count; ++k) entries += num_entries(slots[k]);
    // Short columns need long strips, or their loops would end before they had begun.
    const Index height =
        std::min(rows, kPanelRows * (entries * kPanelRows < 32 * rows * count ? 4 : 1));
    std::vector<PanelRow> panel(height);
    std::vector<PanelSums> sums(count);
    Indices cursors(count), tops(width);
    for (Index k = 0; k < count; ++k) cursors[k] = source_.begin(columns_[slots[k]]);
    const Scalar* values = source_.values;
    const std::int32_t* places = source_.places;
    for (Index top = 0; top < rows; top += height) {
      const auto offset = [&](Index entry) {
        return static_cast<std::size_t>(places[entry] - top);
      };
      for (Index p = 0; p < width; ++p) {
        const double scale = request.scales[slots[p]], *weights = &request.weights[top];
        const Index last = source_.end(columns_[slots[p]]);
        Index& k = tops[p];
        for (k = cursors[p]; k < last && places[k] < top + height; ++k) {
          if (places[k] < top) continue;  // Padding.
          panel[offset(k)][p] += static_cast<float>(values[k] * scale * weights[offset(k)]);
        }
      }
      const Indices firsts(cursors.begin(), cursors.begin() + width);
      for (Index k = 0; k < count; ++k) {
        cursors[k] =
            add_column(panel, top, slots[k], cursors[k], request.scales[slots[k]], sums[k]);
      }
      if (sum(width, [&](Index p) { return static_cast<double>(tops[p] - firsts[p]); }) >
          2.0 * height) {
        std::fill(panel.begin(), panel.end(), PanelRow{});
        continue;
      }
      for (Index p = 0; p < width; ++p) {
        for (Index k = firsts[p]; k < tops[p]; ++k) {
          if (places[k] >= top) panel[offset(k)][p] = 0;
        }
      }
    }
    return sums;
  }

  // Adds the products of a column with the panel, and returns its first entry below the panel.
  Index add_column(const std::vector<PanelRow>& panel, Index top, Index slot, Index k, double scale,
                   PanelSums& sums) const {
    const Index last = source_.end(columns_[slot]);
    const Scalar* values = source_.values;
    const std::int32_t* places = source_.places;
    const PanelRow* strip = panel.data();
    const std::size_t height = panel.size();
    const auto offset = [&](Index entry) { return static_cast<std::size_t>(places[entry] - top); };
    while (k < last) {
      if (offset(k) >= height) {
        if (places[k] > top) break;
        ++k;  // Padding.
        continue;
      }
      Floats a{}, b{}, c{}, d{};
      for (const Index limit = std::min(k + kRun, last); k < limit && offset(k) < height; ++k) {
        const float* others = strip[offset(k)].data();
        const auto entry = static_cast<float>(values[k] * scale);
        a += entry * load(others), b += entry * load(others + kFloats);
        c += entry * load(others + 2 * kFloats), d += entry * load(others + 3 * kFloats);
      }
      const auto lanes = same_bits<std::array<float, kPanel>>(std::array{a, b, c, d});
      for_each(kPanel, [&](Index p) { sums[p] += lanes[p]; });
    }
    return k;
  }

  // Centres a panel's products, and puts them in the rows that were asked for.
  void store(const GramRequest& request, const Indices& slots, Index width,
             const std::vector<PanelSums>& sums, Vector& result) const {
    const auto mean = [&](Index slot) { return request.means[slot] * request.scales[slot]; };
    for (Index k = 0; k < length(slots); ++k) {
      for (Index p = 0; p < std::min(width, k + 1); ++p) {
        const auto [column, row] = std::minmax(slots[k], slots[p]);
        if (row < request.first) continue;
        // The diagonal keeps what centring so late may have lost.
        const double share = row == column ? 1 - 4e-7 : 1;
        result[(row - request.first) * columns() + column] =
            sums[k][p] - share * mean(row) * mean(column);
      }
    }
  }

  Compressed<Scalar> source_;
  Indices columns_;
  Index entries_ = 0;
};

template <class Scalar>
class Sparse final : public Matrix {
 public:
  Sparse(const Team& team, const Compressed<Scalar>& source)
      : Matrix(team, source.rows), source_(source) {}

  Index columns() const override { return source_.columns; }

  double work() const override {
    return kSparseWork * static_cast<double>(source_.begin(columns()) + 8 * columns());
  }

  std::unique_ptr<Selection> select() const override {
    return std::make_unique<SparseColumns<Scalar>>(team, source_);
  }

  void pull_back(const double* r, double* out, const unsigned char* known) const override {
    dots<Entry>(r, out, known);
  }

  void weighted_squares(const double* weights, double* out) const override {
    dots<SquaredEntry>(weights, out, nullptr);
  }

 private:
  template <class Map>
  void dots(const double* v, double* out, const unsigned char* known) const {
    team.split(columns(), 1 + columns() / 128, work(), [&](Index begin, Index end) {
      for (Index j = begin; j < end; ++j) {
        if (known == nullptr || known[j] == 0) out[j] = source_.template dot<Map>(j, v);
      }
    });
  }

  Compressed<Scalar> source_;
};

}  // namespace jaxprox
