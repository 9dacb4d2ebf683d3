// The running sums in Cox's partial likelihood.
#pragma once

#include "problem/risk_sets.h"

namespace jaxprox {

// For each event, the sum of `weights * exp(z)` over those at risk, as a linear map of factors on
// the members. Each sum is relative to `exp(level)`, the largest so far, so none overflows.
class RiskSums {
 public:
  RiskSums(const RiskSets& sets, const Vector& prediction, const Vector& offsets)
      : sets_(sets), z_(unset_vector(sets.num_members())), levels_(sets.num_times(), -kInfinity) {
    const Index times = sets.num_times();
    for (Index m = 0; m < length(z_); ++m) {
      z_[m] = prediction[sets.rows[m]] + (offsets.empty() ? 0 : offsets[sets.rows[m]]);
      levels_[sets.joins[m]] = larger(levels_[sets.joins[m]], z_[m]);
    }
    decays_.assign(times, -kInfinity);
    for (Index k = 1; k < times; ++k) {
      if (sets.carries_on[k] == 0) continue;
      levels_[k] = larger(levels_[k - 1], levels_[k]), decays_[k] = levels_[k - 1] - levels_[k];
    }
    risks_ = tabulate(length(z_), [&](Index m) { return z_[m] - levels_[sets.joins[m]]; });
    leaving_ = tabulate(length(sets.leavers),
                        [&](Index l) { return z_[sets.leavers[l]] - levels_[sets.leaves[l]]; });
    for (Vector* exponents : {&decays_, &risks_, &leaving_}) exponentiate(*exponents);
    for_each(length(z_), [&](Index m) { risks_[m] *= sets.weights[m]; });
    for_each(length(leaving_), [&](Index l) { leaving_[l] *= sets.weights[sets.leavers[l]]; });
    totals = apply([](Index) { return 1.0; });
    if (leaving_.empty()) return;
    // Those who have left take digits with them.
    const Vector gross = accumulated(sets.by_time(length(z_), [&](Index m) { return risks_[m]; }));
    rounding =
        tabulate(sets.num_events, [&](Index e) { return 8 * kEpsilon * gross[sets.joins[e]]; });
    for_each(sets.num_events, [&](Index e) { totals[e] = larger(rounding[e], totals[e]); });
  }

  // How far the level of an event's sum lies above its own prediction.
  double lead(Index event) const { return levels_[sets_.joins[event]] - z_[event]; }

  template <class Factor>
  Vector apply(Factor factor) const {
    const RiskSets& sets = sets_;
    Vector sums = sets.by_time(sets.num_events, [&](Index e) { return risks_[e] * factor(e); });
    const Vector tied = sets.has_shared_ties ? sums : Vector();
    for (Index m = sets.num_events; m < length(z_); ++m)
      sums[sets.joins[m]] += risks_[m] * factor(m);
    for (Index l = 0; l < length(leaving_); ++l)
      sums[sets.leaves[l]] -= leaving_[l] * factor(sets.leavers[l]);
    sums = accumulated(std::move(sums));
    if (sets.num_events == sets.num_times()) return sums;
    return tabulate(sets.num_events, [&](Index e) {
      return sums[sets.joins[e]] - (tied.empty() ? 0 : sets.tie_shares[e] * tied[sets.joins[e]]);
    });
  }

  // The transpose of `apply`.
  Vector spread(const Vector& by_event) const {
    const RiskSets& sets = sets_;
    const Index events = sets.num_events;
    Vector hazards = events == sets.num_times()
                         ? by_event
                         : sets.by_time(events, [&](Index e) { return by_event[e]; });
    for (Index k = length(hazards) - 1; k > 0; --k) hazards[k - 1] += decays_[k] * hazards[k];
    Vector result =
        tabulate(length(z_), [&](Index m) { return risks_[m] * hazards[sets.joins[m]]; });
    if (sets.has_shared_ties) {
      const Vector gone =
          sets.by_time(events, [&](Index e) { return sets.tie_shares[e] * by_event[e]; });
      for_each(events, [&](Index e) { result[e] -= risks_[e] * gone[sets.joins[e]]; });
    }
    for (Index l = 0; l < length(leaving_); ++l)
      result[sets.leavers[l]] -= leaving_[l] * hazards[sets.leaves[l]];
    return result;
  }

  Vector totals;    // For factors of 1.
  Vector rounding;  // Theirs. Empty if no member enters late.

 private:
  __attribute__((flatten)) static void exponentiate(Vector& entries) {
    for_each(length(entries), [at = entries.data()](Index i) { at[i] = exponential(at[i]); });
  }

  Vector accumulated(Vector sums) const {
    for (Index k = 1; k < length(sums); ++k) sums[k] += decays_[k] * sums[k - 1];
    return sums;
  }

  const RiskSets& sets_;
  Vector z_, levels_, decays_, risks_, leaving_;
};

}  // namespace jaxprox
