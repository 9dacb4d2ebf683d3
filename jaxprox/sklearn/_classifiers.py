"""Penalised logistic regression."""

import functools
from collections.abc import Sequence
from dataclasses import field

import numpy as np
import scipy.special
from numpy.typing import ArrayLike
from sklearn.base import ClassifierMixin
from sklearn.metrics import accuracy_score
from sklearn.utils.multiclass import check_classification_targets

import jaxprox as jp
from jaxprox._src.matrices.base import HostMatrix
from jaxprox._src.matrices.convert import MatrixLike
from jaxprox._src.support.misreads import refuse_masked
from jaxprox.sklearn._base import (
    Bounded,
    LinearEstimator,
    LossKind,
    Metadata,
    exported,
    with_arguments,
)
from jaxprox.sklearn._cross_validated import CrossValidated
from jaxprox.sklearn._guards import one_thread_at_a_time
from jaxprox.sklearn._rows import Rows, given


@with_arguments
class _Classifier(ClassifierMixin, Bounded, LinearEstimator):
    fit_intercept: bool = True

    @one_thread_at_a_time()
    def _check_data(self, X: MatrixLike, y: ArrayLike) -> tuple[HostMatrix, np.ndarray]:
        X, y = super()._check_data(X, y)
        check_classification_targets(y)
        self.classes_, numbers = np.unique(y, return_inverse=True)
        return X, numbers

    def _screened_targets(self, y: ArrayLike) -> ArrayLike:
        refuse_masked("y", y)
        return y

    def _outputs(self, y: np.ndarray) -> int:
        return 1 if len(self.classes_) == 2 else len(self.classes_)

    def _fit_rows(self, rows: Rows, metadata: Metadata) -> None:
        if np.unique(rows.y[rows.weights != 0]).size < 2:
            raise ValueError("y needs at least two classes with weight, but has only one class")
        count = len(self.classes_)
        multinomial: LossKind = functools.partial(jp.Multinomial, num_classes=count)
        design = self._design(jp.Logistic if count == 2 else multinomial, rows)
        self.coef_, intercept, self.n_iter_ = self._solve(design, metadata)
        # A constant added to every class changes nothing, so the intercepts sum to zero.
        self.intercept_ = intercept if count == 2 else intercept - intercept.mean()

    def decision_function(self, X: MatrixLike, *, offset: ArrayLike | None = None) -> np.ndarray:
        """Returns the score of each class or, for two classes, the log-odds of the second."""
        scores = self._predict_linear(X, offset)
        return scores[:, 0] if len(self.classes_) == 2 else scores

    def predict_log_proba(self, X: MatrixLike, *, offset: ArrayLike | None = None) -> np.ndarray:
        """Returns the logarithm of `predict_proba`."""
        scores = self._predict_linear(X, offset)
        scores = np.pad(scores, ((0, 0), (len(self.classes_) - scores.shape[1], 0)))
        return scipy.special.log_softmax(scores, axis=1)

    def predict_proba(self, X: MatrixLike, *, offset: ArrayLike | None = None) -> np.ndarray:
        """Returns the probability of each of `classes_`."""
        return np.exp(self.predict_log_proba(X, **given(offset)))

    def predict(self, X: MatrixLike, *, offset: ArrayLike | None = None) -> np.ndarray:
        """Returns the most probable class."""
        best = self.predict_log_proba(X, **given(offset)).argmax(axis=1)
        return self.classes_[best]

    def score(
        self,
        X: MatrixLike,
        y: ArrayLike,
        sample_weight: ArrayLike | None = None,
        *,
        offset: ArrayLike | None = None,
    ) -> float:
        """Returns the accuracy."""
        return self._score(accuracy_score, y, self.predict(X, **given(offset)), sample_weight)


@exported
@with_arguments
class SparseLogisticRegression(_Classifier):
    """Minimises the mean cross-entropy plus `alpha * sum(|w|)`, for any labels.

    More than two classes get the multinomial loss. scikit-learn's `LogisticRegression` has the
    same model with `C = 1 / (n_samples * alpha)`. Other arguments are those of `ElasticNet`.
    A column's penalty factor and bounds hold for every class.
    """

    alpha: float = field(default=0.01, kw_only=False)
    l1_ratio: float = 1.0
    warm_start: bool = False


@exported
@with_arguments
class SparseLogisticRegressionCV(_Classifier, CrossValidated):
    """`SparseLogisticRegression`, tuned on stratified folds as `ElasticNetCV` is.

    Attributes:
        alpha_: The chosen value, as is `l1_ratio_`.
        alphas_: The values tried, in descending order.
        log_loss_path_: The held-out cross-entropy, one row an alpha and one column a fold.
            Several values of `l1_ratio` add a first axis.
    """

    alphas: int | ArrayLike = field(default=30, kw_only=False)
    l1_ratio: float | Sequence[float] = 1.0

    def _keep_losses(self, losses: np.ndarray) -> None:
        self.log_loss_path_ = losses
