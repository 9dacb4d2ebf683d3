"""The peers, each on its preferred memory layout, in a process that can be stopped."""

import multiprocessing
import warnings
from typing import Any

import celer
import numpy as np
import scipy.sparse
import skglm
from sklearn import linear_model

from bench.data import Case, objective
from bench.measure import loosest

PEERS = ("liblinear", "scikit-learn", "skglm", "celer")
LONGEST_CALL = 3.0
_HANG = 60.0  # Leaves time for Numba to compile.


def estimator(peer: str, logistic: bool, lam: float, rows: int, tall: bool, tol: float) -> Any:
    shared = {"fit_intercept": False, "tol": tol}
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

    def solve(tol: float) -> np.ndarray:
        rows, columns = A.shape
        return (
            estimator(peer, case.logistic, case.lam, rows, rows > columns, tol).fit(data, b).coef_
        )

    solve(1e-2)  # Numba compiles here.
    return loosest(
        solve,
        lambda x: objective(A, b, case.logistic, case.lam, x) / case.optimum - 1,
        LONGEST_CALL,
    )[1]


def time_peer(peer: str, cases: list[Case]) -> list[float]:
    """The time to 1e-6 on each case: infinite past the cap, and NaN if the peer lacks the model."""
    context = multiprocessing.get_context("spawn")
    pool, times = context.Pool(1), []
    for case in cases:
        if peer == "liblinear" and not case.logistic:
            times.append(np.nan)
            continue
        try:
            times.append(pool.apply_async(_time, (peer, case, case.A, case.b)).get(_HANG))
        except multiprocessing.TimeoutError:
            times.append(np.inf)
            pool.terminate()
            pool = context.Pool(1)
    pool.terminate()
    return times
