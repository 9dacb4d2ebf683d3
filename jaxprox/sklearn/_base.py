"""What the estimators share: their arguments, building a loss, and fitting it."""

import contextlib
import dataclasses
from collections.abc import Callable, Iterator, Mapping
from typing import NamedTuple, Self, TypeAlias, TypeVar, dataclass_transform

import jax
import numpy as np
from numpy.typing import ArrayLike
from sklearn import exceptions
from sklearn.base import BaseEstimator, is_classifier
from sklearn.utils import Tags
from sklearn.utils.validation import check_is_fitted, validate_data

import jaxprox as jp
from jaxprox._columns import Columns
from jaxprox._src.loop.solution import warning_as
from jaxprox._src.matrices.base import HostMatrix
from jaxprox._src.matrices.convert import MatrixLike
from jaxprox._src.native import library
from jaxprox._src.support import checks, misreads, platform
from jaxprox._src.support.naming import Named
from jaxprox._src.support.rounding import require_variation
from jaxprox._src.support.transfer import results_in_numpy
from jaxprox.sklearn._columns import PerColumn, one_a_column
from jaxprox.sklearn._guards import one_thread_at_a_time
from jaxprox.sklearn._rows import Rows, check_offset, check_weights, given, screened

Metadata: TypeAlias = Mapping[str, object]
"""The keywords for a splitter's `split`."""

LossKind: TypeAlias = Callable[..., jp.Loss]

_Estimator = TypeVar("_Estimator")

_ACCEPTED = {"accept_sparse": ["csr", "csc"], "dtype": [np.float64, np.float32]}


class Design(NamedTuple):
    """The user's rows, and their loss in the units of the penalty."""

    kind: LossKind
    rows: Rows
    columns: Columns
    loss: jp.Loss


class Fit(NamedTuple):
    """A model in the data's units, with one row of `coef` and one intercept for each output."""

    coef: np.ndarray
    intercept: np.ndarray
    num_steps: int = 0


@contextlib.contextmanager
def fitting(X: HostMatrix) -> Iterator[None]:
    """Solves in the dtype of `X`, whatever JAX is set to."""
    with jax.enable_x64(X.dtype == np.float64), results_in_numpy(), warning_as(ConvergenceWarning):
        yield


def exported(estimator: Named) -> Named:
    """Gives a class the public path that pickles record."""
    estimator.__module__ = "jaxprox.sklearn"
    return estimator


@exported
class ConvergenceWarning(jp.ConvergenceWarning, exceptions.ConvergenceWarning):
    """What the estimators warn with. A filter for jaxprox's class or scikit-learn's catches it."""


@dataclass_transform(kw_only_default=True, eq_default=False, field_specifiers=(dataclasses.field,))
def with_arguments(estimator: type[_Estimator]) -> type[_Estimator]:
    """Writes the `__init__` that scikit-learn wants, from the fields of a class and of its bases.

    The defaults stay on the class, where a pickle that is older than an argument finds them.
    """
    return dataclasses.dataclass(estimator, kw_only=True, eq=False, repr=False)  # type: ignore[call-overload]


def check_alpha(alpha: float) -> float:
    array = checks.as_array("alpha", alpha)
    if array.ndim:
        raise ValueError(f"alpha must be one number, but has shape {array.shape}")
    checks.nonnegative("alpha", array).enforce()
    return alpha


@with_arguments
class Bounded:
    """The arguments of an estimator that penalises each coefficient by itself."""

    penalty_factor: PerColumn = None
    lower: PerColumn = None
    upper: PerColumn = None


