"""Penalised generalised linear models."""

import contextlib
from collections.abc import Sequence
from dataclasses import field

import numpy as np
from numpy.typing import ArrayLike
from sklearn.base import RegressorMixin
from sklearn.utils import Tags

from jaxprox._src.matrices.convert import MatrixLike
from jaxprox._src.support import checks
from jaxprox._src.support.misreads import as_labels
from jaxprox.sklearn._base import Bounded, LinearEstimator, Metadata, exported, with_arguments
from jaxprox.sklearn._cross_validated import CrossValidated
from jaxprox.sklearn._families import Family, FamilyLike, find_family
from jaxprox.sklearn._rows import Rows, check_weights, given, one_a_row


@with_arguments
class _GeneralizedLinear(RegressorMixin, Bounded, LinearEstimator):
    family: FamilyLike = "gaussian"
    power: float = 1.5
    theta: float = 1.0
    fit_intercept: bool = True

    def __sklearn_tags__(self) -> Tags:
        tags = super().__sklearn_tags__()
        with contextlib.suppress(TypeError, ValueError):  # It is for `fit` to refuse an argument.
            tags.target_tags.positive_only = self._family().rule is not checks.finite
        return tags

    def _family(self) -> Family:
        return find_family(self.family, power=self.power, theta=self.theta)

    def _screened_targets(self, y: ArrayLike) -> ArrayLike:
        return super()._screened_targets(as_labels(y) if self._family().has_labels else y)

    def _fit_rows(self, rows: Rows, metadata: Metadata) -> None:
        family = self._family()
        family.rule("y", np.asarray(checks.as_array("y", rows.y))).enforce()
        coef, intercept, steps = self._solve(self._design(family.loss, rows), metadata)
        self.coef_, self.intercept_ = coef[0], intercept[0]
        self.n_iter_ = max(steps, 1)  # scikit-learn requires one, even if the start is optimal.

    def predict(self, X: MatrixLike, *, offset: ArrayLike | None = None) -> np.ndarray:
        """Returns the mean: the inverse link of `X @ coef_ + intercept_ + offset`."""
        return self._family().mean(self._predict_linear(X, offset))

    def score(
        self,
        X: MatrixLike,
        y: ArrayLike,
        sample_weight: ArrayLike | None = None,
        *,
        offset: ArrayLike | None = None,
    ) -> float:
        """Returns the share of the deviance about the weighted mean of `y` that is explained."""
        family, means = self._family(), self.predict(X, **given(offset)).astype(np.float64)
        y = one_a_row("y", checks.as_array("y", self._screened_targets(y)), len(means)).astype(
            np.float64
        )
        family.rule("y", y).enforce()
        weights = check_weights(sample_weight, len(y), y.dtype)
        y, means, weights = (array[weights > 0] for array in (y, means, weights))
        if np.ptp(y) == 0:  # There is nothing to explain. This is what `r2_score` then gives.
            return float((means == y).all())
        null = family.deviance(y, np.average(y, weights=weights))
        return float(1 - weights @ family.deviance(y, means) / (weights @ null))


@exported
@with_arguments
class GeneralizedLinearRegressor(_GeneralizedLinear):
    """Minimises half the mean deviance of a family, plus the penalty of `ElasticNet`.

    Args:
        family: `"gaussian"`; `"binomial"`, with the logit link; `"poisson"`, `"gamma"`,
            `"tweedie"` or `"negative_binomial"`, with the log link; or a `Loss` class, whose
            options `functools.partial` can set. A class that derives from none of those losses
            predicts and scores as the Gaussian does.
        power: That of the Tweedie family, strictly between 1 and 2.
        theta: That of the negative binomial, whose variance is `mu + mu ** 2 / theta`.

    The other arguments, and the attributes, are those of `ElasticNet`.

    Example:
        >>> from jaxprox.sklearn import GeneralizedLinearRegressor
        >>> model = GeneralizedLinearRegressor(0.0, family="poisson")
        >>> claims, years = [2, 12], [1.0, 4.0]
        >>> print(model.fit([[0], [1]], claims, offset=np.log(years)).predict([[0], [1]]).round(3))
        [2. 3.]
    """

    alpha: float = field(default=1.0, kw_only=False)
    l1_ratio: float = 1.0
    warm_start: bool = False


@exported
@with_arguments
class GeneralizedLinearRegressorCV(_GeneralizedLinear, CrossValidated):
    """`GeneralizedLinearRegressor`, tuned on the held-out deviance as `ElasticNetCV` is.

    Attributes:
        alpha_: The chosen value, as is `l1_ratio_`.
        alphas_: The values tried, in descending order.
        loss_path_: Half the held-out mean deviance, one row an alpha and one column a fold.
            Several values of `l1_ratio` add a first axis.
    """

    l1_ratio: float | Sequence[float] = 1.0

    def _keep_losses(self, losses: np.ndarray) -> None:
        self.loss_path_ = losses
