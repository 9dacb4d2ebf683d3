"""The process that `cold_start` times. Each way of fitting imports only what it needs.

Usage: python -m bench.cold_fit WAY RESULT.npz PROBLEM.npz TOL [PROBLEM.npz TOL ...]

Only scikit-learn reads `TOL`: jaxprox runs at its default.
"""

import sys
from collections.abc import Mapping

import numpy as np

Problem = Mapping[str, np.ndarray]
"""`A`, `b`, `logistic`, and `lam`: one value, or several to cross-validate on five folds."""
Fit = tuple[float, np.ndarray]
"""The value of `lam`, and the coefficients."""


def theirs(problem: Problem, tol: float) -> Fit:
    from sklearn import linear_model

    A, b, lam = problem["A"], problem["b"], problem["lam"]
    shared = {"fit_intercept": False, "tol": tol, "max_iter": 10**5}
    if lam.ndim:
        model = linear_model.LassoCV(alphas=lam, cv=5, **shared).fit(A, b)
        return model.alpha_, model.coef_
    if problem["logistic"]:
        options = {"solver": "liblinear", "l1_ratio": 1, "random_state": 0}
        model = linear_model.LogisticRegression(C=1 / (len(b) * float(lam)), **options, **shared)
    else:
        model = linear_model.Lasso(float(lam), precompute=len(b) > A.shape[1], **shared)
    return float(lam), model.fit(A, b).coef_


def theirs_from_text(problem: Problem, tol: float) -> Fit:
    """Reads the LIBSVM file that the command reads, which `problem` names as `text`."""
    from sklearn.datasets import load_svmlight_file

    A, b = load_svmlight_file(str(problem["text"]))
    rest = {key: problem[key] for key in ("lam", "logistic")}
    return theirs({"A": A.toarray(), "b": b, **rest}, tol)


def estimator(problem: Problem, tol: float) -> Fit:
    from jaxprox import sklearn

    A, b, lam = problem["A"], problem["b"], problem["lam"]
    if lam.ndim:
        model = sklearn.LassoCV(lam, cv=5, fit_intercept=False).fit(A, b)
        return model.alpha_, model.coef_
    kind = sklearn.SparseLogisticRegression if problem["logistic"] else sklearn.Lasso
    return float(lam), kind(float(lam), fit_intercept=False).fit(A, b).coef_


def minimize(problem: Problem, tol: float, jit: bool = False) -> Fit:
    import jax

    import jaxprox as jp

    jax.config.update("jax_enable_x64", True)
    kind, lam = jp.Logistic if problem["logistic"] else jp.LeastSquares, float(problem["lam"])

    def solve(A: np.ndarray | jax.Array, b: np.ndarray | jax.Array) -> jax.Array:
        return jp.minimize(kind(A, b), jp.L1(lam)).x

    return lam, np.asarray((jax.jit(solve) if jit else solve)(problem["A"], problem["b"]))


def jitted(problem: Problem, tol: float) -> Fit:
    return minimize(problem, tol, jit=True)


WAYS = {way.__name__: way for way in (theirs, theirs_from_text, estimator, minimize, jitted)}

if __name__ == "__main__":
    way, result, *jobs = sys.argv[1:]
    pairs = zip(jobs[::2], jobs[1::2], strict=True)
    lams, xs = zip(*(WAYS[way](np.load(file), float(tol)) for file, tol in pairs), strict=True)
    np.savez(result, *xs, lams=lams)
