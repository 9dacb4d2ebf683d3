"""The driver: statuses, stopping, history, pytrees and compilation."""

import pickle
import subprocess
import sys

import chex
import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxprox as jp
from tests.problems import lasso, lasso_value, regression

A, b = regression()


def squares(x, A, b):
    return jnp.mean((A @ x - b) ** 2) / 2


def test_a_function_of_a_pytree_with_mixed_args():
    def distance(x, target, power, kind):
        assert kind == "squares"
        return jnp.sum((x["w"] - target) ** power) + (x["c"][0] + 2) ** 2

    x0 = {"w": np.full((2, 2), 9), "c": (0.5,)}
    target = np.array([[0.25, 3], [-1, 0.75]])
    solution = jp.minimize(distance, jp.Box(0, 1), x0, args=(target, 2, "squares"))
    np.testing.assert_allclose(solution.x["w"], [[0.25, 1], [0, 0.75]], atol=1e-6)
    assert solution.x["c"] == (0,)
    assert solution.value == pytest.approx(9)


@pytest.mark.usefixtures("engine")
def test_history_is_padded_and_ends_at_the_answer():
    solution = jp.minimize(jp.LeastSquares(A, b), jp.L1(0.1), history=True, max_steps=101)
    steps = int(solution.num_steps)
    for column in solution.history:
        np.testing.assert_array_equal(np.isfinite(column), np.arange(101) < steps)
    assert solution.history.value[steps - 1] == pytest.approx(solution.value)
    assert solution.history.residual[steps - 1] == solution.residual


@pytest.mark.parametrize("max_steps", [0, 1, 17])
def test_the_step_limit_is_exact_and_warns(max_steps):
    with pytest.warns(jp.ConvergenceWarning, match="Raise max_steps"):
        solution = jp.minimize(
            jp.LeastSquares(A, b), method=jp.MemorylessSR1(), tol=0, max_steps=max_steps
        )
    assert (solution.status, solution.num_steps) == (jp.Status.MAX_STEPS, max_steps)
    assert solution.status == jp.Status.MAX_STEPS
    assert not solution.converged


def test_a_solution_prints_briefly_and_pickles():
    solution = jp.minimize(jp.LeastSquares(A, b), jp.L1(0.1))
    assert str(solution).startswith("Solution(CONVERGED, value=")
    np.testing.assert_array_equal(pickle.loads(pickle.dumps(solution)).x, solution.x)


def test_the_step_rule_stops_at_the_first_small_step_with_exact_zeros():
    options = {"method": jp.MemorylessSR1(), "stop": "step", "history": True, "max_steps": 500}
    solution = jp.minimize(jp.LeastSquares(3 * A, b), jp.L1(0.3), tol=1e-6, **options)
    sizes = solution.history.residual[: solution.num_steps]
    assert sizes[-1] <= 1e-6 < sizes[:-1].min()
    np.testing.assert_array_equal(solution.x == 0, lasso(3 * A, b, 0.3) == 0)


def test_a_small_step_far_from_the_optimum_is_not_convergence():
    loss = jp.LeastSquares(1e-7 * A, b)
    with pytest.warns(jp.ConvergenceWarning, match="STALLED"):
        jp.minimize(loss, method=jp.MemorylessSR1(), stop="step", tol=1e-6)


def test_new_values_compile_nothing(compilations):
    def solve(seed, lam, rho, tol, max_steps):
        data, method = regression(seed=seed), jp.MemorylessSR1(rho)
        options = {"method": method, "tol": tol, "max_steps": max_steps}
        jp.minimize(jp.LeastSquares(*data), jp.L1(lam), **options)
        jp.minimize(squares, jp.L1(lam), np.zeros(12), args=data, **options)

    solve(0, 0.1, 0.9, 1e-6, 1000)
    before = compilations()
    solve(1, 1, np.float32(0.5), np.float64(1e-4), 2000)
    solve(2, np.array(0.2), 2, None, 3000)
    assert compilations() == before > 0


def test_the_function_is_traced_a_bounded_number_of_times():
    chex.clear_trace_counter()
    counted = chex.assert_max_traces(squares, n=1)
    assert jp.minimize(counted, jp.L1(0.1), np.zeros(12), args=(A, b)).converged


@pytest.mark.usefixtures("engine")
def test_bad_members_of_a_batch_leave_the_others_alone():
    def solve(A, lam):
        return jp.minimize(jp.LeastSquares(A, b), jp.L1(lam))

    batch = jax.vmap(solve)(np.stack([A, A * np.nan, A]), np.array([0.1, 0.1, -1]))
    assert batch.status.tolist() == [jp.Status.CONVERGED, jp.Status.INVALID, jp.Status.INVALID]
    np.testing.assert_allclose(batch.x[0], lasso(A, b, 0.1), atol=1e-6)
    assert np.isnan(batch.x[1:]).all()
    assert "1 CONVERGED, 2 INVALID" in str(batch)


