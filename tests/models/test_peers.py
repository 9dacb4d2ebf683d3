"""Agreement with statsmodels and skglm, on real data that ships with a package."""

import numpy as np
import pytest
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


@pytest.mark.slow
@pytest.mark.parametrize("name", ["MCP", "SCAD"])
def test_concave_paths_agree_with_skglm(name):
    skglm = pytest.importorskip("skglm")
    A, b = load_diabetes(return_X_y=True)
    A, b = A / A.std(axis=0), b - b.mean()
    penalty = getattr(jp, name)(1.0)
    ours = jp.path(jp.LeastSquares(A, b), penalty, num_lams=40, min_ratio=0.005, tol=1e-10)
    kind = skglm.penalties.MCPenalty if name == "MCP" else skglm.penalties.SCAD
    solver = skglm.solvers.AndersonCD(tol=1e-10, fit_intercept=False, ws_strategy="subdiff")
    coef = np.zeros(10)
    for lam, x in zip(np.asarray(ours.lams), ours.x, strict=True):
        pair = skglm.datafits.Quadratic(), kind(lam, penalty.gamma)
        coef = solver.solve(np.asfortranarray(A), b, *pair, coef.copy(), A @ coef)[0]
        np.testing.assert_allclose(x, coef, atol=1e-5)