@with_arguments
class LinearEstimator(BaseEstimator):
    standardize: bool = False
    max_iter: int = 1000
    tol: float | None = None

    # This makes `SelectFromModel` cut at 1e-5, and not at the mean size of a coefficient.
    penalty = "l1"

    def fit(
        self,
        X: MatrixLike,
        y: ArrayLike,
        sample_weight: ArrayLike | None = None,
        *,
        offset: ArrayLike | None = None,
    ) -> Self:
        """Fits the model: in float32 if `X` is float32, and otherwise in float64.

        Args:
            offset: A known part of the linear predictor, such as the logarithm of an exposure:
                one number a row or, with several outputs, one for each of those too.
        """
        return self._fit(X, y, sample_weight, offset, {})

    def _fit(
        self,
        X: MatrixLike,
        y: ArrayLike,
        sample_weight: ArrayLike | None,
        offset: ArrayLike | None,
        metadata: Metadata,
    ) -> Self:
        place = platform.beside(X, y, sample_weight, offset)  # The checks fetch device arrays.
        X, y = self._check_data(X, y)
        weights = check_weights(sample_weight, len(y), X.dtype)
        require_variation("y", y, X.dtype, weights)
        for name, value in metadata.items():
            misreads.refuse_masked(name, value)
        with place, fitting(X):
            self._fit_rows(Rows(X, y, weights, check_offset(offset, X, self._outputs(y))), metadata)
        return self

    def __sklearn_tags__(self) -> Tags:
        tags = super().__sklearn_tags__()
        tags.input_tags.sparse = True
        return tags

    @one_thread_at_a_time()
    def _check_data(self, X: MatrixLike, y: ArrayLike) -> tuple[HostMatrix, np.ndarray]:
        multi_output = self.__sklearn_tags__().target_tags.multi_output
        X, y = screened("X", X), self._screened_targets(y)
        return validate_data(
            self, X, y, **_ACCEPTED, y_numeric=not is_classifier(self), multi_output=multi_output
        )

    @one_thread_at_a_time()
    def _check_matrix(self, X: MatrixLike, reset: bool) -> HostMatrix:
        return validate_data(self, screened("X", X), reset=reset, **_ACCEPTED)

    def _screened_targets(self, y: ArrayLike) -> ArrayLike:
        return screened("y", y)

    def _score(
        self,
        metric: Callable[..., float],
        y: ArrayLike,
        predicted: np.ndarray,
        sample_weight: ArrayLike | None,
    ) -> float:
        y, sample_weight = self._screened_targets(y), screened("sample_weight", sample_weight)
        with one_thread_at_a_time():
            return metric(y, predicted, sample_weight=sample_weight)

    def _outputs(self, y: np.ndarray) -> int:
        """How many numbers the model predicts for each row."""
        return y[0].size

    def _fit_rows(self, rows: Rows, metadata: Metadata) -> None:
        """Sets the fitted attributes."""
        raise NotImplementedError

    @property
    def _has_intercept(self) -> bool:
        return getattr(self, "fit_intercept", False)

    @property
    def _absorbs_constants(self) -> bool:
        return self._has_intercept

    def _design(self, kind: LossKind, rows: Rows, counts: np.ndarray | int = 1) -> Design:
        columns = self._columns(rows, counts)
        loss = self._loss(kind, rows._replace(X=columns.scale_matrix(rows.X)))
        return Design(kind, rows, columns, loss)

    def _columns(self, rows: Rows, counts: np.ndarray | int = 1) -> Columns:
        """In the standard deviations, each row is counted `counts` times."""
        names = getattr(self, "feature_names_in_", None)
        defaults = {"penalty_factor": 1.0, "lower": -np.inf, "upper": np.inf}
        columns = Columns(
            *(
                one_a_column(n, getattr(self, n, None), d, rows.X, names)
                for n, d in defaults.items()
            )
        )
        if not isinstance(self.standardize, (bool, np.bool_)):
            raise TypeError(f"standardize must be True or False, not {self.standardize!r}")
        if self.standardize:
            columns.standardize(rows.X, rows.weights * counts, self._absorbs_constants)
        return columns

    def _loss(self, kind: LossKind, rows: Rows) -> jp.Loss:
        if not (library.is_available() and platform.is_eager_on_cpu()):
            rows = rows.padded()
        X, y, weights, offset = rows
        return kind(X, y, sample_weight=weights, intercept=self._has_intercept, **given(offset))

    def _strength(self, design: Design, metadata: Metadata) -> tuple[float, float]:
        """The `alpha` and the `l1_ratio` to fit with."""
        return check_alpha(self.alpha), getattr(self, "l1_ratio", 1.0)

    def _penalty(self, design: Design, alpha: float, l1_ratio: float) -> jp.Penalty:
        options = design.columns.penalty_options(design.loss.output_shape)
        positive = getattr(self, "positive", False)
        if hasattr(self, "l1_ratio"):
            return jp.ElasticNet(alpha, l1_ratio, positive=positive, **options)
        return jp.L1(alpha, positive=positive, **options)

    def _max_steps(self) -> int:
        return checks.as_count("max_iter", self.max_iter)

    def _start(self, outputs: int) -> Fit:
        shape = outputs, self.n_features_in_
        if getattr(self, "warm_start", False) and hasattr(self, "coef_"):
            coef = np.atleast_2d(self.coef_)
            if coef.shape == shape:
                return Fit(coef, np.broadcast_to(getattr(self, "intercept_", 0.0), outputs))
        return Fit(np.zeros(shape), np.zeros(outputs))

    def _solve(self, design: Design, metadata: Metadata, start: Fit | None = None) -> Fit:
        loss, outputs = design.loss, design.loss.output_shape
        penalty = self._penalty(design, *self._strength(design, metadata))
        start = start or self._start(outputs[0] if outputs else 1)
        coef = design.columns.scale_coef(start.coef).T.reshape(-1, *outputs)
        x0 = (coef, start.intercept.reshape(outputs)) if self._has_intercept else coef
        solution = jp.minimize(loss, penalty, x0, tol=self.tol, max_steps=self._max_steps())
        x = solution.x
        if self.tol is None and isinstance(loss, jp.Multinomial) and solution.converged:
            # scikit-learn expects equivalent fits to agree to seven digits. Other losses end on
            # a Newton step that gives them; this one converges only linearly.
            with warning_as(None):
                x = jp.minimize(loss, penalty, x, tol=1e-11, max_steps=10).x
        coef = np.atleast_2d(np.asarray(x.coef if self._has_intercept else x).T)
        intercept = np.array(x.intercept) if self._has_intercept else np.zeros_like(coef[:, 0])
        coef = design.columns.unscale_coef(coef)
        return Fit(coef, intercept.reshape(-1), int(solution.num_steps))

    def _predict_linear(self, X: MatrixLike, offset: ArrayLike | None) -> np.ndarray:
        check_is_fitted(self)
        X = self._check_matrix(X, reset=False)
        linear = X @ self.coef_.T + getattr(self, "intercept_", 0)
        known = check_offset(offset, X, linear[0].size)
        if known is None:
            return linear
        return linear + known.reshape(len(linear), *[-1] * (linear.ndim - 1)).astype(linear.dtype)
