// Who is at risk at each event, with the rows in the order in which running sums meet them.
#pragma once

#include <numeric>
#include <stdexcept>

#include "problem/loss.h"

namespace jaxprox {

// A *time* is one at which an event with weight happens. Times run through one stratum after
// another, each from its last to its first. A *member* is a row with weight that is at risk at
// some, and the events come first among them.
struct RiskSets {
  // `given` holds `joins`, `opens` and perhaps `leaves`, as `data/risk_sets.py` has them.
  RiskSets(const Indices& given, const Vector& events, const Vector& row_weights, bool is_efron) {
    const Index count = length(events);
    const bool has_late_entry = length(given) == 3 * count;
    if ((!has_late_entry && length(given) != 2 * count) || any(length(given), [&](Index i) {
          return given[i] < 0 || given[i] > count - (i < count ? 1 : 0);
        })) {
      throw std::invalid_argument("the risk sets do not fit the rows");
    }
    const auto is_event = [&](Index i) { return events[i] * row_weights[i] > 0; };
    const auto [next, ends] = number_times(given.data() + count, count, [&](Mask& has_event) {
      for (Index i = 0; i < count; ++i) has_event[given[i]] |= is_event(i) ? 1 : 0;
    });
    const auto first_time = [&, &next = next](Index i) { return next[given[i]]; };
    const auto end_time = [&, &next = next, &ends = ends](Index i) {
      return has_late_entry ? std::min(next[given[2 * count + i]], ends[given[i]]) : ends[given[i]];
    };
    // A counting sort: the events by their times, and then the censored rows by theirs.
    const Index times = num_times();
    const auto key = [&](Index i) {
      if (!(row_weights[i] > 0) || first_time(i) >= end_time(i)) return 2 * times;
      return first_time(i) + (is_event(i) ? 0 : times);
    };
    Indices starts(2 * times + 2);
    for (Index i = 0; i < count; ++i) ++starts[key(i) + 1];
    std::partial_sum(starts.begin(), starts.end(), starts.begin());
    num_events = starts[times];
    const Index num_members = starts[2 * times];
    rows.resize(count);
    for (Index i = 0; i < count; ++i) rows[starts[key(i)]++] = i;
    rows.resize(num_members);
    for (Index member = 0; member < num_members; ++member) {
      const Index i = rows[member];
      joins.push_back(first_time(i)), weights.push_back(row_weights[i]);
      if (end_time(i) < ends[given[i]]) leavers.push_back(member), leaves.push_back(end_time(i));
    }
    share_ties(is_efron);
  }

  Index num_times() const { return length(carries_on); }
  Index num_members() const { return length(rows); }

  // For each time, the sum over the first `count` members that join at it.
  template <class Term>
  Vector by_time(Index count, Term term) const {
    Vector sums(num_times());
    for (Index member = 0; member < count; ++member) sums[joins[member]] += term(member);
    return sums;
  }

  Index num_events = 0;
  Vector carries_on;        // For each time: 0 if it is the first of its stratum, else 1.
  Indices rows, joins;      // For each member: its row, and the first time that it is at risk at.
  Vector weights;           // For each member.
  Indices leavers, leaves;  // The members that entered late, and the first time without each.
  // For each event: the weight of its term, and the share of the tied events that it leaves out.
  Vector term_weights, tie_shares;
  bool has_shared_ties = false;

 private:
  // For each of the given numbers: the first time from it on, and the end of its stratum's times.
  template <class Mark>
  std::pair<Indices, Indices> number_times(const Index* opens, Index count, Mark mark) {
    Mask has_event(count);
    mark(has_event);
    Indices next(count + 1), ends(count);
    bool is_new = true;
    for (Index k = 0; k < count; ++k) {
      next[k] = num_times(), is_new |= opens[k] != 0;
      if (has_event[k] != 0) carries_on.push_back(is_new ? 0 : 1), is_new = false;
    }
    next[count] = num_times();
    for (Index k = count - 1; k >= 0; --k)
      ends[k] = k + 1 == count || opens[k + 1] != 0 ? next[k + 1] : ends[k + 1];
    return {std::move(next), std::move(ends)};
  }

  // Of `d` tied events, each has their mean weight, and the `k`th sees `k / d` of them gone.
  void share_ties(bool is_efron) {
    term_weights.assign(weights.begin(), weights.begin() + num_events);
    tie_shares.resize(num_events);
    if (!is_efron) return;
    const Vector counts = by_time(num_events, [](Index) { return 1.0; });
    const Vector totals = by_time(num_events, [&](Index e) { return weights[e]; });
    for (Index e = 0, rank = 0; e < num_events; ++e) {
      rank = e > 0 && joins[e] == joins[e - 1] ? rank + 1 : 0;
      term_weights[e] = totals[joins[e]] / counts[joins[e]];
      tie_shares[e] = static_cast<double>(rank) / counts[joins[e]];
      has_shared_ties |= rank > 0;
    }
  }
};

}  // namespace jaxprox