def test_unbounded_and_nan_members_get_their_status():
    def solve(c):
        return jp.minimize(lambda x: c * x @ x - x.sum(), None, jnp.ones(2), max_steps=2000)

    batch = jax.vmap(solve)(jnp.array([1, 0, -1, jnp.nan]))
    assert batch.converged.tolist() == [True, False, False, False]
    assert batch.status[3] == jp.Status.NONFINITE
    np.testing.assert_allclose(batch.x[0], 0.5)
    assert np.isfinite(batch.x).all()


@pytest.mark.parametrize("method", [None, jp.MemorylessSR1()])
@pytest.mark.parametrize("x64", [True, False])
@pytest.mark.usefixtures("jax_engine")
def test_float32_stays_float32_and_stalls_at_its_best(method, x64):
    best = lasso_value(A, b, 0.1, lasso(A, b, 0.1))
    with jax.enable_x64(x64):
        loss = jp.LeastSquares(A.astype(np.float32), b)
        solution = jp.minimize(loss, jp.L1(np.float64(0.1)), method=method)
        with pytest.warns(jp.ConvergenceWarning):
            stalled = jp.minimize(loss, jp.L1(0.1), method=method, tol=1e-12)
    assert solution.x.dtype == solution.value.dtype == np.float32
    assert lasso_value(A, b, 0.1, solution.x) == pytest.approx(best, rel=1e-4)
    assert stalled.status == jp.Status.STALLED
    assert stalled.num_steps < 400
    assert lasso_value(A, b, 0.1, stalled.x) == pytest.approx(best, rel=1e-6)


@pytest.mark.usefixtures("engine")
@pytest.mark.usefixtures("first_order")
def test_a_warm_start_is_judged_like_a_cold_one():
    optimum = lasso(A, b, 0.1)
    for loss, args in ((jp.LeastSquares(A, b), ()), (squares, (A, b))):
        assert jp.minimize(loss, jp.L1(0.1), optimum, args=args).num_steps == 0
        for start in (optimum + 1e-3, optimum + 1e6):
            x = jp.minimize(loss, jp.L1(0.1), start, args=args).x
            np.testing.assert_allclose(x, optimum, atol=1e-6)


@pytest.mark.parametrize("scale", [1e-6, 1e6])
@pytest.mark.usefixtures("engine")
def test_rescaling_changes_nothing(scale):
    optimum = lasso(A, b, 0.1)
    scaled_data = jp.minimize(jp.LeastSquares(scale * A, b), jp.L1(0.1 * scale))
    np.testing.assert_allclose(scale * scaled_data.x, optimum, atol=1e-6)
    args = scale**0.5 * A, scale**0.5 * b
    scaled_objective = jp.minimize(squares, jp.L1(0.1 * scale), np.zeros(12), args=args)
    np.testing.assert_allclose(scaled_objective.x, optimum, atol=1e-6)


@pytest.mark.parametrize("dtype", [np.float32, np.float64])
@pytest.mark.usefixtures("engine")
def test_a_minimum_of_zero_converges(dtype):
    wide, target = (array.astype(dtype) for array in regression(10, 30))
    x = jp.minimize(jp.LeastSquares(wide, target)).x
    np.testing.assert_allclose(wide @ x, target, atol=1e3 * np.finfo(dtype).eps)
    x = jp.minimize(lambda x: jnp.sum((x * x - 2) ** 2), jp.Box(0, 5), np.ones(3, dtype)).x
    np.testing.assert_allclose(x, np.sqrt(2), rtol=1e-5)


@pytest.mark.usefixtures("engine")
def test_a_value_of_zero_is_not_mistaken_for_a_minimum():
    x = jp.minimize(lambda x: x @ x / 2 - b @ x, None, np.zeros(40)).x
    np.testing.assert_allclose(x, b, atol=1e-6)
    # The loss is zero at the origin, which the first step lands on.
    np.testing.assert_array_equal(jp.minimize(jnp.sum, jp.Box(-4, 9), np.ones(3)).x, -4)
    assert jp.minimize(jp.Poisson([[1.0]], [np.e]), None, [1.0]).x == pytest.approx(1)


def test_a_long_coordinate_is_not_mistaken_for_a_converged_one():
    scales = np.r_[1e-9, np.ones(11)]
    best = lasso_value(A, b, 0, np.linalg.lstsq(A, b)[0])
    for loss, args in ((jp.LeastSquares(A * scales, b), ()), (squares, (A * scales, b))):
        options = {"args": args, "method": jp.MemorylessSR1(), "max_steps": 500}
        with pytest.warns(jp.ConvergenceWarning):
            assert jp.minimize(loss, None, np.zeros(12), **options).value > 2 * best


def test_import_changes_no_setting_and_loads_no_extra():
    script = (
        "import jax, sys; before = dict(jax.config.values); import jaxprox, jaxprox.datasets\n"
        "assert all(jax.config.values[name] == value for name, value in before.items())\n"
        "assert not {'sklearn', 'matplotlib', 'tqdm'} & set(sys.modules)"
    )
    subprocess.run([sys.executable, "-c", script], check=True)
