"""What a first-order primal-dual solve claims, it has evidence for."""

import jax.numpy as jnp
import numpy as np
import pytest
from jax.scipy.special import xlogy

import jaxprox as jp
from tests.splitting.cases import distance

pytestmark = pytest.mark.filterwarnings("ignore::jaxprox.ConvergenceWarning")

METHOD, SIZE = jp.PrimalDual(), 40


def status_between(lower, rows, upper, dtype):
    lower, rows, upper, zeros = (np.asarray(a, dtype) for a in (lower, rows, upper, [0] * SIZE))
    rules = jp.Composed(jp.Box(lower, upper), rows)
    return jp.minimize(distance, rules, zeros, args=(zeros,), method=METHOD, max_steps=500).status


@pytest.mark.parametrize("dtype", ["float32", "float64"])
@pytest.mark.parametrize("rate", [1.3, 2.0, 7.0])
def test_far_feasible_points_are_told_from_none(rate, dtype):
    rows, lower = np.eye(SIZE) - rate * np.eye(SIZE, k=-1), np.eye(SIZE)[0]
    upper = np.full(SIZE, np.inf)
    assert status_between(lower, rows, upper, dtype) != jp.Status.INFEASIBLE
    rows[0] = -rows[-1]  # Now the first row contradicts the last.
    assert status_between(lower, rows, upper, dtype) == jp.Status.INFEASIBLE


def fading(x, level, wall):
    return jnp.exp(-x[0]) + level * (1 + (x[1] - 1) ** 2) + jnp.exp(x[0] - wall)


@pytest.mark.parametrize("level", [0, 1])
@pytest.mark.parametrize("bound, wall", [(np.inf, np.inf), (1e6, np.inf), (np.inf, 1e4)])
def test_a_far_minimiser_is_told_from_none(level, bound, wall):
    rules = jp.Composed(jp.Box(-5, np.float32([bound, 5])), np.eye(2, dtype="float32"))
    start, args = np.zeros(2, "float32"), (np.float32(level), np.float32(wall))
    fit = jp.minimize(fading, rules, start, args=args, method=METHOD, max_steps=2000)
    assert (fit.status == jp.Status.NO_MINIMUM) == (bound == wall)


def squares(x, A, b):
    return jnp.mean((A @ x - b) ** 2)


@pytest.mark.parametrize("roundings", [0, 10, 16])
def test_only_columns_that_agree_to_rounding_pass_for_copies(roundings):
    free, num_converged = jp.Composed(jp.L1(0.0), np.eye(5, dtype="float32")), 0
    for seed in range(10):
        rng = np.random.default_rng(seed)
        A, b = rng.normal(size=(30, 5)), np.float32(rng.normal(size=30))
        A[:, 1] = A[:, 0] + roundings * np.finfo("float32").eps * b
        A = np.float32(A * 2.0 ** rng.integers(-12, 12, 5))
        fit = jp.minimize(squares, free, 0 * A[0], args=(A, b), method=METHOD, max_steps=300)
        num_converged += bool(fit.converged)
    assert num_converged == (0 if roundings else 10)


def test_a_slope_that_is_nan_on_a_bound_is_reported():
    counts = np.array([0.0, 0, 0, 9, 7, 0, 0, 4])
    penalty = jp.NonNegative() + jp.Composed(jp.L1(0.1), jnp.diff)
    fit = jp.minimize(lambda x: jnp.sum(x - xlogy(counts, x)), penalty, counts + 3, method=METHOD)
    assert fit.status == jp.Status.NONFINITE and np.isfinite(fit.x).all()
