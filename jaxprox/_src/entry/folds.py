"""Folds, in any form that users give them, as counts of rows."""

from collections.abc import Iterable

import numpy as np
from numpy.typing import ArrayLike

from jaxprox._src.support import checks

Folds = int | ArrayLike | Iterable[tuple[ArrayLike, ArrayLike]]


def row_counts(
    folds: Folds, seed: int, num_rows: int, padded_rows: int
) -> list[tuple[np.ndarray, np.ndarray]]:
    """For each fold, how often each row is trained on and tested on."""

    def counts(chosen: ArrayLike) -> np.ndarray:
        try:
            rows = np.arange(num_rows)[np.asarray(chosen)]
        except IndexError as error:
            raise ValueError(f"folds does not index the rows of A: {error}") from None
        return np.bincount(rows, minlength=padded_rows).astype(np.float32)

    return [(counts(train), counts(test)) for train, test in _splits(folds, seed, num_rows)]


def _splits(folds: Folds, seed: int, num_rows: int) -> list[tuple[ArrayLike, ArrayLike]]:
    if np.isscalar(folds) or not isinstance(folds, Iterable):
        count = checks.as_count("folds", folds, least=2)
        if count > num_rows:
            raise ValueError(f"folds is {count}, but A has only {num_rows} rows")
        return _by_label(np.random.default_rng(seed).permutation(num_rows) % count, num_rows)
    if hasattr(folds, "shape"):
        return _by_label(np.asarray(folds), num_rows)
    entries: list = list(folds)
    if entries and isinstance(entries[0], (tuple, list)):
        return entries
    return _by_label(np.asarray(entries), num_rows)


def _by_label(labels: np.ndarray, num_rows: int) -> list[tuple[ArrayLike, ArrayLike]]:
    if labels.shape != (num_rows,):
        raise ValueError(f"folds has shape {labels.shape}, but A has {num_rows} rows")
    return [(labels != name, labels == name) for name in np.unique(labels)]
