// One step of `PrimalDual` on a tile of an image, in one pass over memory.
//
// An iteration reads only neighbouring pixels. So each can follow one row behind the last, and all
// of a step's iterations, and then its test, work on a few rows that stay in the cache. A tile is
// taken with a margin, as if that were the whole image: what its false edges spoil spreads by one
// pixel an iteration, and never reaches the tile itself.
#pragma once

#include <array>

#include "problem/denoising.h"
#include "steps/schedule.h"
#include "support/shelf.h"

namespace jaxprox {

// An image, and the two components of its dual variable.
struct Iterate {
  Shared x, down, across;
};

// In an opening, the averages are the iterates. `answer` is one prox step from the averages.
struct Iterates {
  Iterate last, mean;
  Shared answer;
};

// Sums over the pixels, at the answer and the averaged dual variable.
struct Totals {
  double smooth = 0, variation = 0;
  double primal_gap = 0, dual_gap = 0;  // Together, the duality gap.

  void operator+=(const Totals& more) {
    smooth += more.smooth, variation += more.variation;
    primal_gap += more.primal_gap, dual_gap += more.dual_gap;
  }
};

struct Extent {
  Index begin, end;

  Index size() const { return end - begin; }
  bool holds(Index place) const { return begin <= place && place < end; }
  Extent widened(Index margin, Index limit) const {
    return {std::max<Index>(begin - margin, 0), std::min(end + margin, limit)};
  }
};

struct ImageTile {
  Index plane;
  Extent rows, columns;
};

template <class Scalar, bool kIsIsotropic, bool kHasAverages>
class Wavefront {
 public:
  Wavefront(const Denoising<Scalar>& problem, const Schedule& schedule, const ImageTile& tile)
      : problem_(problem),
        schedule_(schedule),
        tile_(tile),
        rows_(tile.rows.widened(kMargin, problem.rows)),
        columns_(tile.columns.widened(kMargin, problem.columns)),
        stride_(kPadding * (parts_of(columns_.size(), kPadding) + 1)),
        lines_(kPadding + stride_ * kLines * (kMargin + 1)) {}

  Totals run(const Iterates& from, const Iterates& to) {
    Totals totals;
    for (Index front = rows_.begin; front <= tile_.rows.end + kIterationsAStep; ++front) {
      if (rows_.holds(front)) load(front, from);
      for (Index k = 0; k < kIterationsAStep; ++k) {
        const Extent needed = tile_.rows.widened(kMargin - k, problem_.rows);
        if (needed.holds(front - k)) descend(front - k, k);
        if (needed.holds(front - k - 1)) ascend(front - k - 1, k);
      }
      const Index done = front - kIterationsAStep;
      if (rows_.holds(done)) settle(done);
      if (tile_.rows.holds(done - 1)) totals += measure(done - 1), store(done - 1, to);
    }
    return totals;
  }

 private:
  // The answer and the test each reach one pixel further. The rest keeps vectors whole.
  static constexpr Index kMargin = kIterationsAStep + 4;
  static constexpr Index kLines = kHasAverages ? 9 : 6, kPadding = 8;
  static constexpr double kTiny = std::numeric_limits<double>::min();

  // The gradient is `curvature * x + intercept`. Each line has a zero before it, and a spare place
  // after it. The dual variable is zero at the far edges, where the differences are.
  struct Row {
    double *curvature, *intercept, *ahead, *x, *down, *across, *mean_x, *mean_down, *mean_across;
  };

  // A row outside the margin is all zeros.
  Row row(Index i) {
    double* first = lines_.data() + kPadding;
    first += stride_ * kLines * (rows_.holds(i) ? i % kMargin : kMargin);
    const auto line = [&](Index number) { return first + stride_ * number; };
    const Index mean = kHasAverages ? 6 : 3;
    return {line(0), line(1),    line(2),        line(3),       line(4),
            line(5), line(mean), line(mean + 1), line(mean + 2)};
  }

  Index place(Index i, Index j) const {
    return (tile_.plane * problem_.rows + i) * problem_.columns + j;
  }

  // The row from which differences down are taken. At the far edge that is the row itself.
  Row below(Index i) { return row(std::min(i + 1, rows_.end - 1)); }

  void load(Index i, const Iterates& from) {
    const Row r = row(i);
    const Index at = place(i, columns_.begin), width = columns_.size();
    const Scalar *curvature = problem_.curvature + at, *centre = problem_.centre + at;
    const Scalar* slope = problem_.slope + at;
    for_each(width, [=](Index j) {
      r.curvature[j] = curvature[j];
      r.intercept[j] = slope[j] - r.curvature[j] * centre[j];
    });
    const auto copy = [&](const Iterate& iterate, double* x, double* down, double* across) {
      std::copy_n(iterate.x->data() + at, width, x);
      std::copy_n(iterate.down->data() + at, width, down);
      std::copy_n(iterate.across->data() + at, width, across);
      across[width - 1] = 0;
      if (i + 1 == rows_.end) std::fill_n(down, width, 0);
    };
    copy(from.last, r.x, r.down, r.across);
    if constexpr (kHasAverages) copy(from.mean, r.mean_x, r.mean_down, r.mean_across);
  }

