// Who is at risk at each event, with the rows in the order in which running sums meet them.
#pragma once

#include <cstdint>
#include <stdexcept>

#include "problem/loss.h"

namespace jaxprox {

using Numbers = std::vector<std::int32_t>;

// A *time* is one at which an event with weight happens. Times run through one stratum after
// another, each from its last to its first. A *member* is a row with weight that is at risk at
// some, and the events come first among them.
struct RiskSets {
  // `given` holds `places`, `joins`, `opens` and perhaps `leaves`, as in `data/risk_sets.py`.
  RiskSets(const Numbers& given, const Vector& events, const Vector& row_weights, bool is_efron) {
    const std::vector<Row> sorted = sorted_rows(given, events, row_weights);
    const auto [next, limits] = number_times(&given[2 * sorted.size()], sorted);
    rows.reserve(sorted.size()), ends.reserve(sorted.size()), joins.reserve(sorted.size()),
        weights.reserve(sorted.size());
    for (const bool wants_events : {true, false}) {
      for (const Row& row : sorted) {
        const Index first = next[row.joins], end = std::min(next[row.leaves], limits[row.joins]);
        if (row.is_event != wants_events || !(row.weight > 0) || (first >= end && !row.is_event))
          continue;
        ends.push_back(static_cast<std::int32_t>(std::max(end, first + 1)));
        has_late_entry |= end < limits[row.joins];
        rows.push_back(row.number), joins.push_back(static_cast<std::int32_t>(first)),
            weights.push_back(row.weight);
      }
      if (wants_events) num_events = num_members();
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
  Vector carries_on;  // For each time: 0 if it is the first of its stratum, else 1.
  // For each member: its row, the first time that it is at risk at, and the one after the last.
  Numbers rows, joins, ends;
  Vector weights;  // For each member.
  // For each event: the weight of its term, and the share of the tied events that it leaves out.
  Vector term_weights, tie_shares;
  bool has_shared_ties = false, has_late_entry = false;

 private:
  struct Row {
    double weight;
    std::int32_t number, joins, leaves;
    bool is_event;
  };

  // One scattered write a row, after which every pass is in order.
  static std::vector<Row> sorted_rows(const Numbers& given, const Vector& events,
                                      const Vector& weights) {
    const Index count = length(events);
    const bool has_starts = length(given) == 4 * count;
    const auto is_wild = [&](Index i) {
      return given[i] < 0 || given[i] > count - (i < 2 * count ? 1 : 0);
    };
    if ((!has_starts && length(given) != 3 * count) || any(length(given), is_wild)) {
      throw std::invalid_argument("the risk sets do not fit the rows");
    }
    std::vector<Row> sorted(count);
    for (Index i = 0; i < count; ++i) {
      const auto leaves = static_cast<std::int32_t>(has_starts ? given[3 * count + i] : count);
      sorted[given[i]] = {weights[i], static_cast<std::int32_t>(i), given[count + i], leaves,
                          weights[i] > 0 && events[i] > 0};
    }
    return sorted;
  }

  // For each of the given numbers: the first time from it on, and the end of its stratum's times.
  std::pair<Indices, Indices> number_times(const std::int32_t* opens,
                                           const std::vector<Row>& sorted) {
    const Index count = length(sorted);
    Mask has_event(count);
    for (const Row& row : sorted) has_event[row.joins] |= row.is_event ? 1 : 0;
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
