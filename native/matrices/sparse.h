// Sparse matrices, stored by columns.
#pragma once

#include <cstdint>
#include <memory>
#include <numeric>

#include "matrices/matrix.h"
#include "support/kernels.h"

namespace jaxprox {

// Column `j` has the entries from `starts[j] * run` up to `starts[j + 1] * run`. Their rows ascend,
// but for the zeros that may pad its end.
template <class Scalar>
struct Compressed {
  const Scalar* values;
  const std::int32_t* places;
  const std::int32_t* starts;
  Index run, rows, columns;

  Index begin(Index column) const { return starts[column] * run; }
  Index end(Index column) const { return starts[column + 1] * run; }

  // A column's first entry in this row or below, or else the start of its padding.
  Index first_from(Index column, Index row) const {
    if (row == 0) return begin(column);
    Index last = end(column);
    while (last > begin(column) && values[last - 1] == 0) --last;
    if (row >= rows) return last;
    return std::lower_bound(places + begin(column), places + last, row) - places;
  }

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
    team.split(rows, band_height(kMostBands), work(), [&](Index top, Index bottom) {
      for (Index j = 0; j < columns(); ++j) {
        const double factor = x[j];
        if (factor == 0) continue;
        const Index last = source_.first_from(columns_[j], bottom);
#pragma GCC unroll 4
        for (Index k = source_.first_from(columns_[j], top); k < last; ++k) {
          out[places[k]] += factor * values[k];
        }
      }
    });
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
    const Index panels = parts_of(spread, kPanel);
    const Index height = band_height(kMostBands / panels), bands = parts_of(rows, height);
    const auto slots_from = [&](Index panel) {
      return Indices(order.begin() + panel * kPanel, order.end());
    };
    const auto width = [&](Index panel) { return std::min(kPanel, spread - panel * kPanel); };
    const Indices strips = strip_heights(order, panels);
    std::vector<std::vector<PanelSums>> parts(panels * bands);
    team.run(length(parts), work() * static_cast<double>(panels), [&](Index part) {
      const Index panel = part / bands, top = part % bands * height;
      parts[part] = panel_products(request, slots_from(panel), width(panel), strips[panel], top,
                                   std::min(top + height, rows));
    });
    Vector result((size - request.first) * size);
    team.run(panels, 4.0 * static_cast<double>(spread * size), [&](Index panel) {
      store(request, slots_from(panel), width(panel), &parts[panel * bands], bands, result);
    });
    return result;
  }

 private:
  static constexpr Index kPanel = 4 * kFloats, kPanelRows = 1024, kMostBands = 8;
  static constexpr Index kRun = 64;  // A longer sum in float32 would lose too much.
  struct alignas(64) PanelRow : std::array<float, kPanel> {};
  using PanelSums = std::array<double, kPanel>;

  Index num_entries(Index slot) const {
    return source_.end(columns_[slot]) - source_.begin(columns_[slot]);
  }

  // Threads share the rows in bands, each with enough of every column to be worth the search.
  Index band_height(Index most_bands) const {
    const Index worthwhile = std::min(entries_ / ((1 << 15) + 256 * columns()), most_bands);
    return parts_of(rows, std::max<Index>(worthwhile, 1));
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

  // For each panel. Short columns need long strips, or their loops would end before they had begun.
  Indices strip_heights(const Indices& order, Index panels) const {
    Indices heights;
    for (Index k = 0, entries = entries_; length(heights) < panels;
         entries -= num_entries(order[k++])) {
      if (k % kPanel != 0) continue;
      heights.push_back(kPanelRows * (entries * kPanelRows < 32 * rows * (columns() - k) ? 4 : 1));
    }
    return heights;
  }

  // The products of each of these slots with the first `width` of them, over a band of rows.
  std::vector<PanelSums> panel_products(const GramRequest& request, const Indices& slots,
                                        Index width, Index tallest, Index begin, Index end) const {
    const Index count = length(slots);
    std::vector<PanelRow> panel;
    std::vector<PanelSums> sums(count);
    Indices cursors(count), tops(width);
    for (Index k = 0; k < count; ++k) cursors[k] = source_.first_from(columns_[slots[k]], begin);
    const Scalar* values = source_.values;
    const std::int32_t* places = source_.places;
    for (Index top = begin; top < end; top += tallest) {
      const Index height = std::min(tallest, end - top);
      panel.resize(height);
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
          2 * static_cast<double>(height)) {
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

  // Adds up and centres a panel's products, and puts them in the rows that were asked for.
  void store(const GramRequest& request, const Indices& slots, Index width,
             const std::vector<PanelSums>* bands, Index num_bands, Vector& result) const {
    const auto mean = [&](Index slot) { return request.means[slot] * request.scales[slot]; };
    for (Index k = 0; k < length(slots); ++k) {
      PanelSums sums = bands[0][k];
      for (Index band = 1; band < num_bands; ++band) {
        for_each(kPanel, [&](Index p) { sums[p] += bands[band][k][p]; });
      }
      for (Index p = 0; p < std::min(width, k + 1); ++p) {
        const auto [column, row] = std::minmax(slots[k], slots[p]);
        if (row < request.first) continue;
        // The diagonal keeps what centring so late may have lost.
        const double share = row == column ? 1 - 4e-7 : 1;
        result[(row - request.first) * columns() + column] =
            sums[p] - share * mean(row) * mean(column);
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