  void store(Index i, const Iterates& to) {
    const Row r = row(i);
    const auto copy = [&](const double* line, const Shared& image) {
      std::copy_n(line + (tile_.columns.begin - columns_.begin), tile_.columns.size(),
                  image->data() + place(i, tile_.columns.begin));
    };
    copy(r.ahead, to.answer);
    copy(r.x, to.last.x), copy(r.down, to.last.down), copy(r.across, to.last.across);
    if constexpr (kHasAverages) {
      copy(r.mean_x, to.mean.x), copy(r.mean_down, to.mean.down);
      copy(r.mean_across, to.mean.across);
    }
  }

  // The adjoint of the differences, at place `j` of a row.
  static double pull(const double* above, const double* down, const double* across, Index j) {
    return (above[j] - down[j]) + (across[j - 1] - across[j]);
  }

  static double towards(double mean, double value, double share) {
    return kHasAverages ? mean + share * (value - mean) : value;
  }

  void descend(Index i, Index k) {
    const Row r = row(i);
    const double* above = row(i - 1).down;
    const double share = schedule_.share(k), coupled = schedule_.coupled(k);
    const double extrapolation = schedule_.extrapolation(k);
    const Interval bounds = problem_.bounds;
    for_each(columns_.size(), [=](Index j) {
      const double old = r.x[j], mean = r.mean_x[j];
      const double gradient = r.curvature[j] * towards(mean, old, share) + r.intercept[j];
      const double slope = gradient + pull(above, r.down, r.across, j);
      const double x = bounds.clip(old - slope / (share * r.curvature[j] + coupled));
      r.x[j] = x, r.ahead[j] = x + extrapolation * (x - old);
      if constexpr (kHasAverages) r.mean_x[j] = towards(mean, x, share);
    });
    r.ahead[columns_.size()] = r.ahead[columns_.size() - 1];
  }

  void ascend(Index i, Index k) {
    const Row r = row(i);
    const double* next = below(i).ahead;
    const double share = schedule_.share(k), step = schedule_.dual_step(k), lam = problem_.lam;
    const double least = larger(lam, std::sqrt(kTiny));  // A shorter length would underflow.
    for_each(columns_.size(), [=](Index j) {
      double down = r.down[j] + step * (next[j] - r.ahead[j]);
      double across = r.across[j] + step * (r.ahead[j + 1] - r.ahead[j]);
      if constexpr (kIsIsotropic) {
        const double factor = lam / larger(least, std::sqrt(square(down) + square(across)));
        down *= factor, across *= factor;
      } else {
        down = Interval{-lam, lam}.clip(down), across = Interval{-lam, lam}.clip(across);
      }
      r.down[j] = down, r.across[j] = across;
      if constexpr (kHasAverages) {
        r.mean_down[j] = towards(r.mean_down[j], down, share);
        r.mean_across[j] = towards(r.mean_across[j], across, share);
      }
    });
  }

  // Puts the answer in the place of `ahead`, rounded as the user will get it.
  void settle(Index i) {
    const Row r = row(i);
    const double* above = row(i - 1).mean_down;
    const double coupled = schedule_.coupled(kIterationsAStep);
    const Interval bounds = problem_.bounds;
    for_each(columns_.size(), [=](Index j) {
      const double gradient = r.curvature[j] * r.mean_x[j] + r.intercept[j];
      const double slope = gradient + pull(above, r.mean_down, r.mean_across, j);
      r.ahead[j] =
          static_cast<Scalar>(bounds.clip(r.mean_x[j] - slope / (r.curvature[j] + coupled)));
    });
    r.ahead[columns_.size()] = r.ahead[columns_.size() - 1];
  }

  Totals measure(Index i) {
    const Row r = row(i);
    const double *above = row(i - 1).mean_down, *next = below(i).ahead;
    const Index at = place(i, columns_.begin);
    const Scalar *centre = problem_.centre + at, *slope = problem_.slope + at;
    const double lam = problem_.lam, lower = problem_.range.lower, upper = problem_.range.upper;
    const Index begin = tile_.columns.begin - columns_.begin, end = begin + tile_.columns.size();
    double smooth = 0, variation = 0, primal_gap = 0, dual_gap = 0;
#pragma omp simd reduction(+ : smooth, variation, primal_gap, dual_gap)
    for (Index j = begin; j < end; ++j) {
      const double x = r.ahead[j], a = r.curvature[j], d = x - centre[j];
      smooth += (slope[j] + a * d / 2) * d;

      const double down = next[j] - x, across = r.ahead[j + 1] - x;
      const double charge = lam * (kIsIsotropic ? std::sqrt(square(down) + square(across))
                                                : std::abs(down) + std::abs(across));
      variation += charge;
      primal_gap += charge - (r.mean_down[j] * down + r.mean_across[j] * across);

      // The Lagrangian is least after this move.
      const double rate = slope[j] + a * d + pull(above, r.mean_down, r.mean_across, j);
      const double move =
          smaller(larger(upper - x, 0), larger(smaller(lower - x, 0), -rate / larger(a, kTiny)));
      dual_gap -= (rate + a * move / 2) * move;
    }
    return {smooth, variation, primal_gap, dual_gap};
  }

  const Denoising<Scalar>& problem_;
  const Schedule& schedule_;
  ImageTile tile_;
  Extent rows_, columns_;  // With the margin.
  Index stride_;
  Vector lines_;  // A ring of `kMargin` rows, and one of zeros.
};

}  // namespace jaxprox
