"""The arguments that have one entry a row, checked under the names that an estimator gives them."""

from typing import NamedTuple, Self, TypeVar

import numpy as np
import scipy.sparse
from numpy.typing import ArrayLike

from jaxprox._src.matrices.base import HostMatrix
from jaxprox._src.support import checks, misreads
from jaxprox._src.support.numerics import round_up

_Given = TypeVar("_Given")


class Rows(NamedTuple):
    """The data of one fit."""

    X: HostMatrix
    y: np.ndarray
    weights: np.ndarray
    offset: np.ndarray | None

    def padded(self) -> Self:
        """Adds rows without weight, so that folds of like size share the JAX engine's code."""
        X, y, weights, offset = self
        extra = round_up(len(y), least_unit=32) - len(y)
        if not extra:
            return self

        def longer(array: np.ndarray) -> np.ndarray:
            return np.concatenate([array, np.repeat(array[-1:], extra, axis=0)])

        if scipy.sparse.issparse(X):
            X = X.copy()
            X.resize(len(y) + extra, X.shape[1])
        else:
            X = np.pad(X, ((0, extra), (0, 0)))
        offset = None if offset is None else longer(offset)
        return type(self)(X, longer(y), np.pad(weights, (0, extra)), offset)


def screened(name: str, value: _Given) -> _Given | np.ndarray:
    """Refuses what scikit-learn would misread as numbers. A DataFrame keeps its names."""
    if scipy.sparse.issparse(value):
        return misreads.as_plain_sparse(name, value)
    if hasattr(value, "dtypes") and hasattr(value, "columns"):
        misreads.refuse_coded_columns(name, value)
        return value
    array = misreads.as_plain_numbers(name, value)
    return array if misreads.is_unusual(value) else value


def one_a_row(name: str, value: ArrayLike, num_rows: int, outputs: int = 1) -> np.ndarray:
    """A vector, or else a matrix with a column for each of several outputs."""
    array = np.asarray(value)
    if array.shape in ((num_rows,), (num_rows, 1)):
        return array.reshape(num_rows)
    if array.shape != (num_rows, outputs):
        also = f" and the model has {outputs} outputs" if outputs > 1 else ""
        raise ValueError(f"{name} has shape {array.shape}, but X has {num_rows} rows{also}")
    return array


def check_offset(offset: ArrayLike | None, X: HostMatrix, outputs: int = 1) -> np.ndarray | None:
    if offset is None:
        return None
    offset = one_a_row("offset", checks.as_array("offset", offset), X.shape[0], outputs)
    checks.finite("offset", offset).enforce()
    return offset


def check_weights(sample_weight: ArrayLike | None, num_rows: int, dtype: np.dtype) -> np.ndarray:
    weights = np.asarray(
        1.0 if sample_weight is None else screened("sample_weight", sample_weight), dtype
    )
    if weights.shape not in ((), (num_rows,)):
        raise ValueError(f"sample_weight has shape {weights.shape}, but X has {num_rows} rows")
    checks.nonnegative("sample_weight", weights).enforce()
    if not weights.any():
        raise ValueError("sample_weight must not be all zero")
    return np.broadcast_to(weights, num_rows)


def given(offset: ArrayLike | None) -> dict[str, ArrayLike]:
    """The keyword, only if there is an offset: a user's loss or `predict` need not take one."""
    return {} if offset is None else {"offset": offset}
