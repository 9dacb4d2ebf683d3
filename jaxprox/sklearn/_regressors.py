"""Penalised least squares."""

from collections.abc import Sequence
from dataclasses import field

import numpy as np
from numpy.typing import ArrayLike
from sklearn.base import RegressorMixin
from sklearn.metrics import r2_score
from sklearn.utils import Tags

import jaxprox as jp
from jaxprox._src.matrices.convert import MatrixLike
from jaxprox._src.support import checks
from jaxprox._src.support.misreads import as_plain
from jaxprox._src.support.node import replace
from jaxprox.sklearn._base import (
    Bounded,
    Design,
    Fit,
    LinearEstimator,
    Metadata,
    exported,
    with_arguments,
)
from jaxprox.sklearn._columns import PerColumn
from jaxprox.sklearn._cross_validated import CrossValidated
from jaxprox.sklearn._rows import Rows, given


def _with_targets(design: Design, y: np.ndarray) -> Design:
    """The same matrix, and any rows that pad it, with other targets."""
    data = design.loss.prepared_data
    targets = np.pad(y.astype(data.dtype), (0, data.num_rows - len(y)))
    return design._replace(loss=replace(design.loss, prepared_data=replace(data, targets=targets)))


@with_arguments
class Regressor(RegressorMixin, LinearEstimator):
    """Fits each column of `y` by itself."""

    fit_intercept: bool = True

    def __sklearn_tags__(self) -> Tags:
        tags = super().__sklearn_tags__()
        tags.target_tags.multi_output = not isinstance(self, CrossValidated)
        return tags

    def _fit_rows(self, rows: Rows, metadata: Metadata) -> None:
        targets, offset = rows.y.reshape(len(rows.y), -1).T, rows.offset
        if len(targets) > 1 and offset is not None:  # So the targets alone differ between fits.
            targets, offset = targets - offset.T, None
        first = self._design(jp.LeastSquares, rows._replace(y=targets[0], offset=offset))
        starts, fits = self._start(len(targets)), []
        for number, target in enumerate(targets):
            design = _with_targets(first, target) if number else first
            start = Fit(starts.coef[[number]], starts.intercept[[number]])
            fits.append(self._solve(design, metadata, start))
        coef, intercept, steps = map(np.array, zip(*fits, strict=True))
        self.coef_ = coef[0, 0] if len(coef) == 1 else coef[:, 0]
        self.intercept_ = intercept[0, 0] if rows.y.ndim == 1 else intercept[:, 0]
        self.n_iter_ = int(steps.max())

    def predict(self, X: MatrixLike, *, offset: ArrayLike | None = None) -> np.ndarray:
        """Returns `X @ coef_.T + intercept_ + offset`."""
        return self._predict_linear(X, offset)

    def score(
        self,
        X: MatrixLike,
        y: ArrayLike,
        sample_weight: ArrayLike | None = None,
        *,
        offset: ArrayLike | None = None,
    ) -> float:
        """Returns the share of the variance of `y` that is explained."""
        return self._score(r2_score, y, self.predict(X, **given(offset)), sample_weight)


@with_arguments
class _WithAlpha(Regressor):
    alpha: float = field(default=1.0, kw_only=False)
    warm_start: bool = False


@exported
@with_arguments
class Lasso(Bounded, _WithAlpha):
    """Minimises `mean((y - X w) ** 2) / 2 + alpha * sum(|w|)`, like scikit-learn's `Lasso`.

    Args:
        alpha: The strength of the penalty.
        fit_intercept: Whether to fit an unpenalised intercept.
        max_iter: The most steps of `NewtonSR1`.
        tol: As for `jaxprox.minimize`.
        warm_start: Whether to start from the last fit.
        positive: Whether to require `w >= 0`.
        penalty_factor: Multiplies each coefficient's penalty, as given. It is one number, one a
            column, or a dict by column name. Zero leaves a coefficient free.
        lower: Bounds on `w`, in the same forms. They need not include zero.
        upper: Likewise.
        standardize: Whether to penalise each coefficient times its column's weighted standard
            deviation. `coef_` and the bounds stay in the data's units.

    Attributes:
        coef_: `w`.
        intercept_: The intercept.
        n_iter_: The steps taken.

    Example:
        >>> from jaxprox.sklearn import Lasso
        >>> print(Lasso(0.5).fit([[-1.0], [1.0]], [0.0, 4.0]).coef_.round(3))
        [1.5]
    """

    positive: bool = False


