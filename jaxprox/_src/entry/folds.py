"""Turns each way of giving folds into counts of the rows to train and to test on."""

from collections.abc import Iterable
from typing import Protocol, runtime_checkable

import numpy as np
from numpy.typing import ArrayLike

from jaxprox._src.data.data import Data
from jaxprox._src.support import checks

Rows = ArrayLike | slice
Pairs = Iterable[tuple[Rows, Rows]]
Splits = list[tuple[np.ndarray, np.ndarray]]


@runtime_checkable
class Splitter(Protocol):
    """As scikit-learn's `KFold`."""

    def split(self, X: np.ndarray, y: np.ndarray, groups: np.ndarray | None) -> Pairs: ...


Folds = int | ArrayLike | Splitter | Pairs


def row_counts(folds: Folds, groups: ArrayLike | None, seed: int, data: Data) -> Splits:
    """`as_counts`, for any way of giving folds."""
    return as_counts(row_numbers("folds", _pairs(folds, groups, seed, data), data.num_rows), data)


def as_counts(pairs: Splits, data: Data) -> Splits:
    """For each fold of `row_numbers`, how often each row is trained on and tested on."""

    def counts(rows: np.ndarray) -> np.ndarray:
        return np.bincount(rows, minlength=data.matrix.shape[0]).astype(np.float32)

    return [(counts(train), counts(test)) for train, test in pairs]


def row_numbers(name: str, pairs: Pairs, num_rows: int) -> Splits:
    """The rows that each `(train, test)` pair picks as a NumPy index, counted from zero."""

    def picked(fold: int, rows: Rows) -> np.ndarray:
        try:
            numbers = np.arange(num_rows)[_as_index(rows)]
        except (IndexError, ValueError) as error:
            raise ValueError(f"{name} does not index the rows in fold {fold}: {error}") from None
        if not numbers.size:
            raise ValueError(f"{name}: fold {fold} leaves no weight to train on or to test on")
        return numbers

    folds = []
    for fold, pair in enumerate(pairs):
        try:
            train, test = pair
        except (TypeError, ValueError):
            raise ValueError(f"{name}: fold {fold} is not a pair (train, test)") from None
        folds.append((picked(fold, train), picked(fold, test)))
    if not folds:
        raise ValueError(f"{name} is empty; a generator gives its folds only once")
    return folds


def _as_index(rows: Rows) -> np.ndarray | slice:
    if isinstance(rows, slice):
        return rows
    index = np.asarray(rows)
    if isinstance(rows, tuple) and index.shape[:-1] == (1,):  # As `np.nonzero` returns.
        index = index[0]
    if index.ndim != 1:
        raise IndexError(f"expected a vector of indices or a mask, not the shape {index.shape}")
    return index if index.size else slice(0)  # An empty list would be refused for its dtype.


def _pairs(folds: Folds, groups: ArrayLike | None, seed: int, data: Data) -> Pairs:
    num_rows = data.num_rows
    labels = None if groups is None else _one_a_row("groups", groups, num_rows)
    if isinstance(folds, Splitter) and not np.isscalar(folds):  # A string has `split` too.
        return folds.split(np.empty((num_rows, 0)), np.asarray(data.targets)[:num_rows], labels)
    if np.isscalar(folds) or not np.iterable(folds):
        return _at_random(checks.as_count("folds", folds, least=2), labels, seed, num_rows)
    if groups is not None:
        raise ValueError(
            "groups needs folds to be a number or a splitter, not the folds themselves"
        )
    if hasattr(folds, "shape"):
        folds = np.asarray(folds)
        if folds.ndim < 3 and folds.dtype != object:
            return _by_label(_one_a_row("folds", folds, num_rows))
    entries: list = list(folds)
    if entries and (np.isscalar(entries[0]) or not np.iterable(entries[0])):
        return _by_label(_one_a_row("folds", entries, num_rows))
    return entries


def _at_random(count: int, groups: np.ndarray | None, seed: int, num_rows: int) -> Pairs:
    """Deals out the groups. Without any, each row is its own."""
    member = np.arange(num_rows) if groups is None else np.unique(groups, return_inverse=True)[1]
    num_groups = member.max() + 1
    if count > num_groups:
        units = "rows" if groups is None else "groups"
        raise ValueError(f"folds is {count}, but A has only {num_groups} {units}")
    return _by_label(np.random.default_rng(seed).permutation(num_groups)[member] % count)


def _one_a_row(name: str, labels: ArrayLike, num_rows: int) -> np.ndarray:
    labels = np.asarray(labels)
    if labels.shape != (num_rows,):
        raise ValueError(f"{name} has shape {labels.shape}, but A has {num_rows} rows")
    if np.any(labels != labels):
        raise ValueError(f"{name} must be free of NaN")
    return labels


def _by_label(labels: np.ndarray) -> Pairs:
    return [(labels != name, labels == name) for name in np.unique(labels)]
