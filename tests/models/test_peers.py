"""Agreement with statsmodels and skglm, on real data that ships with a package."""

import numpy as np
import pytest
import skglm
import statsmodels.api as sm
from sklearn.datasets import load_diabetes
from sksurv.datasets import load_gbsg2

import jaxprox as jp


@pytest.mark.parametrize("ties", ["efron", "breslow"])
def test_cox_agrees_with_statsmodels(ties):
    X, y = load_gbsg2()
    A = X[["age", "tsize", "pnodes", "progrec", "estrec"]].to_numpy(float)
    time, event = np.ceil(y["time"] / 30), y["cens"]  # In months, so that most events are tied.
    # Between months, since statsmodels counts a row as at risk at the very time of its entry.
    start = np.floor(time * np.random.default_rng(0).random(len(time)) ** 3)
    strata, offset = X["tgrade"].to_numpy(str), -0.3 * (X["horTh"] == "yes").to_numpy()
    theirs = sm.PHReg(
        time, A, event, entry=start + 0.5, strata=strata, offset=offset, ties=ties
    ).fit()
    loss = jp.Cox(A, time, event, start=start, strata=strata, offset=offset, ties=ties)
    ours = jp.minimize(loss)
    np.testing.assert_allclose(ours.x, theirs.params, rtol=1e-5)
    assert ours.value == pytest.approx(-theirs.llf / len(time), rel=1e-10)


@pytest.mark.parametrize(
    ("kind", "family"),
    [
        (jp.Gamma, sm.families.Gamma(sm.families.links.Log())),
        (jp.Tweedie, sm.families.Tweedie(var_power=1.5)),
        (jp.NegativeBinomial, sm.families.NegativeBinomial(alpha=1.0)),
    ],
)
def test_families_agree_with_statsmodels(kind, family):
    visits = sm.datasets.randhie.load_pandas()
    A, b = visits.exog.to_numpy(), visits.endog.to_numpy()
    A, b = (A[b > 0], b[b > 0]) if kind is jp.Gamma else (A, b)
    A, offset = A[:, 1:], -0.1 * A[:, 0]
    theirs = sm.GLM(b, sm.add_constant(A), family, offset).fit(tol=1e-12).params
    coef, intercept = jp.minimize(kind(A, b, offset=offset, intercept=True)).x
    np.testing.assert_allclose(np.r_[intercept, coef], theirs, atol=1e-5)


def skglm_solver(name, A, b, gamma):
    kind = skglm.penalties.MCPenalty if name == "MCP" else skglm.penalties.SCAD
    solver = skglm.solvers.AndersonCD(tol=1e-10, fit_intercept=False)
    datafit, A = skglm.datafits.Quadratic(), np.asfortranarray(A)
    return lambda lam, x: solver.solve(A, b, datafit, kind(lam, gamma), x.copy(), A @ x)[0]


@pytest.mark.slow
@pytest.mark.parametrize("name", ["MCP", "SCAD"])
def test_concave_paths_agree_with_skglm(name):
    A, b = load_diabetes(return_X_y=True)
    A, b, penalty = A / A.std(axis=0), b - b.mean(), getattr(jp, name)(1.0)
    # One serum measure is nearly a sum of the others, and with it there are several local minima.
    for columns, is_unique in [(np.arange(10), False), ([0, 1, 2, 3, 4, 6, 8, 9], True)]:
        loss = jp.LeastSquares(A[:, columns], b)
        ours = jp.path(loss, penalty, num_lams=40, min_ratio=0.005, tol=1e-10)
        solve, theirs = skglm_solver(name, A[:, columns], b, penalty.gamma), np.zeros(len(columns))
        for lam, x in zip(np.asarray(ours.lams), np.array(ours.x), strict=True):
            theirs = solve(lam, theirs if is_unique else x)
            np.testing.assert_allclose(x, theirs, atol=1e-5)
