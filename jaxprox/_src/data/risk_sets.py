"""Who is at risk when, in survival data: the outcome of its one sort."""

from collections.abc import Iterator
from types import ModuleType

import jax.numpy as jnp
import numpy as np
from numpy.typing import ArrayLike

from jaxprox._src.data.inputs import as_column
from jaxprox._src.support import checks
from jaxprox._src.support.checks import Checked, Rule
from jaxprox._src.support.misreads import refuse_masked
from jaxprox._src.support.naming import storable
from jaxprox._src.support.rounding import ranked
from jaxprox._src.support.types import HostOrDevice

_LABELS = "strata must hold labels of one kind, with none missing"


@storable
class RiskSets(Checked):
    """Numbers the distinct times of one stratum after another, each from its last to its first.

    A row is at risk at the times `t` with `start < t <= time`, which are a range of those numbers.
    Every array has one entry a row, so that no shape depends on the ties.

    Attributes:
        joins: For each row, the number of its own time.
        leaves: For each row, the first number at which it is no longer at risk, or the count of
            rows if there is none. None if no row enters late.
        places: For each row, its place among the rows in the order of `joins`.
        opens: For each number, whether it is the first of a stratum.
        is_sound: Whether the times kept their rules, which matters if they were traced.
    """

    def __init__(
        self, num_rows: int, time: ArrayLike, start: ArrayLike | None, strata: ArrayLike | None
    ) -> None:
        times = [as_column("time", time, num_rows)]
        times += [] if start is None else [as_column("start", start, num_rows)]
        labels = np.zeros(num_rows, np.int32) if strata is None else _numbered(strata, num_rows)
        xp: ModuleType = np if all(map(checks.is_concrete, [*times, labels])) else jnp
        may_tie = xp is jnp or (times[0].dtype.kind in "iu" and np.abs(times[0]).max() > 2**53)
        if may_tie and all(map(checks.is_concrete, times)):
            times = [*ranked([checks.on_host(column) for column in times])]
        ends, *starts = (xp.asarray(column).astype(float) for column in times)
        rules = [checks.finite("time", ends), Rule(_LABELS, labels, lambda label: label == label)]
        for begins in starts:
            rules.append(Rule("start must be below time", begins - ends, lambda lead: lead < 0))
        for rule in rules:
            rule.enforce()
        self.is_sound = xp.stack([xp.all(rule.test(rule.value)) for rule in rules]).all()[None]

        # A start comes before the equal times, at which its row is not yet at risk.
        moments, labels = xp.concatenate([*starts, ends]), xp.tile(labels, len(times))
        is_end = xp.arange(len(moments)) >= len(moments) - num_rows
        is_plain = strata is None and start is None  # One key sorts several times as fast.
        order = xp.argsort(-moments, stable=False) if is_plain else xp.lexsort((-moments, labels))
        places = _put(
            xp, xp.empty(len(order), np.int32), order, xp.arange(len(order), dtype=np.int32)
        )
        moments, labels, is_end = moments[order], labels[order], is_end[order]
        is_first = xp.arange(len(order)) == 0
        is_new = (moments != xp.roll(moments, 1)) | (labels != xp.roll(labels, 1))
        is_new = is_end & (is_new | ~xp.roll(is_end, 1) | is_first)
        counts = xp.cumsum(is_new, dtype=np.int32)
        self.joins = counts[places[-num_rows:]] - 1
        self.places = xp.cumsum(is_end, dtype=np.int32)[places[-num_rows:]] - 1
        opening = xp.where(
            (labels != xp.roll(labels, 1)) | is_first, counts - is_new.astype(np.int32), 0
        )
        self.opens = _put(xp, xp.arange(num_rows, dtype=np.int32) >= counts[-1], opening, True)
        leaves = None
        if starts:
            following = counts[places[:num_rows]]
            is_past = xp.append(self.opens, True)[following]
            leaves = xp.where(is_past, np.int32(num_rows), following)
        self.leaves = leaves

    def input_rules(self) -> Iterator[Rule]:
        yield Rule("time must be finite, and above start", self.is_sound, lambda holds: holds)


def _put(
    xp: ModuleType, array: HostOrDevice, places: HostOrDevice, values: ArrayLike
) -> HostOrDevice:
    if xp is jnp:
        return jnp.asarray(array).at[places].set(jnp.asarray(values))
    array[places] = values
    return array


def number_strata(strata: ArrayLike) -> tuple[np.ndarray, np.ndarray]:
    """The distinct labels, which may be of any kind, and each entry's place among them."""
    refuse_masked("strata", strata)
    # NumPy would turn a NaN among strings into one.
    labels = np.asarray(strata, object if isinstance(strata, (list, tuple)) else None)
    try:
        if np.all(labels == labels):
            distinct, places = np.unique(labels, return_inverse=True)
            return distinct, places.reshape(labels.shape).astype(np.int32)
    except TypeError:
        pass
    raise ValueError(_LABELS)


def _numbered(strata: ArrayLike, num_rows: int) -> HostOrDevice:
    numbers = number_strata(strata)[1] if checks.is_concrete(strata) else strata
    return as_column("strata", numbers, num_rows)
