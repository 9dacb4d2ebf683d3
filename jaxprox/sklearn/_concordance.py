"""The concordance index of Harrell, in `O(n log n)`."""

import numpy as np

from jaxprox.sklearn._outcomes import Outcomes

_TIED = 1e-8  # Risks this close count as equal, as in scikit-survival.


def concordance(outcomes: Outcomes, risk: np.ndarray) -> float:
    """The share of comparable pairs in which the first to fail has the higher risk.

    An event is comparable with each row of its stratum that is then at risk and outlives it, as
    one censored at that very time does. A pair weighs the product of its weights, and a tie in
    risk counts as half.
    """
    keys = 2 * outcomes.moments(outcomes.time) + ~outcomes.event
    is_event = outcomes.event & (outcomes.weights > 0)
    spans = keys[is_event], 2 * outcomes.moments(np.inf)[is_event] + 1
    levels, weights = np.sort(risk), outcomes.weights
    ranks = np.searchsorted(levels, risk)
    if outcomes.start is not None:  # A negative copy cancels a row until it enters.
        keys = np.r_[keys, 2 * outcomes.moments(outcomes.start) + 1]
        ranks, weights = np.r_[ranks, ranks], np.r_[weights, -weights]
    order = np.argsort(keys)
    ranks, weights = ranks[order], weights[order]
    first, stop = (np.searchsorted(keys[order], key, "right") for key in spans)
    if not _sums(np.sign(weights), first, stop).any():
        raise ValueError("y has no pair of rows to compare: no row outlives an event")
    below = np.searchsorted(levels, risk[is_event] - _TIED)
    up_to = np.searchsorted(levels, risk[is_event] + _TIED, "right")
    agreed = _sums_below(ranks, weights, first, stop, np.stack([below, up_to])).mean(axis=0)
    own = outcomes.weights[is_event]
    return float(own @ agreed / (own @ _sums(weights, first, stop)))


def _sums(values: np.ndarray, first: np.ndarray, stop: np.ndarray) -> np.ndarray:
    running = np.r_[0, np.cumsum(values)]
    return running[stop] - running[first]


def _sums_below(
    ranks: np.ndarray, weights: np.ndarray, first: np.ndarray, stop: np.ndarray, limits: np.ndarray
) -> np.ndarray:
    """For each range, the weight of its entries whose rank is below its limit.

    This is a wavelet matrix. Each pass partitions the entries by one bit of their rank, from the
    highest, and each range follows the entries that have so far matched its limit.
    """
    totals = np.zeros(limits.shape)
    for bit in reversed(range(len(ranks).bit_length())):
        is_low, goes_high = (ranks >> bit) % 2 == 0, (limits >> bit) % 2 == 1
        totals += goes_high * _sums(weights * is_low, first, stop)
        lows = np.r_[0, np.cumsum(is_low)]
        first, stop = (
            np.where(goes_high, lows[-1] + end - lows[end], lows[end]) for end in (first, stop)
        )
        ranks, weights = (np.r_[array[is_low], array[~is_low]] for array in (ranks, weights))
    return totals
