// `PrimalDual` on a denoising problem, with the restarts and the balance of `steps/balance.py`.
// The curvature is known exactly, so no step can diverge, and the residuals are a duality gap.
#pragma once

#include "steps/wavefront.h"
#include "support/team.h"

namespace jaxprox {

template <class Scalar>
class PrimalDual {
 public:
  // An answer with its dual variable. `primal` and `dual` are the parts of its gap, over its size.
  struct Measured {
    Iterate point;
    double value = kNaN, gap = kInfinity, primal = kInfinity, dual = kInfinity, step_size = kNaN;

    double error() const { return std::isnan(primal + dual) ? kInfinity : primal + dual; }
  };

  PrimalDual(const Denoising<Scalar>& problem, const Iterate& start, Shelf& shelf, const Team& team)
      : problem_(problem),
        shelf_(shelf),
        team_(team),
        tiles_(tiles_of(problem)),
        schedule_{0, problem.typical_curvature / kSquaredNorm, kSquaredNorm,
                  problem.is_strongly_convex ? 1.0 : 0.0, problem.is_strongly_convex},
        current_{start} {}

  const Measured& current() const { return current_; }

  void step() {
    if (is_over_) restart();
    previous_x_ = current_.point.x;
    const double last_error = current_.error();
    current_ = measured(iterate());

    const double error = current_.error();
    if (++epoch_steps_ == 1) first_error_ = error;
    const auto steps = static_cast<double>(epoch_steps_);
    const bool is_long = steps >= kLongestShare * static_cast<double>(++num_steps_);
    const bool has_turned = error < kNecessary * first_error_ && error > last_error;
    is_over_ = schedule_.is_opening ? epoch_steps_ >= kOpeningSteps
                                    : error < kSufficient * first_error_ || has_turned || is_long;
  }

 private:
  static constexpr double kSquaredNorm = Denoising<Scalar>::kSquaredNorm;
  static constexpr double kRounding = std::numeric_limits<Scalar>::epsilon();
  static constexpr Index kOpeningSteps = 12, kLast = kIterationsAStep - 1;
  static constexpr double kSufficient = 0.2, kNecessary = 0.4, kLongestShare = 0.3;
  static constexpr double kTrust = 0.7, kMostChange = 100, kIdleChange = 4;
  static constexpr double kLeastShare = 0.3, kKeptGrowth = 0.3, kLag = 3;
  // The ring of a tile this wide fits a core's own cache.
  static constexpr Index kMostColumns = 384, kMostRows = 512;

  // The squares of a move between two images, plain and weighted by the curvature.
  struct Move {
    double squares, bend;
  };

  static std::vector<ImageTile> tiles_of(const Denoising<Scalar>& problem) {
    const auto cut = [](Index count, Index most) {
      const Index piece = 4 * parts_of(count, 4 * parts_of(count, most));
      std::vector<Extent> pieces;
      for (Index i = 0; i < count; i += piece) pieces.push_back({i, std::min(i + piece, count)});
      return pieces;
    };
    std::vector<ImageTile> tiles;
    for (Index plane = 0; plane < problem.planes; ++plane) {
      for (const Extent rows : cut(problem.rows, kMostRows)) {
        for (const Extent columns : cut(problem.columns, kMostColumns))
          tiles.push_back({plane, rows, columns});
      }
    }
    return tiles;
  }

  Iterate blank() { return {shelf_.take(), shelf_.take(), shelf_.take()}; }

  Totals iterate() {
    schedule_.done = kIterationsAStep * epoch_steps_;
    const Iterate last = blank();
    const Iterates next{last, schedule_.is_opening ? last : blank(), shelf_.take()};
    const auto sweep = problem_.is_isotropic ? sweeper<true>() : sweeper<false>();
    std::vector<Totals> parts(tiles_.size());
    const auto work = static_cast<double>(16 * kIterationsAStep * problem_.size());
    team_.run(length(tiles_), work, [&](Index i) { parts[i] = (this->*sweep)(tiles_[i], next); });
    iterates_ = next;
    Totals totals;
    for (const Totals& part : parts) totals += part;
    return totals;
  }

  template <bool kIsIsotropic, bool kHasAverages>
  Totals sweep(const ImageTile& tile, const Iterates& next) const {
    return Wavefront<Scalar, kIsIsotropic, kHasAverages>(problem_, schedule_, tile)
        .run(iterates_, next);
  }

