"""Penalised least squares."""

from typing import Self

import numpy as np
from numpy.typing import ArrayLike
from sklearn.base import RegressorMixin
from sklearn.utils import Tags

import jaxprox as jp
from jaxprox._src.matrices.base import HostMatrix
from jaxprox._src.matrices.convert import MatrixLike
from jaxprox._src.support import checks
from jaxprox._src.support.node import replace
from jaxprox.sklearn._base import (
    CrossValidated,
    LinearEstimator,
    Metadata,
    Splitter,
    check_alpha,
    exported,
    fitting,
)


def _with_targets(loss: jp.Loss, y: np.ndarray) -> jp.Loss:
    """The same matrix, and any rows that pad it, with other targets."""
    data = loss.prepared_data
    targets = np.pad(y.astype(data.dtype), (0, data.num_rows - len(y)))
    return replace(loss, prepared_data=replace(data, targets=targets))


class _Regressor(RegressorMixin, LinearEstimator):
    """Fits each column of `y` by itself."""

    def __sklearn_tags__(self) -> Tags:
        tags = super().__sklearn_tags__()
        tags.target_tags.multi_output = True
        return tags

    def _fit(
        self, X: MatrixLike, y: ArrayLike, sample_weight: ArrayLike | None, metadata: Metadata
    ) -> Self:
        multi_output = self.__sklearn_tags__().target_tags.multi_output
        X, y, weights = self._check_data(
            X, y, sample_weight, y_numeric=True, multi_output=multi_output
        )
        targets, fits = y.reshape(len(y), -1).T, []
        starts = self._last_fit((len(targets), X.shape[1]))
        with fitting(X):
            first = self._loss(jp.LeastSquares, X, targets[0], weights)
            for number, (target, *start) in enumerate(zip(targets, *starts, strict=True)):
                loss = _with_targets(first, target) if number else first
                fits.append(self._solve(loss, self._penalty(loss, X, target, metadata), *start))
        coef, intercept, steps = map(np.array, zip(*fits, strict=True))
        self.coef_ = coef[0] if len(coef) == 1 else coef
        self.intercept_ = intercept[0] if y.ndim == 1 else intercept
        self.n_iter_ = int(steps.max())
        return self

    def predict(self, X: MatrixLike) -> np.ndarray:
        """Returns `X @ coef_.T + intercept_`."""
        return self._predict_linear(X)

    def _penalty(
        self, loss: jp.Loss, X: HostMatrix, y: np.ndarray, metadata: Metadata
    ) -> jp.Penalty:
        raise NotImplementedError


@exported
class Lasso(_Regressor):
    """Minimises `mean((y - X w) ** 2) / 2 + alpha * sum(|w|)`, like scikit-learn's `Lasso`.

    Args:
        alpha: The strength of the penalty.
        fit_intercept: Whether to fit an unpenalised intercept.
        max_iter: The most steps of `NewtonSR1`.
        tol: As for `jaxprox.minimize`.
        warm_start: Whether to start from the last fit.
        positive: Whether to require `w >= 0`.

    Attributes:
        coef_: `w`.
        intercept_: The intercept.
        n_iter_: The steps taken.

    Example:
        >>> from jaxprox.sklearn import Lasso
        >>> print(Lasso(0.5).fit([[-1.0], [1.0]], [0.0, 4.0]).coef_.round(3))
        [1.5]
    """

    def __init__(
        self,
        alpha: float = 1.0,
        *,
        fit_intercept: bool = True,
        max_iter: int = 1000,
        tol: float | None = None,
        warm_start: bool = False,
        positive: bool = False,
    ) -> None:
        self.alpha = alpha
        self.fit_intercept = fit_intercept
        self.max_iter = max_iter
        self.tol = tol
        self.warm_start = warm_start
        self.positive = positive

    def _penalty(
        self, loss: jp.Loss, X: HostMatrix, y: np.ndarray, metadata: Metadata
    ) -> jp.Penalty:
        return jp.L1(check_alpha(self.alpha), positive=self.positive)


@exported
class ElasticNet(Lasso):
    """`Lasso`, with the share `1 - l1_ratio` of the penalty on `sum(w ** 2) / 2` instead."""

    def __init__(
        self,
        alpha: float = 1.0,
        *,
        l1_ratio: float = 0.5,
        fit_intercept: bool = True,
        max_iter: int = 1000,
        tol: float | None = None,
        warm_start: bool = False,
        positive: bool = False,
    ) -> None:
        super().__init__(
            alpha,
            fit_intercept=fit_intercept,
            max_iter=max_iter,
            tol=tol,
            warm_start=warm_start,
            positive=positive,
        )
        self.l1_ratio = l1_ratio

    def _penalty(
        self, loss: jp.Loss, X: HostMatrix, y: np.ndarray, metadata: Metadata
    ) -> jp.Penalty:
        return jp.ElasticNet(check_alpha(self.alpha), self.l1_ratio, positive=self.positive)


@exported
class GroupLasso(_Regressor):
    """`Lasso`, with the penalty `alpha * sum(weights[g] * norm(w[groups == g]))`.

    Args:
        groups: One integer label a feature, or the size of consecutive groups.
        weights: One factor a group, in ascending order of label. 1 by default.
    """

    def __init__(
        self,
        alpha: float = 1.0,
        *,
        groups: int | ArrayLike = 1,
        weights: ArrayLike | None = None,
        fit_intercept: bool = True,
        max_iter: int = 1000,
        tol: float | None = None,
        warm_start: bool = False,
    ) -> None:
        self.alpha = alpha
        self.groups = groups
        self.weights = weights
        self.fit_intercept = fit_intercept
        self.max_iter = max_iter
        self.tol = tol
        self.warm_start = warm_start

    def _penalty(
        self, loss: jp.Loss, X: HostMatrix, y: np.ndarray, metadata: Metadata
    ) -> jp.Penalty:
        groups = self.groups
        if np.isscalar(groups):
            groups = np.arange(X.shape[1]) // checks.as_count("groups", groups)
        return jp.GroupLasso(check_alpha(self.alpha), np.asarray(groups), self.weights)


@exported
class LassoCV(_Regressor, CrossValidated):
    """`Lasso`, with `alpha` chosen by cross-validation.

    Args:
        alphas: The values to try, or how many to try from the largest useful one down.
        eps: The least of that many, over the largest.
        cv: As in scikit-learn; five folds by default.

    Attributes:
        alpha_: The chosen value.
        alphas_: The values tried, in descending order.
        mse_path_: The held-out mean squared error, one row an alpha and one column a fold.
    """

    def __init__(
        self,
        alphas: int | ArrayLike = 100,
        *,
        eps: float = 1e-3,
        cv: Splitter = None,
        fit_intercept: bool = True,
        max_iter: int = 1000,
        tol: float | None = None,
        positive: bool = False,
    ) -> None:
        self.alphas = alphas
        self.eps = eps
        self.cv = cv
        self.fit_intercept = fit_intercept
        self.max_iter = max_iter
        self.tol = tol
        self.positive = positive

    def __sklearn_tags__(self) -> Tags:
        tags = super().__sklearn_tags__()
        tags.target_tags.multi_output = False
        return tags

    def _penalty(
        self, loss: jp.Loss, X: HostMatrix, y: np.ndarray, metadata: Metadata
    ) -> jp.Penalty:
        penalty = jp.L1(1, positive=self.positive)
        self.mse_path_ = 2 * self._choose_alpha(loss, penalty, X, y, metadata)
        return jp.L1(self.alpha_, positive=self.positive)
