// The Gram matrix of a working set, kept while columns come and go.
#pragma once

#include "matrices/matrix.h"
#include "steps/cholesky.h"
#include "support/kernels.h"

namespace jaxprox {

constexpr double kDamping = 2e-7;  // Of the diagonal: about the rounding of a Gram matrix.

// What takes the place of `diag(weights)` if the rows depend on each other: a matrix by its
// `product`, or else the diagonal less `lowering lowering'`.
struct Coupling {
  std::function<Vector(const Vector&)> product;
  Vector lowering;
};

// `C' diag(weights) C` for the centred columns `C`, damped. It is stored in float32 for columns of
// unit length, which keeps data of any scale within range.
class Gram {
 public:
  Index size() const { return length(scales_); }
  const Vector& weights() const { return weights_; }
  double damping() const { return damping_; }
  const Vector& means() const { return means_; }
  double scale(Index slot) const { return scales_[slot]; }
  // Undamped, and for columns of unit length.
  const float* row(Index i) const { return &entries_[i * stride_]; }
  double diagonal(Index slot) const { return diagonal_[slot] / square(scales_[slot]); }

  // Starts again with no columns. The weights sum to 1.
  void reset(Vector weights, Coupling coupling = {}) {
    weights_ = std::move(weights), coupling_ = std::move(coupling);
    scales_.clear(), means_.clear(), diagonal_.clear();
    forget_factor();
    unspent_work_ = 0, damping_ = kDamping;
  }

  // For when rounding has left the matrix indefinite. Returns false once that cannot be the cause.
  bool damp_more() {
    if (damping_ > 1e-3) return false;
    damping_ *= 8;
    forget_factor();
    return true;
  }

  // Catches up with the columns that have been added.
  void extend(const Selection& matrix, const Vector& mean_squares, bool is_centred) {
    const Index first = size(), count = matrix.columns();
    if (first == count) return;
    if (count > stride_) widen(count);
    Vector means(count);
    if (is_centred) {
      const Mask known = mask_of(count, [&](Index slot) { return slot < first; });
      matrix.pull_back(weights_.data(), means.data(), known.data());
    }
    for (Index slot = first; slot < count; ++slot) {
      means_.push_back(means[slot]), scales_.push_back(1 / std::sqrt(mean_squares[slot]));
    }
    Vector rows = coupling_.product ? coupled_rows(matrix, first)
                                    : matrix.gram({weights_, means_, scales_, first});
    if (!coupling_.lowering.empty()) lower(matrix, first, rows);
    for (Index i = first; i < count; ++i) {
      const double* from = &rows[(i - first) * count];
      float* to = row(i);
      for_each(i, [&](Index j) { to[j] = static_cast<float>(from[j]); });
      // The loss ignores a column without curvature, so any long step will do for it.
      to[i] = static_cast<float>(from[i] > 1e-30 ? from[i] : 1e-12);
      diagonal_.push_back(to[i]);
    }
    mirror(first);
  }

  // `extend`, by reading these columns of a Gram matrix with the same weights.
  void extend(const Gram& whole, const Indices& columns) {
    const Index first = size(), count = length(columns);
    if (count > stride_) widen(count);
    for (Index i = first; i < count; ++i) {
      const Index column = columns[i];
      means_.push_back(whole.means_[column]), scales_.push_back(whole.scales_[column]);
      diagonal_.push_back(whole.diagonal_[column]);
      const float* from = whole.row(column);
      float* to = row(i);
      for (Index j = 0; j < count; ++j) to[j] = from[columns[j]];
      for (Index j = 0; j < first; ++j) row(j)[i] = to[j];
    }
  }

  void keep(const Indices& slots) {
    Indices renamed(size(), -1);
    keep_places(scales_, slots), keep_places(means_, slots), keep_places(diagonal_, slots);
    for (Index i = 0; i < size(); ++i) {
      renamed[slots[i]] = i;
      const float* from = row(slots[i]);
      for (Index j = 0; j < size(); ++j) row(i)[j] = from[slots[j]];
    }
    for (Index place = length(factored_) - 1; place >= 0; --place) {
      factored_[place] = renamed[factored_[place]];
      if (factored_[place] < 0) release(place);
    }
  }

  // `out = factor * gram * d`, in their first `size()` entries.
  void apply(double factor, const double* d, double* out) const {
    std::vector<Term<float>> terms;
    terms.reserve(size());
    for (Index j = 0; j < size(); ++j) {
      if (d[j] != 0) terms.push_back({row(j), d[j] / scales_[j]});
    }
    add_terms(terms, 0, size(), out);
    for_each(size(), [&](Index j) {
      out[j] = factor * (out[j] + damping_ * diagonal_[j] * d[j] / scales_[j]) / scales_[j];
    });
  }

  // Takes these multiples of `row(slot)` from `out`, in float32.
  void subtract_rows(const Indices& slots, const Vector& factors, float* out) const {
    std::vector<Term<float, float>> terms(slots.size());
    for (Index k = 0; k < length(slots); ++k) {
      terms[k] = {row(slots[k]), static_cast<float>(-factors[k])};
    }
    add_terms(terms, 0, size(), out);
  }

