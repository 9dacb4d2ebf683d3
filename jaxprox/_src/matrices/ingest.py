"""Copies a NumPy or SciPy matrix into the form that solves use, and measures its columns.

The compiled engine does both in one call. NumPy and SciPy stand in if it is absent.
"""

from typing import NamedTuple

import numpy as np
import scipy.sparse
from numpy.typing import DTypeLike

from jaxprox._src.matrices.base import HostMatrix, aligned
from jaxprox._src.matrices.dense import Dense
from jaxprox._src.matrices.sparse import Sparse
from jaxprox._src.native import host_call, library
from jaxprox._src.support import tuning
from jaxprox._src.support.numerics import round_up

_RUN_LENGTHS = (1, 2, 4, 8)
_MOST_PADDING = 1.2
_MOST_BANDS = 8
_NATIVE_DENSE_FRACTION = 0.25  # The native engine gains from zeros that XLA cannot.
_INVALID = "A is not a valid sparse matrix"


class Measured(NamedTuple):
    """A matrix, with the weighted mean square and, if wanted, mean of each column."""

    matrix: Dense | Sparse
    squares: np.ndarray
    means: np.ndarray


def ingest(A: HostMatrix, dtype: np.dtype, weights: np.ndarray, with_means: bool) -> Measured:
    """The matrix shares no memory with `A`."""
    moments = aligned(A.shape[1:], dtype), np.empty(A.shape[1] * with_means, dtype)
    weights = np.ascontiguousarray(weights, dtype)
    if isinstance(A, np.ndarray):
        return _from_numpy(A, dtype, weights, moments)
    size = A.shape[0] * A.shape[1]
    fraction = A.nnz / size if size * dtype.itemsize <= tuning.DENSE_BYTES else 0
    suits_xla = fraction >= tuning.current().dense_fraction
    if suits_xla and (fraction >= _NATIVE_DENSE_FRACTION or not library.is_available()):
        A, by_columns = _checked(A, dtype), is_tall(A.shape)
        source = A.T if by_columns else A
        matrix = Dense(source.toarray(out=aligned(source.shape, dtype)), by_columns)
        return _from_numpy(matrix.to_host(), dtype, weights, moments, matrix)
    if library.is_available():
        runs = _to_runs_natively(A, dtype, weights, moments)
        return Measured(Dense.deferred(runs, is_tall(A.shape)) if suits_xla else runs, *moments)
    A = _checked(A, dtype).tocsc(copy=True)
    A.sum_duplicates()
    length, count = _longest_runs([count_runs(A, length) for length in _RUN_LENGTHS])
    return _measured_in_numpy(to_runs(A, length, count), weights, with_means)


def is_tall(shape: tuple[int, ...]) -> bool:
    return shape[0] >= tuning.current().tall_ratio * shape[1]


def to_dense(A: np.ndarray, dtype: np.dtype) -> Dense:
    by_columns = is_tall(A.shape)
    source = A.T if by_columns else A
    array = aligned(source.shape, dtype)
    # A transposing copy goes in strips that stay in the cache.
    strip = source.shape[1] if source.flags.c_contiguous else 256
    for start in range(0, source.shape[1], strip):
        array[:, start : start + strip] = source[:, start : start + strip]
    return Dense(array, by_columns)


