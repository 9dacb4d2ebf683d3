"""Each coefficient's penalty factor, bounds and unit, for the estimators and the command."""

import numpy as np
import scipy.sparse

import jaxprox as jp
from jaxprox._src.matrices.base import HostMatrix
from jaxprox._src.matrices.moments import column_moments
from jaxprox._src.support import checks


class Columns:
    """Translates between the data's units and those in which the penalty is applied.

    Standardising only multiplies the columns. To centre them would fill a sparse matrix, and
    would change nothing but the intercept.
    """

    def __init__(self, factors: np.ndarray, lower: np.ndarray, upper: np.ndarray) -> None:
        checks.nonnegative("penalty_factor", factors).enforce()
        self.factors, self._lower, self._upper = factors, lower, upper
        self._units = np.ones_like(factors)
        self._is_used = np.ones(len(factors), bool)
        if self._bounds():
            jp.Box(lower, upper)  # Refuses bad bounds while they are in the user's units.

    def standardize(self, X: HostMatrix, weights: np.ndarray, absorbs_constants: bool) -> None:
        """Takes the standard deviations for units, so that a constant column has no penalty.

        If the model absorbs constants, such a column's coefficient is put as near to zero as its
        bounds allow.
        """
        means, deviations = column_moments(X, weights)
        is_constant = deviations == 0
        is_idle = is_constant & (absorbs_constants | (means == 0))
        nearest = np.zeros_like(self._lower).clip(self._lower, self._upper)
        self._units = np.where(is_constant, 1, deviations).astype(X.dtype)
        self._is_used = ~is_idle | (nearest != 0)
        self.factors = np.where(is_constant & self._is_used, 0, self.factors)
        self._lower = np.where(is_idle & self._is_used, nearest, self._lower)
        self._upper = np.where(is_idle & self._is_used, nearest, self._upper)

    def scale_matrix(self, X: HostMatrix) -> HostMatrix:
        multipliers = self._is_used / self._units
        if (multipliers == 1).all():
            return X
        is_sparse = scipy.sparse.issparse(X)
        return X @ scipy.sparse.diags_array(multipliers) if is_sparse else X * multipliers

    def scale_coef(self, coef: np.ndarray) -> np.ndarray:
        """From the data's units, with one row an output."""
        return coef * self._units * self._is_used

    def unscale_coef(self, scaled: np.ndarray) -> np.ndarray:
        """The reverse. A coefficient on a bound stays exactly on it, in spite of rounding."""
        lower, upper, units = self._lower, self._upper, self._units
        coef = np.clip(np.where(self._is_used, scaled / units, 0), lower, upper)
        coef = np.where(self._is_used & (scaled == lower * units), lower, coef)
        return np.where(self._is_used & (scaled == upper * units), upper, coef)

    def penalty_options(self, outputs: tuple[int, ...]) -> dict[str, np.ndarray]:
        """The keywords for `L1` or `ElasticNet`, less those that would change nothing."""
        options = self._bounds() | ({} if (self.factors == 1).all() else {"weights": self.factors})
        return {name: array[:, None] if outputs else array for name, array in options.items()}

    def _bounds(self) -> dict[str, np.ndarray]:
        if (self._lower == -np.inf).all() and (self._upper == np.inf).all():
            return {}
        return {"lower": self._lower * self._units, "upper": self._upper * self._units}
