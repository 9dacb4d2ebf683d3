"""Turns the matrices that users have into the ones that solves use."""

import math
from typing import TypeAlias

import chex
import jax
import jax.numpy as jnp
import numpy as np
import scipy.sparse
from jax.experimental import sparse as jax_sparse
from numpy.typing import ArrayLike

from jaxprox._src.matrices.base import Matrix
from jaxprox._src.matrices.dense import Dense
from jaxprox._src.matrices.sparse import Sparse
from jaxprox._src.support import platform
from jaxprox._src.support.checks import as_array, is_concrete, working_dtype
from jaxprox._src.support.compilation import compiled
from jaxprox._src.support.numerics import round_up
from jaxprox._src.support.types import HostOrDevice

MatrixLike: TypeAlias = (
    ArrayLike | scipy.sparse.sparray | scipy.sparse.spmatrix | jax_sparse.BCOO | jax_sparse.BCSR
)
CheckedMatrix: TypeAlias = HostOrDevice | scipy.sparse.sparray | jax_sparse.BCOO

_ALIGNMENT = 64  # Bytes. XLA adopts a host buffer aligned like this, and copies any other.
_RUN_LENGTHS = (8, 4, 2, 1)
_MOST_PADDING = 1.5


def check_matrix(A: MatrixLike) -> CheckedMatrix:
    """Returns `A` as a real two-dimensional NumPy, JAX, SciPy or BCOO matrix."""
    if isinstance(A, jax_sparse.BCSR):
        A = A.to_bcoo()
    if isinstance(A, (scipy.sparse.sparray, scipy.sparse.spmatrix, jax_sparse.BCOO)):
        as_array("A", np.empty(0, A.dtype))
        matrix = A
    else:
        matrix = as_array("A", A)
    if matrix.ndim != 2 or 0 in matrix.shape:
        raise ValueError(f"A must be a matrix with rows and columns, but has shape {matrix.shape}")
    return _plain_bcoo(matrix) if isinstance(matrix, jax_sparse.BCOO) else matrix


def _plain_bcoo(A: jax_sparse.BCOO) -> jax_sparse.BCOO | scipy.sparse.coo_array:
    """Without batch or dense axes, and in SciPy's form unless it is traced."""
    A = A.update_layout(n_batch=0, n_dense=0) if A.n_sparse < 2 else A
    if not (is_concrete(A.data) and is_concrete(A.indices)):
        return A
    values, indices = jax.device_get((A.data, A.indices))
    rows, columns, stored = _places(indices, A.shape)
    if jnp.issubdtype(values.dtype, jnp.floating):  # SciPy has no floats of 16 bits.
        values = values.astype(working_dtype(values.dtype), copy=False)
    return scipy.sparse.coo_array((values[stored], (rows[stored], columns[stored])), A.shape)


def _places(indices: HostOrDevice, shape: tuple[int, ...]) -> tuple[HostOrDevice, ...]:
    """The row and column of each entry of a BCOO, and whether it counts.

    As in `todense`, a negative index counts from the end, and one out of range is padding.
    """
    if indices.dtype.itemsize < 4:  # It might not hold the shape.
        indices = indices.astype(np.int32)
    sizes = np.array([shape], indices.dtype)
    indices = indices + sizes * (indices < 0).astype(indices.dtype)
    stored = ((indices >= 0) & (indices < sizes)).all(axis=1)
    rows, columns = indices.astype(np.int32).T
    return rows, columns, stored


def device_of(A: MatrixLike) -> jax.Device | None:
    """The one device that a sparse JAX matrix is committed to, if any."""
    if not isinstance(A, (jax_sparse.BCOO, jax_sparse.BCSR)) or not is_concrete(A.data):
        return None
    if not isinstance(A.data, jax.Array) or not A.data.committed or len(A.data.devices()) > 1:
        return None
    return next(iter(A.data.devices()))


def to_matrix(
    A: CheckedMatrix, dtype: np.dtype, weights: HostOrDevice
) -> tuple[Matrix, HostOrDevice]:
    """Returns the matrix in the form that suits it, and the diagonal of `A' diag(weights) A`."""
    matrix: Dense | Sparse
    if isinstance(A, jax_sparse.BCOO):
        matrix = _from_traced_bcoo(
            jax_sparse.BCOO((A.data.astype(dtype), A.indices), shape=A.shape)
        )
    elif isinstance(A, jax.Array):
        by_columns = _is_tall(A) and not isinstance(A, jax.core.Tracer)
        matrix = Dense((A.T if by_columns else A).astype(dtype), by_columns)
    else:
        matrix = _from_scipy(A, dtype) if scipy.sparse.issparse(A) else to_dense(A, dtype)
        if isinstance(weights, np.ndarray):
            return matrix, matrix.host_column_squares(weights)
    return matrix, column_squares(matrix, weights)


