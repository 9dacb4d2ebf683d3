"""Turns the matrices that users have into the ones that solves use."""

from typing import TypeAlias

import jax
import jax.numpy as jnp
import numpy as np
import scipy.sparse
from jax.experimental import sparse as jax_sparse
from numpy.typing import ArrayLike

from jaxprox._src.matrices.base import Matrix
from jaxprox._src.matrices.complex import ComplexMatrix
from jaxprox._src.matrices.dense import Dense
from jaxprox._src.matrices.ingest import ingest, is_tall
from jaxprox._src.matrices.labels import sum_by_label
from jaxprox._src.matrices.sparse import Sparse
from jaxprox._src.staging.compilation import compiled
from jaxprox._src.support.checks import as_array, is_concrete, working_dtype
from jaxprox._src.support.complex_numbers import is_complex
from jaxprox._src.support.misreads import as_plain_sparse
from jaxprox._src.support.types import HostOrDevice

MatrixLike: TypeAlias = (
    ArrayLike | scipy.sparse.sparray | scipy.sparse.spmatrix | jax_sparse.BCOO | jax_sparse.BCSR
)
CheckedMatrix: TypeAlias = HostOrDevice | scipy.sparse.sparray | jax_sparse.BCOO


def check_matrix(
    A: MatrixLike, name: str = "A", or_complex: bool = False, least_rows: int = 1
) -> CheckedMatrix:
    """Returns `A` as a two-dimensional NumPy, JAX, SciPy or BCOO matrix."""
    if isinstance(A, jax_sparse.BCSR):
        A = A.to_bcoo()
    if isinstance(A, (scipy.sparse.sparray, scipy.sparse.spmatrix, jax_sparse.BCOO)):
        as_array(name, np.empty(0, A.dtype), or_complex)
        matrix = A if isinstance(A, jax_sparse.BCOO) else as_plain_sparse(name, A)
    else:
        matrix = as_array(name, A, or_complex)
    if matrix.ndim != 2 or matrix.shape[0] < least_rows or not matrix.shape[1]:
        raise ValueError(
            f"{name} must be a matrix with rows and columns, but has shape {matrix.shape}"
        )
    if not isinstance(matrix, (np.ndarray, jax.Array)) and max(matrix.shape) >= 2**31 - 1:
        raise ValueError(
            f"a sparse {name} must have under 2^31 rows and columns, not {matrix.shape}"
        )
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


def to_matrix(A: jax.Array | jax_sparse.BCOO, dtype: np.dtype) -> Matrix:
    """Returns a JAX matrix in the form that suits it. `ingest` takes those of the host."""
    if isinstance(A, jax_sparse.BCOO):
        return _from_traced_bcoo(jax_sparse.BCOO((A.data.astype(dtype), A.indices), shape=A.shape))
    by_columns = is_tall(A.shape) and not isinstance(A, jax.core.Tracer)
    return Dense((A.T if by_columns else A).astype(dtype), by_columns)


def to_any_matrix(A: CheckedMatrix, dtype: np.dtype) -> Matrix:
    """For a matrix of either kind, real or complex, whose columns are not to be shifted."""
    if not A.shape[0]:
        return Dense(np.zeros(A.shape, dtype))
    if isinstance(A, jax_sparse.BCOO) and is_complex(A.dtype):
        real, imag = (
            jax_sparse.BCOO((part, A.indices), shape=A.shape) for part in (A.data.real, A.data.imag)
        )
        return ComplexMatrix(to_matrix(real, dtype), to_matrix(imag, dtype))
    if not isinstance(A, jax_sparse.BCOO) and is_complex(A.dtype):
        return ComplexMatrix(to_any_matrix(A.real, dtype), to_any_matrix(A.imag, dtype))
    if isinstance(A, (jax.Array, jax_sparse.BCOO)):
        return to_matrix(A, dtype)
    return ingest(A, dtype, np.ones(A.shape[0], dtype), with_means=False).matrix


@compiled
def column_squares(matrix: Matrix, weights: HostOrDevice) -> jax.Array:
    """The diagonal of `A' diag(weights) A`. It only sets scales, so it has no derivative."""
    matrix, weights = jax.lax.stop_gradient((matrix, jnp.asarray(weights)))
    return matrix.column_squares(weights)


@compiled
def _from_traced_bcoo(A: jax_sparse.BCOO) -> Sparse:
    *places, stored = _places(A.indices, A.shape)
    # One more entry, of zero, keeps every array from being empty.
    values, rows, columns = (jnp.pad(jnp.where(stored, a, 0), (0, 1)) for a in (A.data, *places))
    order = jnp.lexsort((rows, columns))
    values, rows, columns = (a.at[order].get(unique_indices=True) for a in (values, rows, columns))
    # The first of the entries in one place takes their sum, so that the squares come out right.
    is_first = jnp.append(True, (jnp.diff(rows) != 0) | (jnp.diff(columns) != 0))
    firsts = jax.lax.cummax(jnp.where(is_first, jnp.arange(rows.size, dtype=jnp.int32), 0))
    values = sum_by_label(values, firsts, len(values))
    starts = jnp.searchsorted(columns, jnp.arange(A.shape[1] + 1, dtype=jnp.int32))
    return Sparse(values[:, None], rows[:, None], columns, starts, A.shape[0])
