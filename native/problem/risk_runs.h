// Cuts the times at which each member is at risk into pieces that running sums need never subtract,
// as `losses/risk_runs.py` explains.
#pragma once

#include <numeric>

#include "problem/risk_sets.h"

namespace jaxprox {

// A *run* is a stretch of times, with a *cell* for each. A *piece* of a member joins a run at some
// cell, and stays to its end. The first runs are the strata. Only a member that entered late needs
// others: two that lead towards a time in its range, one from each side.
struct RiskRuns {
  explicit RiskRuns(const RiskSets& sets) : carries_on(sets.carries_on), cells(sets.joins) {
    const Index count = sets.num_times();
    if (!sets.has_late_entry) return;
    const auto stays = [&](Index m) {
      return sets.ends[m] == count || sets.carries_on[sets.ends[m]] == 0;
    };
    // For each meeting time, the length of the run that ends before it and of the one that ends at
    // it.
    Indices before(count + 1), after(count + 1);
    for (Index m = 0; m < sets.num_members(); ++m) {
      if (stays(m)) continue;
      const Index middle = meeting_time(sets.joins[m], sets.ends[m]);
      before[middle] = std::max(before[middle], middle - sets.joins[m]);
      after[middle] = std::max(after[middle], sets.ends[m] - middle);
    }
    times.resize(count);
    std::iota(times.begin(), times.end(), 0);
    for (Index middle = 0; middle <= count; ++middle) {  // Now they become where the runs end.
      before[middle] = add_run(middle - before[middle], 1, before[middle]);
      after[middle] = add_run(middle + after[middle] - 1, -1, after[middle]);
    }
    for (Index m = 0; m < sets.num_members(); ++m) {
      if (stays(m)) continue;
      const Index middle = meeting_time(sets.joins[m], sets.ends[m]);
      cells[m] = static_cast<std::int32_t>(before[middle] - (middle - sets.joins[m]));
      if (middle == sets.ends[m]) continue;
      cells.push_back(static_cast<std::int32_t>(after[middle] - (sets.ends[m] - middle)));
      seconds.push_back(static_cast<std::int32_t>(m));
    }
  }

  Vector carries_on;  // For each cell: 0 if it is the first of its run, else 1.
  Numbers times;      // For each cell. Empty if the cells are the times.
  Numbers cells;      // For each piece. Each member's first is at its own time; the seconds follow.
  Numbers seconds;    // The members that have a second piece.

 private:
  // The roundest number above `first` and at most `end`. So runs that are alike in length do not
  // overlap, and there are at most about `log2(times)` cells for each time.
  static Index meeting_time(Index first, Index end) {
    while ((end & (end - 1)) > first) end &= end - 1;
    return end;
  }

  // Returns the number of the cell after its last.
  Index add_run(Index first, Index direction, Index size) {
    if (length(times) + size > std::numeric_limits<std::int32_t>::max())
      throw std::length_error("too many rows enter late");
    for (Index k = 0; k < size; ++k) {
      times.push_back(static_cast<std::int32_t>(first + direction * k));
      carries_on.push_back(k > 0 ? 1 : 0);
    }
    return length(times);
  }
};

}  // namespace jaxprox