  template <bool kIsIsotropic>
  auto sweeper() const {
    return schedule_.is_opening ? &PrimalDual::sweep<kIsIsotropic, false>
                                : &PrimalDual::sweep<kIsIsotropic, true>;
  }

  Measured measured(const Totals& totals) const {
    const double smooth = problem_.offset + totals.smooth, value = smooth + totals.variation;
    const double magnitude = std::abs(smooth) + totals.variation;
    // What the offset may owe to rounding is no part of the objective's size.
    const double doubt = 4 * kRounding * std::abs(problem_.offset);
    const double size = larger(larger(std::abs(value), 0.01 * magnitude) - doubt, 0);
    const auto relative = [&](double gap) { return gap == 0 ? 0 : std::abs(gap) / size; };
    return {{iterates_.answer, iterates_.mean.down, iterates_.mean.across},
            value,
            totals.primal_gap + totals.dual_gap,
            relative(totals.primal_gap),
            relative(totals.dual_gap),
            1 / (problem_.typical_curvature + schedule_.coupled(kIterationsAStep))};
  }

  void restart() {
    if (num_steps_ > 0) rebalance();
    epoch_start_ = current_.point, epoch_steps_ = 0;
    iterates_ = {epoch_start_, epoch_start_, epoch_start_.x};
  }

  void rebalance() {
    const Iterate& now = current_.point;
    const std::array<std::array<Shared, 2>, 4> ends{{{epoch_start_.x, now.x},
                                                     {epoch_start_.down, now.down},
                                                     {epoch_start_.across, now.across},
                                                     {previous_x_, now.x}}};
    std::array<Move, 4> moves{};
    team_.run(length(ends), 8.0 * static_cast<double>(problem_.size()),
              [&](Index i) { moves[i] = move(*ends[i][0], *ends[i][1]); });
    const double weight = balanced(moves[0], moves[1].squares + moves[2].squares);
    const double convexity = divide(moves[3].bend, weight * kSquaredNorm * moves[3].squares);
    schedule_ = {0, weight, kSquaredNorm, convexity < kInfinity ? convexity : 0, false};
  }

  Move move(const Vector& from, const Vector& to) const {
    const auto squared = [&](Index i) { return square(to[i] - from[i]); };
    return {sum(length(to), squared),
            sum(length(to), [&](Index i) { return problem_.curvature[i] * squared(i); })};
  }

  // Moves the weight towards the ratio of the epoch's dual and primal moves.
  double balanced(const Move& primal, double dual_squares) const {
    const double weight = schedule_.weight, growth = schedule_.growth(kLast);
    const double squares = kSquaredNorm * primal.squares;
    double lag = current_.primal / current_.dual;
    if (!(lag > 0 && current_.dual < kInfinity)) lag = 1;
    const double nudge = std::sqrt(smaller(kLag * lag, 1)) *
                         std::pow(Interval{1, kMostChange}.clip(lag / kLag), 0.15);
    const double ratio = std::sqrt(dual_squares / (squares * growth)) / weight;
    double change = Interval{1 / kMostChange, kMostChange}.clip(std::pow(ratio * nudge, kTrust));
    if (!(squares > 0 && dual_squares > 0) || std::isnan(change)) {
      const double idle = squares > 0 ? 1 / kIdleChange : dual_squares > 0 ? kIdleChange : 1;
      change = larger(idle * smaller(nudge, 1), 1 / kIdleChange);
    }
    if (schedule_.is_opening) change = growth * kKeptGrowth;
    // Below this, the dual steps would shrink and the primal ones gain nothing.
    const double least = kLeastShare * schedule_.share(kLast) * divide(primal.bend, squares);
    return Interval{1e-150, 1e150}.clip(larger(smaller(least, weight), weight * change));
  }

  const Denoising<Scalar>& problem_;
  Shelf& shelf_;
  const Team& team_;
  std::vector<ImageTile> tiles_;
  Schedule schedule_;
  Measured current_;
  Iterates iterates_;
  Iterate epoch_start_;
  Shared previous_x_;
  Index num_steps_ = 0, epoch_steps_ = 0;
  double first_error_ = kInfinity;
  bool is_over_ = true;
};

}  // namespace jaxprox
