"""What the estimators share: checking data, building a loss, and fitting it."""

import contextlib
import functools
import warnings
from collections.abc import Callable, Iterable, Iterator, Mapping
from typing import ClassVar, Self, TypeAlias

import jax
import numpy as np
import scipy.sparse
from numpy.typing import ArrayLike
from sklearn import get_config
from sklearn.base import BaseEstimator, is_classifier
from sklearn.model_selection import BaseCrossValidator, check_cv
from sklearn.utils import Tags
from sklearn.utils.metadata_routing import (
    MetadataRouter,
    MethodMapping,
    get_routing_for_object,
    process_routing,
)
from sklearn.utils.validation import check_is_fitted, validate_data

import jaxprox as jp
from jaxprox._src.entry.folds import row_numbers
from jaxprox._src.matrices.base import HostMatrix
from jaxprox._src.matrices.convert import MatrixLike
from jaxprox._src.support import checks, library, platform
from jaxprox._src.support.naming import Named
from jaxprox._src.support.node import replace
from jaxprox._src.support.numerics import round_up
from jaxprox._src.support.transfer import results_in_numpy

Splitter: TypeAlias = int | BaseCrossValidator | Iterable[tuple[ArrayLike, ArrayLike]] | None
Metadata: TypeAlias = Mapping[str, object]
"""The keywords for a splitter's `split`."""

_ACCEPTED = {"accept_sparse": ["csr", "csc"], "dtype": [np.float64, np.float32]}


def _pad_rows(
    X: HostMatrix, y: np.ndarray, weights: np.ndarray
) -> tuple[HostMatrix, np.ndarray, np.ndarray]:
    """Adds rows without weight, so that folds of nearly equal size share the JAX engine's code."""
    extra = round_up(len(y), least_unit=32) - len(y)
    if extra and scipy.sparse.issparse(X):
        X = X.copy()
        X.resize(len(y) + extra, X.shape[1])
    elif extra:
        X = np.pad(X, ((0, extra), (0, 0)))
    return X, np.pad(y, (0, extra), mode="edge"), np.pad(weights, (0, extra))


@contextlib.contextmanager
def fitting(X: HostMatrix) -> Iterator[None]:
    """Solves in the dtype of `X`, whatever JAX is set to."""
    with jax.enable_x64(X.dtype == np.float64), results_in_numpy():
        yield


def exported(estimator: Named) -> Named:
    """Gives an estimator the public path that pickles record."""
    estimator.__module__ = "jaxprox.sklearn"
    return estimator


def check_alpha(alpha: float) -> float:
    array = checks.as_array("alpha", alpha)
    if array.ndim:
        raise ValueError(f"alpha must be one number, but has shape {array.shape}")
    checks.nonnegative("alpha", array).enforce()
    return alpha


class LinearEstimator(BaseEstimator):
    fit_intercept: bool
    max_iter: int
    tol: float | None

    # This makes `SelectFromModel` cut at 1e-5, and not at the mean size of a coefficient.
    penalty = "l1"

    def fit(self, X: MatrixLike, y: ArrayLike, sample_weight: ArrayLike | None = None) -> Self:
        """Fits the model: in float32 if `X` is float32, and otherwise in float64."""
        return self._fit(X, y, sample_weight, {})

    def _fit(
        self, X: MatrixLike, y: ArrayLike, sample_weight: ArrayLike | None, metadata: Metadata
    ) -> Self:
        raise NotImplementedError

    def __sklearn_tags__(self) -> Tags:
        tags = super().__sklearn_tags__()
        tags.input_tags.sparse = True
        return tags

    def _check_data(
        self, X: MatrixLike, y: ArrayLike, sample_weight: ArrayLike | None, **options: bool
    ) -> tuple[HostMatrix, np.ndarray, np.ndarray]:
        data, targets = validate_data(self, X, y, **_ACCEPTED, **options)
        rows = len(targets)
        weights = np.asarray(1.0 if sample_weight is None else sample_weight, data.dtype)
        if weights.shape not in ((), (rows,)):
            raise ValueError(f"sample_weight has shape {weights.shape}, but X has {rows} rows")
        if not weights.any():
            raise ValueError("sample_weight must not be all zero")
        return data, targets, np.broadcast_to(weights, rows)

    def _loss(
        self, kind: Callable[..., jp.Loss], X: HostMatrix, y: np.ndarray, weights: np.ndarray
    ) -> jp.Loss:
        if not (library.is_available() and platform.is_eager_on_cpu()):
            X, y, weights = _pad_rows(X, y, weights)
        return kind(X, y, sample_weight=weights, intercept=self.fit_intercept)

    def _max_steps(self) -> int:
        return checks.as_count("max_iter", self.max_iter)

    def _last_fit(self, shape: tuple[int, ...]) -> tuple[np.ndarray, np.ndarray]:
        """The coefficients and intercepts to start from, one row an output."""
        if getattr(self, "warm_start", False) and hasattr(self, "coef_"):
            coef = np.atleast_2d(self.coef_)
            if coef.shape == shape:
                return coef, np.broadcast_to(self.intercept_, len(coef))
        return np.zeros(shape), np.zeros(shape[0])

    def _solve(
        self, loss: jp.Loss, penalty: jp.Penalty, coef: np.ndarray, intercept: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray, int]:
        """Returns the coefficients, the intercept and the number of steps, in NumPy."""
        x0 = (np.asarray(coef), np.asarray(intercept)) if self.fit_intercept else np.asarray(coef)
        solution = jp.minimize(loss, penalty, x0, tol=self.tol, max_steps=self._max_steps())
        if self.tol is None and isinstance(loss, jp.Multinomial) and solution.converged:
            # scikit-learn expects equivalent fits to agree to seven digits. Other losses end on
            # a Newton step that gives them; this one converges only linearly.
            with warnings.catch_warnings(action="ignore", category=jp.ConvergenceWarning):
                refined = jp.minimize(loss, penalty, solution.x, tol=1e-11, max_steps=10)
            solution = replace(solution, x=refined.x)
        coef, intercept = solution.x if self.fit_intercept else (solution.x, 0 * solution.x[0])
        return np.array(coef), np.array(intercept), int(solution.num_steps)

    def _predict_linear(self, X: MatrixLike) -> np.ndarray:
        check_is_fitted(self)
        return validate_data(self, X, reset=False, **_ACCEPTED) @ self.coef_.T + self.intercept_


