"""Finds a row that sums up other rows of a table, which would otherwise pass for data.

Captions come in every language, or not at all, so the numbers decide. An honest row can equal a
sum by chance, as in 1, 2, 3. So each match is weighed by how unlikely that chance is.
"""

import re
from collections.abc import Callable, Iterator, Mapping, Sequence
from typing import NamedTuple

import numpy as np

CAPTION = re.compile(
    r"(?P<mean>All|Overall|[Mm]ean|[Aa]verage):?|(?i:.*\b(sub-?)?(totals?|sum)\b.*)"
)

_LEAST_ODDS = 40  # For the first row or the last. Elsewhere, times the number of rows.
_CAPTION_ODDS = 60  # Shared among the rows that have a caption.
_DOMINATED_DISCOUNT = 5
# These bound the work. The suspects are the ends, the largest rows, and those with captions.
_MOST_COLUMNS, _LONGEST_RUN = 16, 10_000
_FEWEST_SUSPECTS, _SUSPECTS_TIMES_ROWS = 8, 5000


class _Terms(NamedTuple):
    """Sets of rows that a suspect may be the sum of: one row a set, and one column a column."""

    total: np.ndarray
    mass: np.ndarray
    largest: np.ndarray
    smallest: np.ndarray
    nonzeros: np.ndarray

    @classmethod
    def of(cls, rows: np.ndarray, fold: Callable[[np.ufunc, np.ndarray], np.ndarray]) -> "_Terms":
        sizes = abs(rows)
        return cls(
            total=fold(np.add, rows),
            mass=fold(np.add, sizes),
            largest=fold(np.maximum, sizes),
            smallest=fold(np.minimum, np.where(rows, sizes, np.inf)),
            nonzeros=fold(np.add, np.sign(sizes)),
        )


def find_summary(columns: Sequence[np.ndarray], captions: Mapping[int, str]) -> int | None:
    """The index of such a row. `captions` holds the cells that match `CAPTION`, by their rows."""
    chosen = np.linspace(len(columns) - 1, 0, min(len(columns), _MOST_COLUMNS)).round()
    matrix = np.array([columns[int(index)] for index in chosen]).T
    if len(matrix) < 3:
        return None
    ends = 0, len(matrix) - 1
    # A margin of means cannot be told from the centre of a design by its numbers.
    means = [index for index, text in captions.items() if _is_of_means(text)]
    if len(means) == 1 and means[0] in ends and _is_amid_others(matrix, means[0]):
        return means[0]
    with np.errstate(all="ignore"):
        units = np.array([_unit(column) for column in matrix.T])
        sizes = abs(matrix)
        largest = np.argsort(-np.nansum(sizes / sizes.max(axis=0), axis=1)).tolist()
        most = max(_FEWEST_SUSPECTS, _SUSPECTS_TIMES_ROWS // len(matrix))
        for index in sorted({*ends, *largest[:most], *list(captions)[:most]}):
            odds = max(_odds_of_sets(matrix, index, units))
            odds *= max(_CAPTION_ODDS / len(captions), 1) if index in captions else 1
            if odds > _LEAST_ODDS * (1 if index in ends else len(matrix)):
                return index
    return None


def _is_of_means(caption: str) -> bool:
    found = CAPTION.fullmatch(caption)
    return bool(found and found["mean"])


def _is_amid_others(matrix: np.ndarray, index: int) -> bool:
    others, row = matrix[1:] if index == 0 else matrix[:-1], matrix[index]
    return bool(((others.min(axis=0) <= row) & (row <= others.max(axis=0))).all())


def _unit(values: np.ndarray) -> float:
    """The largest decimal of which all are multiples, as far as float64 can tell."""
    values = values[:: len(values) // 1000 + 1]
    finest = 1e-12 * abs(values).max()
    for place in 10.0 ** -np.arange(16):
        multiples = values / place
        if place > finest and np.allclose(multiples, multiples.round(), rtol=1e-14, atol=0):
            return float(place * np.gcd.reduce(multiples.round().astype(np.int64)))
    return float(finest)


def _odds_of_sets(matrix: np.ndarray, index: int, units: np.ndarray) -> Iterator[float]:
    """That the row sums all the others, a run of rows just above it, or a run just below."""
    row = matrix[index]
    others = _Terms.of(np.delete(matrix, index, 0), lambda f, x: f.reduce(x, keepdims=True))
    yield _odds(row, others, units)[0]
    for side in (matrix[:index][::-1], matrix[index + 1 :]):
        runs = _Terms.of(side[:_LONGEST_RUN], lambda f, x: f.accumulate(x))
        # Of many runs, one is the likelier to match by chance.
        yield np.max(_odds(row, runs, units) / np.arange(1, len(runs.total) + 1), initial=0)


def _odds(row: np.ndarray, terms: _Terms, units: np.ndarray) -> np.ndarray:
    """For each set, how much likelier the row is as its sum than as data."""
    error, size = abs(row - terms.total), np.maximum(abs(terms.total), terms.largest)
    # Series such as 1, 2, 3 and 1, 2, 4, 8 are common, and one term is half of such a sum.
    is_dominated = terms.mass <= 2.000001 * terms.largest
    # The terms may have been rounded after they were added, and the sum may be rounded further.
    of_sum = [_last_place(value) / 2 for value in row]
    rounding = np.maximum(0.75 * units * np.sqrt(terms.nonzeros), of_sum)
    rounding = np.minimum(rounding, np.where(is_dominated, terms.smallest / 2, np.inf))
    is_match = error <= np.clip(rounding, 1e-12 * terms.mass, 0.01 * terms.mass)
    # That of a value from a heavy tail, where the density falls as the square of the size.
    chance = (units + 2 * error) * terms.largest / size**2
    chance *= np.where(is_dominated, _DOMINATED_DISCOUNT, 1)
    is_telling = (terms.nonzeros > 1) & (row != 0) & (chance < 1)
    gains = np.where(is_match, np.where(is_telling, 1 / chance, 1), 0)
    # Every column may be a sum, or only some, beside years, rates and means.
    return np.maximum(gains.prod(axis=1), ((gains + 1) / 2).prod(axis=1))


def _last_place(value: float) -> float:
    """That of the last digit that is not zero."""
    digits, exponent = np.format_float_scientific(abs(value), trim="-").split("e")
    return float(f"1e{int(exponent) - len(digits[2:])}")
