"""`lambda_max`, `duality_gap` and the rule that stops on the gap."""

import jax
import numpy as np
import pytest

import jaxprox as jp
from tests.catalogue import GROUP_WEIGHTS, GROUPS, LOSSES, PENALTIES, WEIGHTS, A, b, optimum

ROW_WEIGHTS = np.random.default_rng(0).integers(0, 4, 40)
SPARSIFYING = {
    "weighted": lambda lam: jp.L1(lam, WEIGHTS),
    "positive": lambda lam: jp.L1(lam, WEIGHTS[::-1], positive=True),
    "elastic": lambda lam: jp.ElasticNet(lam, 0.4, WEIGHTS),
    "groups": lambda lam: jp.GroupLasso(lam, GROUPS, GROUP_WEIGHTS),
    "sparse groups": lambda lam: jp.SparseGroupLasso(lam, GROUPS, 0.4),
}


@pytest.mark.parametrize(
    "name", ["L1", "L1-weighted-positive", "ElasticNet", "GroupLasso", "SparseGroupLasso"]
)
def test_the_gap_bounds_the_distance_to_cvxpy_s_optimum(name):
    loss, penalty, (best, x) = jp.LeastSquares(A, b), PENALTIES[name][0](0.3), optimum(name)
    noise = np.random.default_rng(0).normal(size=(30, 12)) * np.logspace(-8, 1, 30)[:, None]
    points = abs(x + noise) if "positive" in name else x + noise
    gaps = jax.vmap(lambda x: jp.duality_gap(loss, penalty, x))(points)
    assert (gaps >= jax.vmap(jp.Problem(loss, penalty))(points) - best - 1e-8).all()
    assert gaps[0] < 1e-4


@pytest.mark.parametrize("method", [jp.ProjectedGradient(), jp.NewtonSR1()], ids=repr)
@pytest.mark.parametrize("name", LOSSES)
@pytest.mark.slow
def test_the_gap_closes_with_an_intercept_and_weights(name, method):
    kind, targets, _ = LOSSES[name]
    loss = kind(A, targets, sample_weight=ROW_WEIGHTS, intercept=True)
    penalty = jp.L1(0.05, WEIGHTS[:, None] if name == "Multinomial" else WEIGHTS)
    options = {"method": method, "history": True, "max_steps": 3000}
    solution = jp.minimize(loss, penalty, stop="gap", tol=1e-9, **options)
    values, gaps, _ = (column[: solution.num_steps] for column in solution.history)
    assert (gaps * values >= values - solution.value - 1e-12).all()


@pytest.mark.parametrize(
    "name",
    [pytest.param(n, marks=() if n == "weighted" else pytest.mark.slow) for n in SPARSIFYING],
)
@pytest.mark.usefixtures("engine")
def test_lambda_max_is_where_the_first_coefficient_enters(name):
    loss = jp.Logistic(A, b > 0, sample_weight=ROW_WEIGHTS, intercept=True)
    build = SPARSIFYING[name]
    lam = float(jp.lambda_max(loss, build(7.0)))
    free = np.count_nonzero(jp.minimize(loss, build(1e3 * lam)).x.coef)
    assert np.count_nonzero(jp.minimize(loss, build(lam)).x.coef) == free
    assert np.count_nonzero(jp.minimize(loss, build(0.999 * lam)).x.coef) > free


@pytest.mark.usefixtures("engine")
def test_lambda_max_in_closed_form():
    assert jp.lambda_max(jp.LeastSquares(A, b), jp.L1(1)) == pytest.approx(abs(b @ A).max() / 40)
    assert jp.lambda_max(jp.LeastSquares(A, b), jp.ElasticNet(1, 0)) == np.inf


def test_an_unknown_dual_is_refused():
    with pytest.raises(TypeError, match="not Box"):
        jp.minimize(jp.LeastSquares(A, b), jp.Box(0, 1), stop="gap")
    with pytest.raises(TypeError, match="needs a built-in loss"):
        jp.duality_gap(np.sum, jp.L1(1), b)
