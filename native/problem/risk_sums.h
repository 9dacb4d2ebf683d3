// The running sums in Cox's partial likelihood.
#pragma once

#include <utility>

#include "problem/risk_runs.h"

namespace jaxprox {

// For each event, the sum of `weights * exp(z)` over those at risk, as a linear map of factors on
// the members. Each sum is relative to `exp(level)`, the largest of its terms, so none overflows.
class RiskSums {
 public:
  RiskSums(const RiskSets& sets, const RiskRuns& runs, const Vector& prediction,
           const Vector& offsets)
      : sets_(sets),
        runs_(runs),
        z_(unset_vector(sets.num_members())),
        levels_(runs.carries_on.size(), kLowest),
        decays_(levels_.size(), -kInfinity) {
    const Index members = length(z_);
    for (Index m = 0; m < members; ++m) {
      z_[m] = prediction[sets.rows[m]] + (offsets.empty() ? 0 : offsets[sets.rows[m]]);
    }
    for_pieces(0, [&](Index p, Index m) {
      levels_[runs.cells[p]] = larger(levels_[runs.cells[p]], z_[m]);
    });
    for (Index k = 1; k < length(levels_); ++k) {
      if (runs.carries_on[k] == 0) continue;
      levels_[k] = larger(levels_[k - 1], levels_[k]), decays_[k] = levels_[k - 1] - levels_[k];
    }
    risks_ = unset_vector(length(runs.cells));
    for_pieces(0, [&](Index p, Index m) { risks_[p] = z_[m] - levels_[runs.cells[p]]; });
    if (!runs.times.empty()) level_by_time();
    for (Vector* exponents : {&decays_, &risks_, &shares_}) exponentiate(*exponents);
    for_pieces(0, [&](Index p, Index m) { risks_[p] *= sets.weights[m]; });
    totals = apply([](Index) { return 1.0; });
  }

  // How far the level of an event's sum lies above its own prediction.
  double lead(Index event) const { return levels_[sets_.joins[event]] - z_[event]; }

  template <class Factor>
  Vector apply(Factor factor) const {
    const RiskSets& sets = sets_;
    Vector sums(decays_.size());
    for (Index e = 0; e < sets.num_events; ++e) sums[runs_.cells[e]] += risks_[e] * factor(e);
    const Vector tied = sets.has_shared_ties ? to_times(sums) : Vector();
    for_pieces(sets.num_events,
               [&](Index p, Index m) { sums[runs_.cells[p]] += risks_[p] * factor(m); });
    for (Index k = 1; k < length(sums); ++k) sums[k] += decays_[k] * sums[k - 1];
    sums = to_times(std::move(sums));
    if (sets.num_events == sets.num_times()) return sums;
    return tabulate(sets.num_events, [&](Index e) {
      return sums[sets.joins[e]] - (tied.empty() ? 0 : sets.tie_shares[e] * tied[sets.joins[e]]);
    });
  }

  // The transpose of `apply`.
  Vector spread(const Vector& by_event) const {
    const RiskSets& sets = sets_;
    const Index events = sets.num_events, members = length(z_);
    Vector hazards = to_cells(events == sets.num_times()
                                  ? by_event
                                  : sets.by_time(events, [&](Index e) { return by_event[e]; }));
    for (Index k = length(hazards) - 1; k > 0; --k) hazards[k - 1] += decays_[k] * hazards[k];
    const auto of_piece = [&](Index p) { return risks_[p] * hazards[runs_.cells[p]]; };
    Vector result = tabulate(members, of_piece);
    for_pieces(members, [&](Index p, Index m) { result[m] += of_piece(p); });
    if (sets.has_shared_ties) {
      const Vector gone =
          to_cells(sets.by_time(events, [&](Index e) { return sets.tie_shares[e] * by_event[e]; }));
      for_each(events, [&](Index e) { result[e] -= risks_[e] * gone[runs_.cells[e]]; });
    }
    return result;
  }

  Vector totals;  // For factors of 1.

 private:
  static constexpr double kLowest = std::numeric_limits<double>::lowest() / 4;

  __attribute__((flatten)) static void exponentiate(Vector& entries) {
    for_each(length(entries), [at = entries.data()](Index i) { at[i] = exponential(at[i]); });
  }

  // Calls `body(piece, member)` for the pieces from `first` on.
  template <class Body>
  void for_pieces(Index first, Body body) const {
    const Index members = length(z_);
    for (Index m = first; m < members; ++m) body(m, m);
    for (Index s = 0; s < length(runs_.seconds); ++s) body(members + s, runs_.seconds[s]);
  }

  // A time's level is the highest of its cells'.
  void level_by_time() {
    const Numbers& times = runs_.times;
    const Vector by_cell = std::exchange(levels_, Vector(sets_.num_times(), kLowest));
    for (Index k = 0; k < length(times); ++k)
      levels_[times[k]] = larger(levels_[times[k]], by_cell[k]);
    shares_ = tabulate(length(times), [&](Index k) { return by_cell[k] - levels_[times[k]]; });
  }

  Vector to_times(Vector by_cell) const {
    if (shares_.empty()) return by_cell;
    Vector sums(levels_.size());
    for (Index k = 0; k < length(by_cell); ++k) sums[runs_.times[k]] += shares_[k] * by_cell[k];
    return sums;
  }

  // The transpose of `to_times`.
  Vector to_cells(Vector by_time) const {
    if (shares_.empty()) return by_time;
    return tabulate(length(shares_), [&](Index k) { return shares_[k] * by_time[runs_.times[k]]; });
  }

  const RiskSets& sets_;
  const RiskRuns& runs_;
  Vector z_, levels_, decays_, risks_;
  Vector shares_;  // For each cell, its unit over that of its time. Empty if those are the same.
};

}  // namespace jaxprox