@compiled
def column_squares(matrix: Matrix, weights: HostOrDevice) -> jax.Array:
    """The diagonal of `A' diag(weights) A`. It only sets scales, so it has no derivative."""
    matrix, weights = jax.lax.stop_gradient((matrix, jnp.asarray(weights)))
    return matrix.column_squares(weights)


def _is_tall(A: CheckedMatrix) -> bool:
    return A.shape[0] >= platform.tuning().tall_ratio * A.shape[1]


def _aligned(shape: tuple[int, ...], dtype: chex.ArrayDType) -> np.ndarray:
    size = math.prod(shape) * np.dtype(dtype).itemsize
    buffer = np.empty(size + _ALIGNMENT, np.uint8)
    start = -buffer.__array_interface__["data"][0] % _ALIGNMENT
    return buffer[start : start + size].view(dtype).reshape(shape)


def to_dense(A: np.ndarray, dtype: np.dtype) -> Dense:
    by_columns = _is_tall(A)
    source = A.T if by_columns else A
    array = _aligned(source.shape, dtype)
    # A transposing copy goes in strips that stay in the cache.
    strip = source.shape[1] if source.flags.c_contiguous else 256
    for start in range(0, source.shape[1], strip):
        array[:, start : start + strip] = source[:, start : start + strip]
    return Dense(array, by_columns)


def _from_scipy(A: scipy.sparse.sparray, dtype: np.dtype) -> Dense | Sparse:
    size = A.shape[0] * A.shape[1]
    A = A.astype(dtype, copy=False) if A.dtype == dtype else A.copy().astype(dtype)
    fits = size * dtype.itemsize <= platform.DENSE_BYTES
    if fits and A.nnz >= platform.tuning().dense_fraction * size:
        by_columns = _is_tall(A)
        source = A.T if by_columns else A
        return Dense(source.toarray(out=_aligned(source.shape, dtype)), by_columns)
    A = A.tocsc(copy=True)
    A.sum_duplicates()
    length = next(n for n in _RUN_LENGTHS if count_runs(A, n) * n <= _MOST_PADDING * A.nnz)
    return to_runs(A, length, count_runs(A, length))


def count_runs(A: scipy.sparse.csc_array, length: int) -> int:
    return int((-(-np.diff(A.indptr) // length)).sum())


def to_runs(A: scipy.sparse.csc_array, length: int, least_capacity: int) -> Sparse:
    """Cuts the columns of a CSC matrix without duplicates into runs of this length."""
    counts, dtype = np.diff(A.indptr), A.dtype
    runs = -(-counts // length)
    starts = np.concatenate([[0], np.cumsum(runs)]).astype(np.int32)
    capacity = round_up(least_capacity, least_unit=256)
    places = np.arange(A.nnz) + np.repeat(starts[:-1] * np.int64(length) - A.indptr[:-1], counts)
    values, rows = _aligned((capacity, length), dtype), _aligned((capacity, length), np.int32)
    for padded, entries in ((values, A.data), (rows, A.indices)):
        padded.fill(0)
        padded.reshape(-1)[places] = entries
    runs[-1] += capacity - starts[-1]
    columns = np.repeat(np.arange(A.shape[1], dtype=np.int32), runs)
    return Sparse(values, rows, columns, starts, int(A.shape[0]))


@compiled
def _from_traced_bcoo(A: jax_sparse.BCOO) -> Sparse:
    *places, stored = _places(A.indices, A.shape)
    # One more entry, of zero, keeps every array from being empty.
    values, rows, columns = (jnp.pad(jnp.where(stored, a, 0), (0, 1)) for a in (A.data, *places))
    order = jnp.lexsort((rows, columns))
    values, rows, columns = values[order], rows[order], columns[order]
    # The first of the entries in one place takes their sum, so that the squares come out right.
    is_first = jnp.append(True, (jnp.diff(rows) != 0) | (jnp.diff(columns) != 0))
    firsts = jax.lax.cummax(jnp.where(is_first, jnp.arange(rows.size, dtype=jnp.int32), 0))
    values = jnp.zeros_like(values).at[firsts].add(values)
    starts = jnp.searchsorted(columns, jnp.arange(A.shape[1] + 1, dtype=jnp.int32))
    return Sparse(values[:, None], rows[:, None], columns, starts, A.shape[0])
