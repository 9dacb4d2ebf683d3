"""The weighted means and standard deviations of columns, dense or sparse."""

import numpy as np
import scipy.sparse

from jaxprox._src.matrices.base import HostMatrix

# A column that was computed, such as a sum of shares, may be off by many last places in float64.
_LEAST_RELATIVE_SPREAD = 1e-13


def column_moments(X: HostMatrix, weights: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The means and the standard deviations. Where a column varies only by rounding, that is 0."""
    shares = weights / weights.sum(dtype=np.float64)
    with np.errstate(over="ignore", invalid="ignore"):
        means = X.T @ shares
        centred = _centred_sparse if scipy.sparse.issparse(X) else _centred_dense
        errors, squares = centred(X, shares, means)
    if not np.isfinite(squares).all():
        raise ValueError("X must be free of entries whose squares overflow")
    # The rounding of the mean would otherwise pass for variance.
    deviations = np.sqrt(np.maximum(squares - errors**2, 0))
    noise = max(4 * float(np.finfo(X.dtype).eps), _LEAST_RELATIVE_SPREAD) * np.abs(means)
    return means, np.where(deviations > noise, deviations, 0)


def _centred_dense(
    X: np.ndarray, shares: np.ndarray, means: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """The mean of `X - means`, and that of its square."""
    centred = X - means
    return shares @ centred, np.einsum("i,ij,ij->j", shares, centred, centred)


def _centred_sparse(
    X: scipy.sparse.sparray, shares: np.ndarray, means: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """As `_centred_dense`, from the stored entries and the weight of the others."""
    X = X.copy()
    X.sum_duplicates()
    entries = X.tocoo()

    def total(values: np.ndarray) -> np.ndarray:
        return np.bincount(entries.col, values, X.shape[1])

    stored, centred = shares[entries.row], entries.data - means[entries.col]
    # Counting is exact, whereas the shares of a full column need not sum to 1.
    is_full = total(stored > 0) == np.count_nonzero(shares)
    absent = np.where(is_full, 0, np.maximum(1 - total(stored), 0))
    return total(stored * centred) - absent * means, total(stored * centred**2) + absent * means**2
