"""Penalised logistic regression."""

import functools
from collections.abc import Callable
from typing import Self

import numpy as np
import scipy.special
from numpy.typing import ArrayLike
from sklearn.base import ClassifierMixin
from sklearn.utils.multiclass import check_classification_targets

import jaxprox as jp
from jaxprox._src.matrices.base import HostMatrix
from jaxprox._src.matrices.convert import MatrixLike
from jaxprox.sklearn._base import (
    CrossValidated,
    LinearEstimator,
    Metadata,
    Splitter,
    check_alpha,
    exported,
    fitting,
)


class _Classifier(ClassifierMixin, LinearEstimator):
    l1_ratio: float

    def _fit(
        self, X: MatrixLike, y: ArrayLike, sample_weight: ArrayLike | None, metadata: Metadata
    ) -> Self:
        X, y, weights = self._check_data(X, y, sample_weight)
        check_classification_targets(y)
        self.classes_, y = np.unique(y, return_inverse=True)
        if np.unique(y[weights != 0]).size < 2:
            raise ValueError("y needs at least two classes with weight, but has only one class")
        count = len(self.classes_)
        kind: Callable[..., jp.Loss] = functools.partial(jp.Multinomial, num_classes=count)
        coef, intercept = self._last_fit((1 if count == 2 else count, X.shape[1]))
        if count == 2:
            kind, coef, intercept = jp.Logistic, coef[0], intercept[0]
        with fitting(X):
            loss = self._loss(kind, X, y, weights)
            penalty = jp.ElasticNet(self._alpha(loss, X, y, metadata), self.l1_ratio)
            coef, intercept, self.n_iter_ = self._solve(loss, penalty, coef.T, intercept)
        self.coef_ = np.atleast_2d(coef.T)
        # A constant added to every class changes nothing, so the intercepts sum to zero.
        self.intercept_ = intercept.reshape(1) if count == 2 else intercept - intercept.mean()
        return self

    def decision_function(self, X: MatrixLike) -> np.ndarray:
        """Returns the score of each class or, for two classes, the log-odds of the second."""
        scores = self._predict_linear(X)
        return scores[:, 0] if len(self.classes_) == 2 else scores

    def predict_log_proba(self, X: MatrixLike) -> np.ndarray:
        """Returns the logarithm of `predict_proba`."""
        scores = self._predict_linear(X)
        scores = np.pad(scores, ((0, 0), (len(self.classes_) - scores.shape[1], 0)))
        return scipy.special.log_softmax(scores, axis=1)

    def predict_proba(self, X: MatrixLike) -> np.ndarray:
        """Returns the probability of each of `classes_`."""
        return np.exp(self.predict_log_proba(X))

    def predict(self, X: MatrixLike) -> np.ndarray:
        """Returns the most probable class."""
        best = self.predict_log_proba(X).argmax(axis=1)
        return self.classes_[best]

    def _alpha(self, loss: jp.Loss, X: HostMatrix, y: np.ndarray, metadata: Metadata) -> float:
        raise NotImplementedError


@exported
class SparseLogisticRegression(_Classifier):
    """Minimises the mean cross-entropy plus `alpha * sum(|w|)`, for any labels.

    More than two classes get the multinomial loss. scikit-learn's `LogisticRegression` has the
    same model with `C = 1 / (n_samples * alpha)`. Other arguments are those of `ElasticNet`.
    """

    def __init__(
        self,
        alpha: float = 0.01,
        *,
        l1_ratio: float = 1.0,
        fit_intercept: bool = True,
        max_iter: int = 1000,
        tol: float | None = None,
        warm_start: bool = False,
    ) -> None:
        self.alpha = alpha
        self.l1_ratio = l1_ratio
        self.fit_intercept = fit_intercept
        self.max_iter = max_iter
        self.tol = tol
        self.warm_start = warm_start

    def _alpha(self, loss: jp.Loss, X: HostMatrix, y: np.ndarray, metadata: Metadata) -> float:
        return check_alpha(self.alpha)


@exported
class SparseLogisticRegressionCV(_Classifier, CrossValidated):
    """`SparseLogisticRegression`, with `alpha` chosen on stratified folds as by `LassoCV`.

    Attributes:
        alpha_: The chosen value.
        alphas_: The values tried, in descending order.
        log_loss_path_: The held-out cross-entropy, one row an alpha and one column a fold.
    """

    def __init__(
        self,
        alphas: int | ArrayLike = 30,
        *,
        eps: float = 1e-3,
        cv: Splitter = None,
        l1_ratio: float = 1.0,
        fit_intercept: bool = True,
        max_iter: int = 1000,
        tol: float | None = None,
    ) -> None:
        self.alphas = alphas
        self.eps = eps
        self.cv = cv
        self.l1_ratio = l1_ratio
        self.fit_intercept = fit_intercept
        self.max_iter = max_iter
        self.tol = tol

    def _alpha(self, loss: jp.Loss, X: HostMatrix, y: np.ndarray, metadata: Metadata) -> float:
        penalty = jp.ElasticNet(1, self.l1_ratio)
        self.log_loss_path_ = self._choose_alpha(loss, penalty, X, y, metadata)
        return self.alpha_
