"""With an intercept, a column far from zero changes nothing but the intercept."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.sparse as sp
from jax.sharding import NamedSharding, PartitionSpec

import jaxprox as jp
from tests.problems import lasso, lasso_value, regression

A, b = regression(64, 12)
A = np.round(A * 64) / 64  # So that adding an offset is exact.
b = A[:, :3] @ [2, -1, 1] + b / 10 + 3
LAM = 0.05
CENTRED = A - A.mean(axis=0), b - b.mean()
COEF = lasso(*CENTRED, LAM)
BEST = lasso_value(*CENTRED, LAM, COEF)


def moved(offset, dtype=np.float64):
    return (A + offset * (np.arange(12) == 0)).astype(dtype)


def value_at(data, x):
    coef, intercept = (np.asarray(part, np.float64) for part in x)
    return lasso_value(data.astype(np.float64), b - intercept, LAM, coef)


def sparse_and_wide(data):
    return sp.hstack([sp.coo_array(data), sp.coo_array((64, 40))])


def by_rows(data):
    return jax.device_put(data, NamedSharding(jax.make_mesh((4,), ("i",)), PartitionSpec("i")))


@pytest.mark.parametrize(
    "form",
    [
        np.asarray,
        jnp.asarray,
        sparse_and_wide,
        pytest.param(by_rows, marks=[pytest.mark.slow, pytest.mark.cpu]),
    ],
)
def test_a_first_order_method_finds_the_coefficient_of_a_timestamp(form):
    data = moved(1.7e9)
    loss = jp.LeastSquares(form(data), b, intercept=True)
    solution = jp.minimize(loss, jp.L1(LAM), method=jp.AdaptiveSR1())
    x = solution.x.coef[:12], solution.x.intercept
    assert COEF[0] > 1
    assert value_at(data, x) == pytest.approx(BEST, rel=1e-6)
    assert jp.Problem(loss, jp.L1(LAM))(solution.x) == pytest.approx(BEST, rel=1e-6)


def test_starts_states_and_bounds_speak_of_the_users_columns():
    data, method = moved(1e6), jp.AdaptiveSR1()
    loss = jp.LeastSquares(data, b, intercept=True)
    optimum = COEF, b.mean() - data.mean(axis=0) @ COEF
    assert jp.minimize(loss, jp.L1(LAM), optimum, method=method).num_steps == 0
    assert jp.duality_gap(loss, jp.L1(LAM), optimum) < 1e-7
    problem = jp.Problem(loss, jp.L1(LAM))
    state = method.step(problem, method.init(problem, (np.ones(12), -1e6)))
    assert state.value == pytest.approx(value_at(data, state.x), rel=1e-8)


@pytest.mark.slow
@pytest.mark.usefixtures("engine")
def test_a_large_batch_a_path_and_shards():
    data = moved(1e7)
    loss = jp.LeastSquares(data, b, intercept=True)
    batch = jax.vmap(lambda lam: jp.minimize(loss, jp.L1(lam)))(np.full(100, LAM))
    np.testing.assert_allclose(batch.value, BEST, rtol=1e-6)
    assert jp.lambda_max(loss, jp.L1(1)) == pytest.approx(abs(CENTRED[1] @ A).max() / 64)
    path = jp.path(loss, jp.L1(1), [4 * LAM, 2 * LAM, LAM])
    sharded = jp.minimize(jp.shard(loss), jp.L1(LAM), method=jp.FISTA())
    for x in (jax.tree.map(lambda leaf: leaf[-1], path.x), sharded.x):
        assert value_at(data, x) == pytest.approx(BEST, rel=1e-6)


def test_the_derivative_in_float32_from_traced_data():
    def fit(lam, data):
        loss = jp.LeastSquares(data, b, intercept=True)
        return jp.minimize(loss, jp.L1(lam), method=jp.AdaptiveSR1()).x

    data, used = moved(3000, np.float32), COEF != 0
    slope = jax.jit(jax.jacfwd(fit))(np.float32(LAM), data)
    columns = CENTRED[0][:, used]
    exact = -np.linalg.solve(columns.T @ columns / 64, np.sign(COEF[used]))
    np.testing.assert_allclose(np.asarray(slope.coef)[used], exact, rtol=1e-3)
    assert slope.intercept == pytest.approx(-data.mean(axis=0)[used] @ exact, rel=1e-3)


def test_a_constant_column_and_rows_without_weight():
    data = np.r_[np.zeros((6, 13)), np.c_[moved(1e7), np.full(64, 0.1)]]
    weights = np.r_[np.zeros(6), np.ones(64)]
    loss = jp.LeastSquares(data, np.r_[np.zeros(6), b], sample_weight=weights, intercept=True)
    coef = jp.minimize(loss, method=jp.AdaptiveSR1()).x.coef
    np.testing.assert_allclose(coef, np.r_[np.linalg.lstsq(*CENTRED)[0], 0], atol=1e-5)


@pytest.mark.filterwarnings("ignore::jaxprox.ConvergenceWarning")
@pytest.mark.usefixtures("engine")
def test_large_targets_in_float32_end_soon_with_a_true_value():
    for seed in range(10):
        data = np.random.default_rng(seed).normal(size=(64, 8)).astype(np.float32)
        targets = (data[:, 0] + b + 3000).astype(np.float32)
        solution = jp.minimize(jp.LeastSquares(data, targets, intercept=True), jp.L1(LAM))
        centred = [part - part.mean(axis=0) for part in map(np.float64, (data, targets))]
        best = lasso_value(*centred, LAM, lasso(*centred, LAM))
        assert solution.num_steps < 100
        assert solution.value == pytest.approx(best, rel=2e-4)