def count_runs(A: scipy.sparse.csc_array, length: int) -> int:
    return int((-(-np.diff(A.indptr) // length)).sum())


def to_runs(A: scipy.sparse.csc_array, length: int, least_capacity: int) -> Sparse:
    """Cuts the columns of a CSC matrix without duplicates into runs of this length."""
    counts, capacity = np.diff(A.indptr), _capacity(least_capacity)
    runs = -(-counts // length)
    starts = np.concatenate([[0], np.cumsum(runs)]).astype(np.int32)
    places = np.arange(A.nnz) + np.repeat(starts[:-1] * np.int64(length) - A.indptr[:-1], counts)
    values, rows = aligned((capacity, length), A.dtype), aligned((capacity, length), np.int32)
    for padded, entries in ((values, A.data), (rows, A.indices)):
        padded.fill(0)
        padded.reshape(-1)[places] = entries
    runs[-1] += capacity - starts[-1]
    columns = np.repeat(np.arange(A.shape[1], dtype=np.int32), runs)
    return Sparse(values, rows, columns, starts, int(A.shape[0]))


def _checked(A: scipy.sparse.sparray, dtype: np.dtype) -> scipy.sparse.sparray:
    """`A` in this dtype, fit for SciPy's conversions, which trust its indices."""
    if A.format in ("csr", "csc"):
        starts, places, limit = A.indptr, A.indices[: A.nnz], A.shape[A.format == "csr"]
        if starts[0] != 0 or starts[-1] > places.size or (starts[1:] < starts[:-1]).any():
            raise ValueError(f"{_INVALID}: indptr is out of order or of range")
        if places.size and not 0 <= places.min() <= places.max() < limit:
            raise ValueError(f"{_INVALID}: an index is out of range")
    # A change of dtype sums the duplicates of its operand in place.
    return A if A.dtype == dtype else A.copy().astype(dtype)


def _longest_runs(counts: list[int]) -> tuple[int, int]:
    """The longest runs that need little padding, and their number, given that for each length."""
    pairs = zip(_RUN_LENGTHS, counts, strict=True)
    return max(pair for pair in pairs if pair[0] * pair[1] <= _MOST_PADDING * counts[0])


def _capacity(runs: int) -> int:
    capacity = round_up(runs, least_unit=256)
    if capacity >= 2**31:
        raise ValueError(f"A has too many entries: they fill {runs:,} runs, and the limit is 2^31")
    return capacity


def _measured_in_numpy(matrix: Dense | Sparse, weights: np.ndarray, with_means: bool) -> Measured:
    means = matrix.host_column_means(weights) if with_means else weights[:0]
    return Measured(matrix, matrix.host_column_squares(weights), means)


def _from_numpy(
    A: np.ndarray,
    dtype: np.dtype,
    weights: np.ndarray,
    moments: tuple[np.ndarray, np.ndarray],
    copy: Dense | None = None,
) -> Measured:
    squares, means = moments
    if not library.is_available():
        return _measured_in_numpy(copy or to_dense(A, dtype), weights, means.size > 0)
    if copy is None and not (A.dtype == dtype and A.flags.forc and A.flags.aligned):
        copy = to_dense(A, dtype)
        A = copy.to_host()
    by_columns = is_tall(A.shape)
    matrix = copy or Dense(aligned(A.T.shape if by_columns else A.shape, dtype), by_columns)
    from_columns = A.flags.f_contiguous and (by_columns or not A.flags.c_contiguous)
    settings = dict(rows=A.shape[0], columns=A.shape[1], is_double=dtype == np.float64)
    settings.update(from_columns=from_columns, to_columns=by_columns)
    inputs = dict(source=A.T if from_columns else A, weights=weights)
    outputs = dict(target=np.asarray(matrix.array), squares=squares, means=means)
    host_call.perform("copy_dense", settings, inputs, outputs, A.size)
    return Measured(matrix, *moments)


def _readable(array: np.ndarray, dtype: DTypeLike) -> np.ndarray:
    array = np.ascontiguousarray(array, dtype)
    return array if array.flags.aligned else array.copy()


def _to_runs_natively(
    A: scipy.sparse.sparray,
    dtype: np.dtype,
    weights: np.ndarray,
    moments: tuple[np.ndarray, np.ndarray],
) -> Sparse:
    if A.format not in ("csr", "csc"):
        A = _checked(A, dtype).tocsc()
    is_wide = np.int32 != A.indptr.dtype or np.int32 != A.indices.dtype
    kind = np.int64 if is_wide else np.int32
    inputs = dict(indptr=_readable(A.indptr, kind), indices=_readable(A.indices, kind))
    # Threads share the lines in bands, each of which needs a count for every column.
    bands = min(max(A.indices.size // (2**16 + 4 * A.shape[1]), 1), _MOST_BANDS)
    settings = dict(rows=A.shape[0], columns=A.shape[1], by_columns=A.format == "csc")
    settings.update(is_wide=is_wide, bands=bands)

    def perform(task: str, **outputs: np.ndarray) -> None:
        try:
            host_call.perform(task, settings, inputs, outputs, A.indices.size)
        except ValueError as error:
            raise ValueError(f"{_INVALID}: {error}") from None

    counts = np.empty((bands, A.shape[1]), np.uint32)
    is_canonical, num_runs = np.empty((), bool), np.empty(len(_RUN_LENGTHS), np.int64)
    perform("count_entries", counts=counts, is_canonical=is_canonical, num_runs=num_runs)
    if not is_canonical:
        A = type(A)((A.data.astype(dtype), A.indices.copy(), A.indptr.copy()), A.shape)
        A.sum_duplicates()
        return _to_runs_natively(A, dtype, weights, moments)
    length, count = _longest_runs(num_runs.tolist())
    shape = _capacity(count), length
    values, rows = aligned(shape, dtype), aligned(shape, np.int32)
    columns, starts = aligned(shape[:1], np.int32), aligned((A.shape[1] + 1,), np.int32)
    settings.update(is_double=dtype == np.float64, run_length=length)
    inputs.update(entries=_readable(A.data, dtype), counts=counts, weights=weights)
    runs = dict(values=values, places=rows, owners=columns, starts=starts)
    perform("fill_runs", **runs, squares=moments[0], means=moments[1])
    return Sparse(values, rows, columns, starts, int(A.shape[0]))
