"""What is left of wider numbers in 32 bits, where timestamps of one minute may all be equal."""

from typing import NamedTuple

import jax
import numpy as np
import scipy.sparse

_MOST_ERROR = 1e-2  # Of the spread. Its square is the accuracy of a solve in float32.
_LEVEL = 1e-3  # A column that varies by this share of its size loses next to nothing.
_SAMPLED_ROWS = 8
# A computed constant, such as a sum of shares, varies by this share of its size, or by this much.
_NOISE, _MOST_NOISE = 1e-11, 1e-3


class Rounding(NamedTuple):
    """For each column that is nearly level, what float32 does to it.

    Attributes:
        columns: The numbers of those columns.
        sizes: One entry of each.
        spreads: The standard deviations of their entries.
        errors: The standard deviations of their errors. Those of a constant count as zero.
    """

    columns: np.ndarray
    sizes: np.ndarray
    spreads: np.ndarray
    errors: np.ndarray

    def require_small(self, name: str, has_columns: bool) -> None:
        for at in np.flatnonzero(self.errors > _MOST_ERROR * self.spreads)[:1]:
            subject = f"column {self.columns[at]} of {name}" if has_columns else name
            raise ValueError(
                f"{subject} varies by only {self.spreads[at]:.2g} among numbers near "
                f"{self.sizes[at]:.3g}, which float32 would round away: subtract what they have in "
                "common first, or solve in float64, with a float64 matrix and jax_enable_x64"
            )


def is_narrowed(given: np.dtype, working: np.dtype) -> bool:
    return working == np.float32 and given.kind in "iuf" and not np.can_cast(given, working)


def measure(
    values: np.ndarray, weights: np.ndarray | None = None, less: np.ndarray | None = None
) -> Rounding:
    """For `values - less`, of which each is rounded by itself. Ordinary data is hardly read."""
    rows = np.arange(len(values)) if weights is None else np.flatnonzero(weights)
    terms = [term.reshape(len(term), -1) for term in (values, less) if term is not None]
    terms = [*np.broadcast_arrays(*terms)] if len(terms) > 1 else terms

    def difference(parts: list[np.ndarray]) -> np.ndarray:
        return np.subtract(*parts, dtype=float) if len(parts) > 1 else parts[0].astype(float)

    def deviations(entries: np.ndarray) -> np.ndarray:
        shares = None if weights is None else weights[rows]
        centred = entries - entries[0]  # This is exact, unlike a mean.
        centred -= np.average(centred, 0, shares)
        return np.sqrt(np.average(centred**2, 0, shares))

    with np.errstate(over="ignore", invalid="ignore"):  # The rules report these.
        samples = [term[_some_of(rows)] for term in terms]
        sizes = samples[0][0].astype(float)
        level = np.flatnonzero(np.ptp(difference(samples), axis=0) < _LEVEL * abs(sizes))
        if not level.size:
            return Rounding(level, *[sizes[:0]] * 3)
        parts, sizes = [term[np.ix_(rows, level)] for term in terms], sizes[level]
        exact, rounded = difference(parts), difference([p.astype(np.float32) for p in parts])
        spreads = deviations(exact)
        varies = spreads > np.minimum(_NOISE * abs(sizes), _MOST_NOISE)
        return Rounding(level, sizes, spreads, np.where(varies, deviations(exact - rounded), 0))


def require_variation(
    name: str,
    values: np.ndarray,
    dtype: np.dtype,
    weights: np.ndarray,
    less: np.ndarray | None = None,
) -> None:
    """Refuses data with a column whose variation this dtype would erase."""
    if any(term is not None and is_narrowed(term.dtype, dtype) for term in (values, less)):
        measure(values, weights, less).require_small(name, values.ndim > 1)


def require_operand(name: str, values: object) -> None:
    """Refuses a NumPy or SciPy array whose variation JAX's setting would erase.

    Its use is unknown, and a level edge of an image does no harm. So errors count only beside the
    column that varies most.
    """
    if not isinstance(values, (np.ndarray, scipy.sparse.sparray, scipy.sparse.spmatrix)):
        return
    if not is_narrowed(values.dtype, jax.dtypes.canonicalize_dtype(float)):
        return
    array = values if isinstance(values, np.ndarray) else _full_columns(values)
    if array.size > 1 and (found := measure(array)).errors.any():
        with np.errstate(over="ignore", invalid="ignore"):
            most = np.fmax(_some_of(array).std(axis=0).max(), found.spreads.max())
        found._replace(errors=found.errors * found.spreads / most).require_small(name, False)


def require_range(name: str, values: np.ndarray) -> None:
    """Refuses integers that JAX would wrap around."""
    dtype = jax.dtypes.canonicalize_dtype(values.dtype)
    if (
        values.dtype.kind in "iu"
        and dtype != values.dtype
        and (values.astype(dtype) != values).any()
    ):
        raise ValueError(
            f"{name} holds integers beyond {dtype}, which float32 would round too: subtract what "
            "they have in common first, or set jax_enable_x64"
        )


def ranked(columns: list[np.ndarray]) -> list[np.ndarray]:
    """Small numbers in the same order, among which rounding makes no ties, or NaN if not finite."""
    values = np.stack(columns)
    ranks = np.unique(values, return_inverse=True)[1].reshape(values.shape)
    return list(np.where(np.isfinite(values), ranks, np.nan))


def _full_columns(matrix: scipy.sparse.sparray) -> np.ndarray:
    """No other can be level."""
    matrix = scipy.sparse.csc_array(matrix)
    return matrix[:, np.diff(matrix.indptr) >= matrix.shape[0]].toarray()


def _some_of(rows: np.ndarray) -> np.ndarray:
    return rows[:: -(-len(rows) // _SAMPLED_ROWS)]
