"""Columns far from zero, such as years or timestamps, and the shift that brings them back.

Such a column is almost parallel to the intercept. No gradient can tell the two apart, so a solve
would stop early and a derivative would lose a direction. Subtracting one of the column's own
entries is exact, and changes only what the intercept means.
"""

from typing import Literal

import jax
import jax.numpy as jnp
import numpy as np
import scipy.sparse
from jax import Array

from jaxprox._src.data.linear_model import LinearModel
from jaxprox._src.matrices.base import HostMatrix
from jaxprox._src.matrices.ingest import Measured, ingest
from jaxprox._src.staging.compilation import compiled
from jaxprox._src.support import rounding
from jaxprox._src.support.numerics import matmul
from jaxprox._src.support.types import HostOrDevice, PyTree

_FAR = 1e-3  # A shift must leave less than this share of a column's mean square.
_COARSE = 1e-4  # A column is shifted before rounding would cost this share of its spread.

Absorber = Literal["intercept", "loss"] | None
"""What takes up a constant in every prediction, if anything does."""


def to_shifted(x: PyTree, shift: HostOrDevice | None) -> PyTree:
    """The model that predicts from `A - shift` what `x` predicts from `A`."""
    return x if shift is None else LinearModel(x.coef, x.intercept + matmul(shift, x.coef))


def from_shifted(x: PyTree, shift: HostOrDevice | None) -> PyTree:
    return x if shift is None else to_shifted(x, -shift)


def shift_on_device(A: Array, weights: np.ndarray) -> tuple[Array, HostOrDevice]:
    """Returns `A - shift` and the shift, which is zero for most columns."""
    heaviest = (np.arange(A.shape[0]) == weights.argmax()).astype(A.dtype)
    shift = _shift_on_device(A, *jax.device_put((heaviest, weights)))
    return A - shift[None], shift


def ingest_shifted(
    A: HostMatrix, dtype: np.dtype, weights: np.ndarray, absorber: Absorber
) -> tuple[Measured, np.ndarray | None]:
    """`ingest` for `A - shift`, and the shift. There is none if nothing could absorb it."""
    is_rounded = rounding.is_narrowed(A.dtype, dtype)
    if not (absorber or is_rounded):
        return ingest(A, dtype, weights, with_means=False), None
    measured = _, squares, means = ingest(A, dtype, weights, with_means=True)
    far = np.flatnonzero(squares - means**2 < _FAR * squares)  # No shift leaves less than that.
    shift = np.zeros(A.shape[1], dtype)
    if is_rounded and far.size:
        early = _shift_before_rounding(A, far, weights, absorber)
        if absorber and early.any():
            A, shift = subtract(A, early), early.astype(dtype)
            measured = ingest(A, dtype, weights, with_means=True)
    if absorber and far.size:
        measured, rest = _shifted(A, measured, weights)
        shift += rest
    return measured, shift if absorber else None


def _shift_before_rounding(
    A: HostMatrix, far: np.ndarray, weights: np.ndarray, absorber: Absorber
) -> np.ndarray:
    """An entry of each far column that float32 would coarsen, and zero for the other columns."""
    columns = (
        A[:, far] if isinstance(A, np.ndarray) else scipy.sparse.csc_array(A)[:, far].toarray()
    )
    found = rounding.measure(columns, weights)
    found, entries = found._replace(columns=far[found.columns]), found.sizes
    if absorber != "loss":  # The intercept and the predictions would be as coarse as the column.
        found.require_small("A", has_columns=True)
        entries = entries.astype(np.float32)
    shift = np.zeros(A.shape[1])
    shift[found.columns] = entries * (found.errors > _COARSE * found.spreads)
    return shift


def _shifted(A: HostMatrix, measured: Measured, weights: np.ndarray) -> tuple[Measured, np.ndarray]:
    matrix, squares, means = measured
    dtype = matrix.dtype
    if isinstance(A, np.ndarray):
        copy = matrix.to_host()
        shift = np.asarray(_where_far(copy[weights.argmax()], means, squares))
        for column in np.flatnonzero(shift):
            copy[:, column] -= shift[column]
            squares[column] = np.einsum("i,i,i", *[copy[:, column]] * 2, weights, dtype=np.float64)
        return measured, shift
    A = scipy.sparse.csr_array(A, copy=True).astype(dtype, copy=False)
    mostly_full = 2 * np.bincount(A.indices, minlength=A.shape[1]) > A.shape[0]
    entries = mostly_full * A[[weights.argmax()]].toarray()[0]
    shift = np.asarray(_where_far(entries, means, squares))
    return ingest(subtract(A, shift), dtype, weights, False) if shift.any() else measured, shift


def subtract(A: HostMatrix, shift: HostOrDevice) -> HostMatrix:
    """Subtracts one number from each column."""
    if not shift.any():
        return A
    if isinstance(A, np.ndarray):
        return A - shift
    ones = scipy.sparse.csr_array(np.ones((A.shape[0], 1), A.dtype))
    return A - ones @ scipy.sparse.csr_array(shift[None])


def _where_far(entries: HostOrDevice, means: HostOrDevice, squares: HostOrDevice) -> HostOrDevice:
    left = squares - 2 * entries * means + entries**2
    return entries * (left < _FAR * squares).astype(entries.dtype)


@compiled
def _shift_on_device(A: Array, heaviest: Array, weights: Array) -> HostOrDevice:
    A = jax.lax.stop_gradient(A)
    squares = jnp.sum(A**2 * weights[:, None], axis=0)
    return _where_far(matmul(heaviest, A), matmul(weights, A), squares)
