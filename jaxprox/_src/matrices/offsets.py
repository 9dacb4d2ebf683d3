"""Columns far from zero, such as years or timestamps, and how to bring them back.

Such a column is almost parallel to the intercept. No gradient can tell the two apart, so a solve
would stop early and a derivative would lose a direction. Subtracting one of the column's own
entries is exact, and changes only what the intercept means.
"""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import scipy.sparse

from jaxprox._src.compilation import compiled
from jaxprox._src.numerics import matmul

_FAR = 1e-3  # An offset must leave less than this share of a column's mean square.


def without_offsets(A: Any, dtype: np.dtype, weights: Any) -> tuple[Any, Any]:
    """Returns a checked matrix less an offset for each column, and the offsets. Most are zero."""
    if not isinstance(weights, np.ndarray):
        # Under `vmap`, offsets that followed the weights would give each member its own matrix.
        weights = np.full(A.shape[0], 1 / A.shape[0], dtype)
    heaviest = (np.arange(A.shape[0]) == weights.argmax()).astype(dtype)
    if isinstance(A, jax.Array):
        A = A.astype(dtype)
        offsets = _device_offsets(A, *jax.device_put((heaviest, weights)))
        return A - offsets[None], offsets
    if scipy.sparse.issparse(A):
        A = scipy.sparse.csr_array(A, copy=True).astype(dtype, copy=False)
        mostly_full = 2 * np.bincount(A.indices, minlength=A.shape[1]) > A.shape[0]
        offsets = _where_far(mostly_full * (heaviest @ A), weights @ A, weights @ A.power(2))
    elif isinstance(A, np.ndarray):
        A = A.astype(dtype, copy=False)
        offsets = _where_far(heaviest @ A, weights @ A, np.einsum("ij,ij,i->j", A, A, weights))
    else:  # A traced sparse matrix cannot gain the entries that a shift might need.
        return A, np.zeros(A.shape[1], dtype)
    return subtract(A, offsets), offsets


def subtract(A: Any, offsets: np.ndarray) -> Any:
    """Subtracts one number from each column of a NumPy or SciPy matrix."""
    if not offsets.any():
        return A
    if isinstance(A, np.ndarray):
        return A - offsets
    ones = scipy.sparse.csr_array(np.ones((A.shape[0], 1), A.dtype))
    return A - ones @ scipy.sparse.csr_array(offsets[None])


def _where_far(entries: Any, means: Any, squares: Any) -> Any:
    left = squares - 2 * entries * means + entries**2
    return entries * (left < _FAR * squares).astype(entries.dtype)


@compiled
def _device_offsets(A: Any, heaviest: Any, weights: Any) -> Any:
    A = jax.lax.stop_gradient(A)
    squares = jnp.sum(A**2 * weights[:, None], axis=0)
    return _where_far(matmul(heaviest, A), matmul(weights, A), squares)
