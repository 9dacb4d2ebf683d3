"""The peers, each on its preferred memory layout, in a process that can be stopped."""

import functools
import multiprocessing
import warnings
from typing import Any

import celer
import glum
import numpy as np
import scipy.sparse
import skglm
from sklearn import linear_model

from bench.data import Case, objective
from bench.measure import loosest

PEERS = ("liblinear", "scikit-learn", "skglm", "celer", "glum")
LONGEST_CALL = 3.0
GLUM_COLUMNS = 500  # It is made for tall data, and forms a dense Hessian.
_HANG = 60.0  # Leaves time for Numba to compile.
_OPTIONS = {"glum": [{"hessian_approx": 0.0}, {"hessian_approx": 0.1}]}  # The faster one counts.


def estimator(
    peer: str, logistic: bool, lam: float, rows: int, tall: bool, tol: float, **extra: float
) -> Any:
    if peer == "glum":
        family = "binomial" if logistic else "normal"
        return glum.GeneralizedLinearRegressor(
            alpha=lam, l1_ratio=1, family=family, fit_intercept=False, gradient_tol=tol, **extra
        )
    shared = {"fit_intercept": False, "tol": tol, **extra}
    if peer == "skglm":
        return (skglm.SparseLogisticRegression if logistic else skglm.Lasso)(lam, **shared)
    if peer == "celer" and logistic:
        return celer.LogisticRegression(C=1 / (rows * lam), **shared)
    if peer == "celer":
        return celer.Lasso(lam, **shared)
    if not logistic:
        return linear_model.Lasso(lam, precompute=tall, max_iter=10**5, **shared)
    solver = "liblinear" if peer == "liblinear" else "saga"
    options = {"solver": solver, "l1_ratio": 1, "max_iter": 10**4, "random_state": 0}
    return linear_model.LogisticRegression(C=1 / (rows * lam), **options, **shared)


def _time(peer: str, case: Case, A: Any, b: np.ndarray) -> float:
    warnings.simplefilter("ignore")
    by_rows = case.logistic and peer in ("liblinear", "scikit-learn")
    if scipy.sparse.issparse(A):
        data = (scipy.sparse.csr_matrix if by_rows else scipy.sparse.csc_matrix)(A)
        data.indices, data.indptr = np.int32(data.indices), np.int32(data.indptr)
    else:
        data = np.asarray(A, order="C" if by_rows else "F")
    y = 1.0 * (b > 0) if peer == "glum" and case.logistic else b

    def solve(options: dict[str, float], tol: float) -> np.ndarray:
        rows, columns = A.shape
        model = estimator(peer, case.logistic, case.lam, rows, rows > columns, tol, **options)
        return model.fit(data, y).coef_

    def error(x: np.ndarray) -> float:
        return objective(A, b, case.logistic, case.lam, x) / case.optimum - 1

    solve({}, 1e-2)  # Numba compiles here.
    solvers = (functools.partial(solve, options) for options in _OPTIONS.get(peer, [{}]))
    return min(loosest(solver, error, LONGEST_CALL)[1] for solver in solvers)


def _suits(peer: str, case: Case) -> bool:
    if peer == "glum":
        return case.A.shape[1] <= GLUM_COLUMNS
    return case.logistic or peer != "liblinear"


def _wake() -> None:
    """Calling this makes a new process import the peers."""


class Peer:
    """A peer in a process of its own, which rests between cases."""

    def __init__(self, name: str) -> None:
        self.name = name
        self._start()

    def _start(self) -> None:
        self._pool = multiprocessing.get_context("spawn").Pool(1)
        self._pool.apply(_wake)  # Its imports must not run beside a solve.

    def time(self, case: Case) -> float:
        """The time to 1e-6: infinite past the cap, and NaN if the peer does not suit."""
        if not _suits(self.name, case):
            return np.nan
        try:
            return self._pool.apply_async(_time, (self.name, case, case.A, case.b)).get(_HANG)
        except multiprocessing.TimeoutError:
            self.close()
            self._start()
            return np.inf

    def close(self) -> None:
        self._pool.terminate()
