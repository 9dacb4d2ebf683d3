"""What the estimators share: checking data, building a loss, and fitting it."""

import warnings
from typing import Any

import jax
import numpy as np
import scipy.sparse
from sklearn.base import BaseEstimator, is_classifier
from sklearn.model_selection import check_cv
from sklearn.utils.validation import check_is_fitted, validate_data

import jaxprox as jp
from jaxprox._src import checks
from jaxprox._src.numerics import round_up

_ACCEPTED = {"accept_sparse": ["csr", "csc"], "dtype": [np.float64, np.float32]}


def _pad_rows(X: Any, y: np.ndarray, weights: np.ndarray) -> tuple[Any, np.ndarray, np.ndarray]:
    """Adds rows without weight, so that folds of nearly equal size share compiled code."""
    extra = round_up(len(y), least_unit=32) - len(y)
    if extra and scipy.sparse.issparse(X):
        X = X.copy()
        X.resize(len(y) + extra, X.shape[1])
    elif extra:
        X = np.pad(X, ((0, extra), (0, 0)))
    return X, np.pad(y, (0, extra), mode="edge"), np.pad(weights, (0, extra))


def check_alpha(alpha: Any, name: str = "alpha") -> Any:
    array = checks.as_array(name, alpha)
    if name == "alpha" and array.ndim:
        raise ValueError(f"alpha must be one number, but has shape {array.shape}")
    checks.nonnegative(name, array).enforce()
    return alpha


class LinearEstimator(BaseEstimator):
    fit_intercept: bool
    max_iter: int
    tol: float | None

    def __sklearn_tags__(self) -> Any:
        tags = super().__sklearn_tags__()
        tags.input_tags.sparse = True
        return tags

    def _check_data(self, X: Any, y: Any, sample_weight: Any, **options: Any) -> tuple[Any, ...]:
        X, y = validate_data(self, X, y, **_ACCEPTED, **options)
        weights = np.asarray(1.0 if sample_weight is None else sample_weight, X.dtype)
        if weights.shape not in ((), (len(y),)):
            raise ValueError(f"sample_weight has shape {weights.shape}, but X has {len(y)} rows")
        if not weights.any():
            raise ValueError("sample_weight must not be all zero")
        return X, y, np.broadcast_to(weights, len(y))

    def _loss(self, kind: Any, X: Any, y: np.ndarray, weights: np.ndarray) -> jp.Loss:
        X, y, weights = _pad_rows(X, y, weights)
        return kind(X, y, sample_weight=weights, intercept=self.fit_intercept)

    def _solver_options(self) -> dict[str, Any]:
        return {"tol": self.tol, "max_steps": checks.as_count("max_iter", self.max_iter)}

    def _last_fit(self, shape: tuple[int, ...]) -> tuple[np.ndarray, np.ndarray]:
        """The coefficients and intercepts to start from, one row an output."""
        if getattr(self, "warm_start", False) and hasattr(self, "coef_"):
            coef = np.atleast_2d(self.coef_)
            if coef.shape == shape:
                return coef, np.broadcast_to(self.intercept_, len(coef))
        return np.zeros(shape), np.zeros(shape[0])

    def _solve(self, loss: jp.Loss, penalty: jp.Penalty, coef: Any, intercept: Any) -> Any:
        """Returns the coefficients, the intercept and the number of steps, in NumPy."""
        x0 = (np.asarray(coef), np.asarray(intercept)) if self.fit_intercept else np.asarray(coef)
        solution = jp.minimize(loss, penalty, x0, **self._solver_options())
        if self.tol is None and isinstance(loss, jp.Multinomial) and solution.converged:
            # scikit-learn expects equivalent fits to agree to seven digits. Other losses end on
            # a Newton step that gives them; this one converges only linearly.
            with warnings.catch_warnings(action="ignore", category=jp.ConvergenceWarning):
                refined = jp.minimize(loss, penalty, solution.x, tol=1e-11, max_steps=10)
            solution = solution._replace(x=refined.x)
        solution = jax.device_get(solution)
        coef, intercept = solution.x if self.fit_intercept else (solution.x, 0 * solution.x[0])
        return np.array(coef), np.array(intercept), int(solution.num_steps)

    def _predict_linear(self, X: Any) -> np.ndarray:
        check_is_fitted(self)
        return validate_data(self, X, reset=False, **_ACCEPTED) @ self.coef_.T + self.intercept_


def choose_alpha(
    estimator: Any, loss: jp.Loss, penalty: jp.Penalty, X: Any, y: np.ndarray
) -> np.ndarray:
    """Sets `alphas_` and `alpha_`, and returns the held-out losses, one row an alpha."""
    grid: dict[str, Any]
    if np.ndim(estimator.alphas):
        grid = {"lams": np.sort(check_alpha(estimator.alphas, "alphas"))[::-1]}
    else:
        checks.fraction("eps", checks.as_scalar("eps", estimator.eps)).enforce()
        grid = {"num_lams": checks.as_count("alphas", estimator.alphas), "min_ratio": estimator.eps}
    folds = list(check_cv(estimator.cv, y, classifier=is_classifier(estimator)).split(X, y))
    options = estimator._solver_options()
    result = jp.cross_validate(loss, penalty, folds=folds, **grid, **options)
    estimator.alphas_, estimator.alpha_ = np.array(result.lams), float(result.best_lam)
    return np.array(result.scores).T
