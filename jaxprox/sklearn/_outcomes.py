"""Survival outcomes, checked and numbered so that one sort orders them by stratum and time."""

import numpy as np
from numpy.typing import ArrayLike

from jaxprox._src.data.risk_sets import number_strata
from jaxprox._src.support import checks
from jaxprox._src.support.checks import Rule
from jaxprox._src.support.misreads import as_plain, as_plain_numbers
from jaxprox.sklearn._rows import check_weights, one_a_row

_FORM = (
    "y must be a structured array or a DataFrame of a boolean event and a time, such as "
    "np.rec.fromarrays([event == 1, time]), or a vector of times that all end in an event"
)


def _as_field(column: ArrayLike) -> np.ndarray:
    """Events are labels, and so may be categories. Times may not."""
    array = as_plain("y", column)
    return array if array.dtype == bool else as_plain_numbers("y", column)


def _events_and_times(y: ArrayLike | None) -> tuple[np.ndarray, np.ndarray]:
    if y is None:
        raise ValueError("CoxNet requires y to be passed, but the target y is None")
    names = y.columns if hasattr(y, "columns") else as_plain("y", y).dtype.names
    columns = [y] if names is None else [y[name] for name in names]  # type: ignore[index]
    fields = [_as_field(column) for column in columns]
    if len(fields) == 1 and fields[0].ndim == 1:
        fields.append(np.ones(len(fields[0]), bool))
    # Only its type tells the event from the time, since libraries differ on their order.
    fields.sort(key=lambda values: values.dtype != bool)
    if [values.dtype == bool for values in fields] != [True, False]:
        raise ValueError(_FORM)
    return fields[0], np.asarray(checks.as_array("y", fields[1]), np.float64)


class Outcomes:
    """Who was at risk when, and who had an event.

    Attributes:
        labels: The distinct strata, or None if none were given.
        strata: Each row's place among those.
        times: The distinct times of the rows that have weight.
    """

    def __init__(
        self,
        num_rows: int,
        y: ArrayLike,
        sample_weight: ArrayLike | None,
        start: ArrayLike | None,
        strata: ArrayLike | None,
    ) -> None:
        self.event, self.time = (one_a_row("y", part, num_rows) for part in _events_and_times(y))
        checks.finite("y", self.time).enforce()
        self.weights = check_weights(sample_weight, num_rows, self.time.dtype)
        if not (self.event & (self.weights > 0)).any():
            raise ValueError("y must hold at least one event whose sample_weight is not zero")
        self.start: np.ndarray | None = None
        if start is not None:
            self.start = one_a_row("start", checks.as_array("start", start), num_rows)
            message = "start must be below the time in y"
            Rule(message, self.start < self.time, lambda is_below: is_below.all()).enforce()
        self.labels: np.ndarray | None = None
        self.strata: np.ndarray = np.zeros(num_rows, int)
        if strata is not None:
            self.labels, places = number_strata(strata)
            self.strata = one_a_row("strata", places, num_rows)
        self.times = np.unique(self.time[self.weights > 0])

    def moments(self, when: np.ndarray | float) -> np.ndarray:
        """For each row, a number that rises with its stratum and with each of `times` reached."""
        return moment(self.strata, np.searchsorted(self.times, when, "right"), len(self.times))


def moment(
    stratum: np.ndarray | int, times_reached: np.ndarray | int, num_times: int
) -> np.ndarray:
    return np.asarray(stratum, np.int64) * (num_times + 1) + times_reached
