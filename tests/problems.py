"""Seeded problems, and answers to them that owe nothing to jaxprox."""

import cvxpy as cp
import numpy as np
from sklearn.linear_model import Lasso


def regression(m=40, n=12, seed=0, active=4):
    rng = np.random.default_rng(seed)
    A = rng.normal(size=(m, n))
    truth = np.zeros(n)
    truth[:active] = rng.uniform(1, 2, active) * rng.choice([-1, 1], active)
    return A, A @ truth + 0.3 * rng.normal(size=m)


def classification(m=40, n=12, seed=0):
    A, b = regression(m, n, seed)
    return A, np.sign(b + 2 * np.random.default_rng(seed + 1).normal(size=m))


def lasso(A, b, lam, **options):
    model = Lasso(lam, **{"fit_intercept": False, "tol": 1e-14, "max_iter": 10**6, **options})
    return model.fit(A, b).coef_


def lasso_value(A, b, lam, x):
    x = np.asarray(x, float)
    return np.mean((A @ x - b) ** 2) / 2 + lam * np.abs(x).sum()


def solve_with_cvxpy(objective, constraints=()):
    problem = cp.Problem(cp.Minimize(objective), list(constraints))
    return problem.solve(cp.CLARABEL, tol_gap_abs=1e-10, tol_gap_rel=1e-10, tol_feas=1e-10)
