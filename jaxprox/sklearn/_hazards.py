"""The baseline hazard of a Cox model, and the curves that follow from it.

All sums are of logarithms, since a column such as a year puts `exp(risk)` out of range.

Reference:
    Therneau and Grambsch, "Modeling Survival Data: Extending the Cox Model" (2000).
"""

from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from jaxprox.sklearn._outcomes import Outcomes, moment


class StepFunction:
    """A curve that is `y[i]` from the time `x[i]` until the next, and `initial` before them all."""

    def __init__(self, x: np.ndarray, y: np.ndarray, initial: float) -> None:
        self.x, self.y, self._initial = x, y, initial

    def __call__(self, time: ArrayLike) -> np.ndarray:
        time = np.asarray(time, np.float64)
        if np.isnan(time).any():
            raise ValueError("time must be free of NaN")
        reached = np.searchsorted(self.x, time, "right")
        return np.where(reached > 0, self.y[reached - 1], self._initial)[()]


class Baseline(NamedTuple):
    """The logarithm of each stratum's cumulative hazard, at the moments of its events alone."""

    moments: np.ndarray
    log_hazards: np.ndarray

    def cumulative_hazards(self, risk: np.ndarray, strata: np.ndarray, count: int) -> np.ndarray:
        """One row for each of `risk`, and one column for each of the `count` distinct times."""
        present, places = np.unique(strata, return_inverse=True)
        wanted = moment(present[:, None], np.arange(count + 1), count)
        reached = np.searchsorted(self.moments, wanted, "right")
        logs = np.where(reached > reached[:, :1], self.log_hazards[reached - 1], -np.inf)
        with np.errstate(over="ignore"):
            return np.exp(logs[places, 1:] + risk[:, None])


def fit_baseline(outcomes: Outcomes, risk: np.ndarray, is_efron: bool) -> Baseline:
    """Breslow's estimate or, for Efron's ties, that in which tied events leave by equal parts."""
    has_weight = outcomes.weights > 0
    ends = outcomes.moments(outcomes.time)[has_weight]
    begins = outcomes.moments(-np.inf if outcomes.start is None else outcomes.start)[has_weight]
    event, weights = outcomes.event[has_weight], outcomes.weights[has_weight]
    logs = np.log(weights) + risk[has_weight]
    moments, tie, sizes = np.unique(ends[event], return_inverse=True, return_counts=True)
    first, stop = (np.searchsorted(moments, edge, "right") for edge in (begins, ends))
    at_risk = _log_sums_of_ranges(logs, first, stop, len(moments))
    increments = np.bincount(tie, weights[event])
    if is_efron:
        failing = np.bincount(tie, np.exp(logs[event] - at_risk[tie]))
        tie = np.sort(tie)
        gone = (np.arange(len(tie)) - np.searchsorted(tie, tie)) / sizes[tie]
        increments = increments * np.bincount(tie, 1 / (1 - gone * failing[tie])) / sizes
    openings = np.flatnonzero(np.diff(moments // (len(outcomes.times) + 1))) + 1
    by_stratum = np.split(np.log(increments) - at_risk, openings)
    return Baseline(moments, np.concatenate([np.logaddexp.accumulate(s) for s in by_stratum]))


def _log_sums_of_ranges(
    logs: np.ndarray, first: np.ndarray, stop: np.ndarray, size: int
) -> np.ndarray:
    """For each of `size` places, the log-sum-exp of the `logs` whose range holds that place.

    Each range is split into aligned blocks, as in a segment tree. Running sums would have to
    subtract the rows that enter late, and those can swamp the rest.
    """
    totals, blocks = np.full(size, -np.inf), np.arange(size)
    while (is_open := first < stop).any():
        logs, first, stop = logs[is_open], first[is_open], stop[is_open]
        level = np.full(blocks[-1] + 1, -np.inf)
        for edge, block in ((first, first), (stop, stop - 1)):
            is_odd = edge % 2 == 1
            np.logaddexp.at(level, block[is_odd], logs[is_odd])
        totals = np.logaddexp(totals, level[blocks])
        first, stop, blocks = (first + 1) // 2, stop // 2, blocks // 2
    return totals