  // A factor is worth its cost once the steps taken without it have cost as much.
  bool can_afford_factor(const Vector& x, const Vector& ridges, double work_since) {
    unspent_work_ += work_since;
    if (any(length(factored_), [&](Index k) { return ridges[factored_[k]] != ridges_[k]; })) {
      forget_factor();
    }
    const double support = sum(size(), [&](Index j) { return x[j] != 0 ? 1.0 : 0.0; });
    const double kept =
        sum(length(factored_), [&](Index k) { return x[factored_[k]] != 0 ? 1.0 : 0.0; });
    const double dropped = static_cast<double>(factored_.size()) - kept;
    const double work = (support * support * support - kept * kept * kept) / 6 +
                        (dropped / 2 + 3) * support * (support + 40);
    if (unspent_work_ < work) return false;
    unspent_work_ = 0;
    return true;
  }

  // Factors `gram + diag(ridges)` on the support of `x`, for the ridges last given. Returns
  // whether that is positive definite.
  bool factor_support(const Vector& x, const Vector& ridges, const Team& team) {
    Mask is_factored(size());
    for (Index place = length(factored_) - 1; place >= 0; --place) {
      is_factored[factored_[place]] = 1;
      if (x[factored_[place]] == 0) release(place);
    }
    for (Index slot = 0; slot < size(); ++slot) {
      if (x[slot] == 0 || is_factored[slot] != 0) continue;
      team.check();
      const float* entries = row(slot);
      const double damping = damping_ * entries[slot];
      Vector column = tabulate(factor_.size(), [&](Index k) { return entries[factored_[k]]; });
      const double diagonal = entries[slot] + ridges[slot] * square(scales_[slot]) + damping;
      if (!factor_.append(std::move(column), diagonal, damping / 4)) return false;
      factored_.push_back(slot), ridges_.push_back(ridges[slot]);
    }
    return true;
  }

  // The slots in the factor, in its order.
  const Indices& factored() const { return factored_; }

  // Both `b` and the result are in the factor's order.
  Vector solve(const Vector& b) const {
    const Vector scales = tabulate(length(b), [&](Index k) { return scales_[factored_[k]]; });
    return entrywise(scales, factor_.solve(entrywise(scales, b)));
  }

  void release(Index place) {
    factor_.remove(place);
    factored_.erase(factored_.begin() + place), ridges_.erase(ridges_.begin() + place);
  }

 private:
  using Entries = std::vector<float, Aligned<float>>;

  float* row(Index i) { return &entries_[i * stride_]; }

  // As `Selection::gram`. A column that the rows' coupling cancels keeps more than its rounding.
  Vector coupled_rows(const Selection& matrix, Index first) const {
    const Index count = size();
    Vector rows((count - first) * count);
    matrix.team.run(count - first, matrix.work() * static_cast<double>(count - first),
                    [&](Index number) {
                      const Index i = first + number;
                      Vector unit(count), column(matrix.rows);
                      unit[i] = scales_[i];
                      matrix.add_product(unit.data(), column.data());
                      double* out = &rows[number * count];
                      const Mask later = mask_of(count, [&](Index slot) { return slot > i; });
                      matrix.pull_back(coupling_.product(column).data(), out, later.data());
                      for_each(i + 1, [&](Index j) { out[j] *= scales_[j]; });
                      out[i] = larger(out[i], 1e-12);
                    });
    return rows;
  }

  void lower(const Selection& matrix, Index first, Vector& rows) const {
    const Index count = size();
    Vector image(count);
    matrix.pull_back(coupling_.lowering.data(), image.data(), nullptr);
    image = entrywise(image, scales_);
    for (Index i = first; i < count; ++i) {
      for_each(i + 1, [&](Index j) { rows[(i - first) * count + j] -= image[i] * image[j]; });
    }
  }

  void forget_factor() { factor_.clear(), factored_.clear(), ridges_.clear(); }

  void widen(Index count) {
    const Index stride = (parts_of(count + count / 4, 16) | 1) * 16;
    Entries wider(stride * stride);
    for (Index i = 0; i < size(); ++i) std::copy_n(row(i), size(), &wider[i * stride]);
    entries_ = std::move(wider), stride_ = stride;
  }

  // Copies the rows from `first` on into their columns, a cache line at a time.
  void mirror(Index first) {
    for (Index top = first; top < size(); top += 16) {
      const Index end = std::min(top + 16, size());
      for (Index j = 0; j < end; ++j) {
        for (Index i = std::max(top, j + 1); i < end; ++i) row(j)[i] = row(i)[j];
      }
    }
  }

  Vector weights_, means_, scales_, diagonal_;
  Coupling coupling_;
  Entries entries_;
  Index stride_ = 0;
  Cholesky factor_;
  Indices factored_;
  Vector ridges_;
  double unspent_work_ = 0, damping_ = kDamping;
};

}  // namespace jaxprox
