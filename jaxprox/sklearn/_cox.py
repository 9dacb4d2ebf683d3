"""The penalised proportional hazards model."""

import functools
from dataclasses import field
from typing import Self

import numpy as np
from numpy.typing import ArrayLike
from sklearn.utils import Tags

import jaxprox as jp
from jaxprox._src.data.risk_sets import number_strata
from jaxprox._src.losses.cox import Ties
from jaxprox._src.matrices.convert import MatrixLike
from jaxprox._src.support import platform
from jaxprox.sklearn._base import (
    Bounded,
    LinearEstimator,
    LossKind,
    exported,
    fitting,
    with_arguments,
)
from jaxprox.sklearn._concordance import concordance
from jaxprox.sklearn._hazards import Baseline, StepFunction, fit_baseline
from jaxprox.sklearn._outcomes import Outcomes
from jaxprox.sklearn._rows import Rows, check_offset, one_a_row


@exported
@with_arguments
class CoxNet(Bounded, LinearEstimator):
    """Minimises the loss `jaxprox.Cox` plus the penalty of `ElasticNet`. It has no intercept.

    Args:
        ties: `"efron"` or `"breslow"`, for both the likelihood and the baseline hazard.

    The other arguments are those of `ElasticNet`.

    Attributes:
        coef_: The log hazard ratios.
        unique_times_: The distinct times in `y`, at which the curves are given.
        n_iter_: The steps taken.

    Example:
        >>> from jaxprox.sklearn import CoxNet
        >>> y = np.rec.fromarrays([[True, True, False], [1.0, 2.0, 3.0]])
        >>> model = CoxNet(0.0).fit([[1.0], [0.0], [1.0]], y)
        >>> print(model.predict_survival_function([[0.0]])[0]([0.5, 1.5]).round(3))
        [1.    0.661]
    """

    alpha: float = field(default=0.01, kw_only=False)
    l1_ratio: float = 0.5
    ties: Ties = "efron"
    warm_start: bool = False

    def __sklearn_tags__(self) -> Tags:
        tags = super().__sklearn_tags__()
        tags.target_tags.required = True
        return tags

    def fit(
        self,
        X: MatrixLike,
        y: ArrayLike,
        sample_weight: ArrayLike | None = None,
        *,
        offset: ArrayLike | None = None,
        start: ArrayLike | None = None,
        strata: ArrayLike | None = None,
    ) -> Self:
        """Fits the coefficients, and then the baseline hazard of each stratum.

        Args:
            y: A structured array of a boolean event and a time, as in scikit-survival, or a
                DataFrame of those two. A plain vector holds times, none of them censored.
            offset: One number a row, which is added to its log hazard ratio.
            start: When each row came under observation. It is at risk for `start < t <= time`.
            strata: One label a row.
        """
        place = platform.beside(X, y, sample_weight, offset, start, strata)
        X = self._check_matrix(X, reset=True)
        outcomes = Outcomes(X.shape[0], y, sample_weight, start, strata)
        rows = Rows(X, outcomes.time, outcomes.weights.astype(X.dtype), check_offset(offset, X))
        kind = functools.partial(
            jp.Cox,
            event=outcomes.event,
            start=outcomes.start,
            strata=None if strata is None else outcomes.strata,
            ties=self.ties,
        )
        with place, fitting(X):
            fit = self._solve(self._design(kind, rows), {})
        self.coef_, self.n_iter_ = fit.coef[0], fit.num_steps
        risk = X @ self.coef_.astype(np.float64) + (0 if rows.offset is None else rows.offset)
        self.unique_times_, self._strata = outcomes.times, outcomes.labels
        # A plain tuple, so that a pickle names no private class.
        self._baseline = tuple(fit_baseline(outcomes, risk, self.ties == "efron"))
        return self

    @property
    def _absorbs_constants(self) -> bool:
        return True

    def _loss(self, kind: LossKind, rows: Rows) -> jp.Loss:
        return kind(rows.X, rows.y, sample_weight=rows.weights, offset=rows.offset)

    def predict(self, X: MatrixLike, *, offset: ArrayLike | None = None) -> np.ndarray:
        """Returns the risk score `X @ coef_ + offset`. A higher one means an earlier event."""
        return self._predict_linear(X, offset)

    def score(
        self,
        X: MatrixLike,
        y: ArrayLike,
        sample_weight: ArrayLike | None = None,
        *,
        offset: ArrayLike | None = None,
        start: ArrayLike | None = None,
        strata: ArrayLike | None = None,
    ) -> float:
        """Returns Harrell's concordance index, over pairs at risk together in one stratum."""
        risk = self.predict(X, offset=offset).astype(np.float64)
        return concordance(Outcomes(len(risk), y, sample_weight, start, strata), risk)

    def predict_cumulative_hazard_function(
        self,
        X: MatrixLike,
        return_array: bool = False,
        *,
        offset: ArrayLike | None = None,
        strata: ArrayLike | None = None,
    ) -> np.ndarray:
        """Returns each row's cumulative hazard, as a function of time with steps `x` and `y`.

        Args:
            return_array: Whether to return its values instead, one column for each of
                `unique_times_`.
            strata: One label a row, required if `fit` had any.
        """
        risk = self.predict(X, offset=offset)
        places, count = self._find_strata(strata, len(risk)), len(self.unique_times_)
        hazards = Baseline(*self._baseline).cumulative_hazards(risk, places, count)
        return hazards if return_array else self._as_functions(hazards, 0.0)

    def predict_survival_function(
        self,
        X: MatrixLike,
        return_array: bool = False,
        *,
        offset: ArrayLike | None = None,
        strata: ArrayLike | None = None,
    ) -> np.ndarray:
        """Returns each row's chance to outlive a time. See `predict_cumulative_hazard_function`."""
        hazards = self.predict_cumulative_hazard_function(X, True, offset=offset, strata=strata)
        return np.exp(-hazards) if return_array else self._as_functions(np.exp(-hazards), 1.0)

    def _as_functions(self, curves: np.ndarray, initial: float) -> np.ndarray:
        return np.array([StepFunction(self.unique_times_, curve, initial) for curve in curves])

    def _find_strata(self, strata: ArrayLike | None, num_rows: int) -> np.ndarray:
        if (strata is None) != (self._strata is None):
            raise ValueError("strata must be given if it was given to fit, and only then")
        if strata is None or self._strata is None:
            return np.zeros(num_rows, int)
        labels, places = number_strata(strata)
        places = one_a_row("strata", places, num_rows)
        known = {label: number for number, label in enumerate(self._strata.tolist())}
        if unknown := [label for label in labels.tolist() if label not in known]:
            raise ValueError(f"strata holds {unknown[0]!r}, which fit did not see")
        return np.array([known[label] for label in labels.tolist()])[places]
