"""The trips of `NewtonSR1` in JAX do not grow as the columns become alike."""

import cvxpy as cp
import jax
import numpy as np
import pytest
from scipy.special import expit

import jaxprox as jp
from bench import host_waits, workloads
from jaxprox._src.support.platform import compiling_for
from tests.problems import solve_with_cvxpy

METHOD = jp.NewtonSR1(engine="jax")


def columns(correlation, shape=(100, 50)):
    return workloads.correlated_columns(np.random.default_rng(2), *shape, correlation)


@pytest.mark.parametrize("size", [40, pytest.param(1000, marks=pytest.mark.slow)])
def test_an_accelerators_batch_of_lassos_seldom_waits_for_the_host(size):
    with host_waits.with_waits(jax.vmap(host_waits.lasso, (None, 0, 0))) as solve:
        for correlation, share in ((0, 0.1), (0.99, 0.001), (0.999, 0.0001)):
            A = columns(correlation)
            given = [np.float32(a) for a in (A, *workloads.planted(A, size, share)[:2])]
            found, waits = solve(*given)
            assert 10 < waits <= 500
            assert np.count_nonzero(np.asarray(found.converged)) >= 0.997 * size
            assert workloads.lasso_errors(*given, found.x)[found.converged].max() <= 1e-4


@pytest.mark.slow
def test_so_does_one_whose_members_each_have_a_hessian():
    A = np.float32(columns(0.999))
    labels = np.sign(workloads.planted(A, 200, 1)[0], dtype=np.float32)

    def fit(b):
        return jp.minimize(jp.Logistic(A, b), jp.L1(1e-3), method=METHOD)

    with host_waits.with_waits(jax.vmap(fit)) as solve:
        found, waits = solve(labels)
    assert found.converged.all() and waits <= 1000
    slopes = -labels * expit(-labels * (np.float64(found.x) @ A.T)) @ A / 100
    np.testing.assert_allclose(slopes[found.x != 0], -1e-3 * np.sign(found.x[found.x != 0]), 0.05)
    assert abs(slopes).max() <= 1.05e-3


WEIGHTS = np.r_[0, np.geomspace(0.01, 100, 29)]
LOWER = np.r_[0.5, -0.25, np.full(28, -np.inf)]
UPPER = np.r_[0.5, np.full(29, 0.25)]
# Each penalty, its value in CVXPY, its constraints, and the values that it makes exact.
PENALTIES = {
    "weights": (jp.L1(1e-3, WEIGHTS), lambda x: 1e-3 * WEIGHTS @ cp.abs(x), lambda x: [], 0),
    "ridge and bounds": (
        jp.ElasticNet(1e-3, 0.9, lower=LOWER, upper=UPPER),
        lambda x: 9e-4 * cp.norm1(x) + 1e-4 * cp.sum_squares(x) / 2,
        lambda x: [x[:2] >= LOWER[:2], x <= UPPER],
        0.25,
    ),
    "nonnegative": (jp.NonNegative(), lambda x: 0, lambda x: [x >= 0], 0),
    "box": (jp.Box(-0.5, 0.5), lambda x: 0, lambda x: [cp.abs(x) <= 0.5], -0.5),
}


@pytest.mark.parametrize(
    ("name", "platform", "dtype"),
    [
        ("ridge and bounds", "cpu", np.float64),
        pytest.param("weights", "cuda", np.float32, marks=pytest.mark.slow),
        pytest.param("nonnegative", "cpu", np.float32, marks=pytest.mark.slow),
        pytest.param("box", "cuda", np.float64, marks=pytest.mark.slow),
    ],
)
def test_one_step_solves_least_squares_with_each_kind_of_kink(name, platform, dtype):
    penalty, charge, constraints, exact = PENALTIES[name]
    A = columns(0.9999, (60, 30)) * np.geomspace(0.3, 3, 30)
    b = workloads.planted(A, 1, 1)[0][0] + 3
    x, intercept = cp.Variable(30), cp.Variable()
    misfit = cp.sum_squares(A @ x + intercept - b) / 120
    best = solve_with_cvxpy(misfit + charge(x), constraints(x))
    problem = jp.Problem(jp.LeastSquares(A.astype(dtype), b, intercept=True), penalty)
    with compiling_for(platform):
        state = METHOD.step(problem, METHOD.init(problem))
    np.testing.assert_allclose(state.value, best, rtol=1e-4)
    on_kink = abs(x.value - exact) < 1e-6
    assert on_kink.any() and (state.x.coef[on_kink] == exact).all()