class CrossValidated(LinearEstimator):
    """An estimator that chooses its own `alpha`."""

    alphas: int | ArrayLike
    eps: float
    cv: Splitter

    # It is the splitter that requests `groups`, if it has a use for them.
    __metadata_request__fit: ClassVar = {"groups": False}

    def fit(
        self,
        X: MatrixLike,
        y: ArrayLike,
        sample_weight: ArrayLike | None = None,
        groups: ArrayLike | None = None,
        **params: object,
    ) -> Self:
        """Chooses `alpha`, and fits all rows with it.

        Args:
            groups: One label a row, for a `cv` such as `GroupKFold`.
            params: Whatever else `cv` requests. They need scikit-learn's metadata routing.
        """
        metadata = params if groups is None else {"groups": groups, **params}
        if get_config()["enable_metadata_routing"]:
            splitter = get_routing_for_object(self._splitter())
            if sample_weight is not None and splitter.consumes("split", ["sample_weight"]):
                metadata = {"sample_weight": sample_weight, **metadata}
            metadata = process_routing(self, "fit", **metadata)["splitter"]["split"]
        elif params:
            raise TypeError(
                f"fit got the unexpected arguments {sorted(params)}: to pass them to cv, "
                "call sklearn.set_config(enable_metadata_routing=True)"
            )
        return self._fit(X, y, sample_weight, metadata)

    def get_metadata_routing(self) -> MetadataRouter:
        """Tells scikit-learn that `fit` passes on what `cv` requests."""
        mapping = MethodMapping().add(caller="fit", callee="split")
        router = MetadataRouter(owner=type(self).__name__).add_self_request(self)
        return router.add(splitter=self._splitter(), method_mapping=mapping)

    def _splitter(self) -> Splitter:
        """`cv`, if it can request anything. `check_cv` would use up a generator of folds."""
        return self.cv if hasattr(self.cv, "split") else None

    def _folds(
        self, X: HostMatrix, y: np.ndarray, metadata: Metadata
    ) -> list[tuple[np.ndarray, np.ndarray]]:
        """Row numbers, since masks and negative indices would count the loss's padding."""
        if isinstance(self.cv, Iterable) and self._splitter() is None:
            return row_numbers("cv", self.cv, len(y))
        splitter = check_cv(self.cv, y, classifier=is_classifier(self))
        return row_numbers("cv", splitter.split(X, y, **metadata), len(y))

    def _choose_alpha(
        self, loss: jp.Loss, penalty: jp.Penalty, X: HostMatrix, y: np.ndarray, metadata: Metadata
    ) -> np.ndarray:
        """Sets `alphas_` and `alpha_`, and returns the held-out losses, one row an alpha."""
        if np.ndim(self.alphas):
            alphas = checks.as_array("alphas", self.alphas)
            checks.nonnegative("alphas", alphas).enforce()
            score = functools.partial(jp.cross_validate, lams=np.sort(alphas)[::-1])
        else:
            checks.fraction("eps", checks.as_scalar("eps", self.eps)).enforce()
            count = checks.as_count("alphas", self.alphas)
            score = functools.partial(jp.cross_validate, num_lams=count, min_ratio=self.eps)
        folds = self._folds(X, y, metadata)
        result = score(loss, penalty, folds=folds, tol=self.tol, max_steps=self._max_steps())
        self.alphas_, self.alpha_ = np.array(result.lams), float(result.best_lam)
        return np.array(result.scores).T
