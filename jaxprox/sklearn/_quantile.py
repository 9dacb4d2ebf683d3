"""Penalised quantile regression."""

import jax.numpy as jnp
import numpy as np
import scipy.sparse
from sklearn.utils import Tags

import jaxprox as jp
from jaxprox._src.matrices.base import HostMatrix
from jaxprox._src.support import checks
from jaxprox.sklearn._base import Bounded, Metadata, check_alpha, exported, with_arguments
from jaxprox.sklearn._regressors import Regressor
from jaxprox.sklearn._rows import Rows


@exported
@with_arguments
class QuantileRegressor(Bounded, Regressor):
    """Minimises the mean pinball loss plus `alpha * sum(|w|)`, like scikit-learn's.

    With few columns it is solved by `InteriorPoint`, in time and memory linear in the rows.

    Args:
        quantile: The share of `y` that is to lie below the prediction, between 0 and 1.
        alpha: The strength of the penalty.

    The other arguments, and the attributes, are those of `Lasso`, less `warm_start` and
    `positive`.

    Example:
        >>> from jaxprox.sklearn import QuantileRegressor
        >>> X, y = [[0.0], [1.0], [2.0], [3.0], [4.0]], [0.0, 2.0, 4.0, 60.0, 8.0]
        >>> print(QuantileRegressor(alpha=0.0).fit(X, y).coef_.round(3))
        [2.]
    """

    quantile: float = 0.5
    alpha: float = 1.0

    def __sklearn_tags__(self) -> Tags:
        tags = super().__sklearn_tags__()
        tags.target_tags.multi_output = False
        return tags

    def _fit_rows(self, rows: Rows, metadata: Metadata) -> None:
        checks.fraction("quantile", checks.as_scalar("quantile", self.quantile)).enforce()
        columns = self._columns(rows)
        X, y, weights, offset = rows._replace(X=columns.scale_matrix(rows.X)).padded()
        targets, shares = y if offset is None else y - offset, weights / weights.sum()
        X, centre, level = self._with_intercept(X, targets, shares)
        coef_penalty = jp.L1(check_alpha(self.alpha), positive=False, **columns.penalty_options(()))
        penalty = jp.Separable([coef_penalty, jp.Zero()]) + jp.Composed(
            jp.Composed(jp.Pinball(1.0, self.quantile, shares), X, targets - level), jnp.concatenate
        )
        x0 = np.split(np.zeros(X.shape[1], X.dtype), [self.n_features_in_])
        fit = jp.minimize(None, penalty, x0, tol=self.tol, max_steps=self._max_steps())
        coef, intercept = map(np.asarray, fit.x)
        self.coef_ = columns.unscale_coef(coef)
        self.intercept_ = X.dtype.type(intercept.sum() + level - centre @ coef)
        self.n_iter_ = int(fit.num_steps)

    def _with_intercept(
        self, X: HostMatrix, y: np.ndarray, shares: np.ndarray
    ) -> tuple[HostMatrix, np.ndarray, float]:
        """The matrix with any column of ones, and what that lets it and `y` be shifted by."""
        centre, ones = np.zeros(X.shape[1], X.dtype), np.ones((len(y), 1), X.dtype)
        if not self.fit_intercept:
            return X, centre, 0.0
        level = float(np.median(y[shares > 0]))
        if scipy.sparse.issparse(X):
            return scipy.sparse.hstack([X, ones], "csr"), centre, level
        centre = shares @ X
        return np.c_[X - centre, ones], centre, level