@exported
@with_arguments
class ElasticNet(Lasso):
    """`Lasso`, with the share `1 - l1_ratio` of the penalty on `sum(w ** 2) / 2` instead."""

    l1_ratio: float = 0.5


@exported
@with_arguments
class GroupLasso(_WithAlpha):
    """`Lasso`, with the penalty `alpha * sum(weights[g] * norm(w[groups == g]))` and no bounds.

    Args:
        groups: One integer label a feature, or the size of consecutive groups.
        weights: One factor a group, in ascending order of label. 1 by default.
    """

    groups: int | ArrayLike = 1
    weights: ArrayLike | None = None

    def _penalty(self, design: Design, alpha: float, l1_ratio: float) -> jp.Penalty:
        groups, is_free = self.groups, design.columns.factors == 0
        if np.isscalar(groups):
            groups = np.arange(len(is_free)) // checks.as_count("groups", groups)
        penalty = jp.GroupLasso(alpha, as_plain("groups", groups), self.weights)
        if not is_free.any():
            return penalty
        # Standardising frees a constant column, which then needs a group without weight.
        labels = np.where(is_free, len(penalty.weights), penalty.groups)
        return jp.GroupLasso(alpha, labels, np.append(penalty.weights, 0)[np.unique(labels)])


@exported
@with_arguments
class MultiTaskLasso(_WithAlpha):
    """`Lasso` for a matrix `y`, whose tasks keep or drop each feature together.

    The tasks' losses are summed, and the penalty is `alpha * sum(norm(coef_, axis=0))`, as in
    scikit-learn. There are no bounds.

    Attributes:
        coef_: One row a task.
        intercept_: One a task.
    """

    penalty_factor: PerColumn = None

    def __sklearn_tags__(self) -> Tags:
        tags = super().__sklearn_tags__()
        tags.target_tags.single_output = False
        return tags

    def _fit_rows(self, rows: Rows, metadata: Metadata) -> None:
        if rows.y.ndim == 1:
            raise ValueError("y must have one column a task; for a vector, use Lasso")
        design = self._design(jp.LeastSquares, rows)
        self.coef_, self.intercept_, self.n_iter_ = self._solve(design, metadata)

    def _penalty(self, design: Design, alpha: float, l1_ratio: float) -> jp.Penalty:
        features = np.arange(self.n_features_in_)
        groups = features[:, None] if design.loss.output_shape else features
        return jp.GroupLasso(alpha, groups, design.columns.factors)


@exported
@with_arguments
class LassoCV(Bounded, Regressor, CrossValidated):
    """`Lasso`, with `alpha` chosen by cross-validation.

    Args:
        alphas: The values to try, or how many to try from the largest useful one down.
        eps: The least of that many, over the largest. By default that is 1e-3, and the grid goes
            on at the same spacing until it holds the best.
        cv: As in scikit-learn; five folds by default.

    Attributes:
        alpha_: The chosen value.
        alphas_: The values tried, in descending order.
        mse_path_: The held-out mean squared error, one row an alpha and one column a fold.
    """

    positive: bool = False

    def _keep_losses(self, losses: np.ndarray) -> None:
        self.mse_path_ = 2 * losses


@exported
@with_arguments
class ElasticNetCV(LassoCV):
    """`ElasticNet`, with `alpha` and `l1_ratio` chosen together. See `LassoCV`.

    Args:
        l1_ratio: One value, or a list to choose from.

    Attributes:
        l1_ratio_: The chosen value.
        alphas_: With several ratios and a number for `alphas`, it has one row a ratio. A row
            that ended before the others repeats its last value.
        mse_path_: Its axes are the ratios, the alphas and the folds. As in scikit-learn, any of
            length one is dropped.
    """

    l1_ratio: float | Sequence[float] = 0.5

    def _keep_losses(self, losses: np.ndarray) -> None:
        super()._keep_losses(losses.squeeze())
