"""A primal-dual solve is `CONVERGED` only where it should be."""

import functools

import cvxpy as cp
import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxprox as jp
from tests.problems import solve_with_cvxpy
from tests.splitting.cases import (
    ALL,
    NOISY,
    SEEN,
    A,
    C,
    D,
    b,
    c,
    constrained,
    denoise,
    deviations,
    distance,
    filter_trend,
    on_both_engines,
    squares,
)

pytestmark = [
    pytest.mark.filterwarnings("ignore::jaxprox.ConvergenceWarning"),
    pytest.mark.usefixtures("either_default"),
]

OPPOSED = np.r_[C[:4], -C[:1] - C[1:2]]  # Its last row contradicts the first two, for a low bound.


@pytest.mark.parametrize("gap", [1.0, 1e-3])
def test_constraints_that_cannot_hold(gap):
    upper = np.r_[c[:4], -c[0] - c[1] - gap]
    with pytest.warns(jp.ConvergenceWarning, match="cannot all hold"):
        solution = constrained(C=OPPOSED, upper=upper)
    assert solution.status == jp.Status.INFEASIBLE and solution.num_steps < 100
    assert constrained(C=OPPOSED, upper=upper + np.r_[0, 0, 0, 0, gap]).converged


def test_a_huge_multiplier_excuses_nothing():
    """It grows for ever beside a contradiction too slight to prove."""
    assert not constrained(C=OPPOSED, upper=np.r_[c[:4], -c[0] - c[1] - 1e-5]).converged
    solution = constrained(dual0=np.full(5, 1e12))
    assert solution.converged and solution.value == pytest.approx(
        float(constrained().value), rel=1e-6
    )


@pytest.mark.slow
def test_boxes_that_do_not_meet():
    solution = jp.minimize(jp.LeastSquares(A, b), jp.Box(0, 1) + jp.Box(2, 3))
    assert solution.status == jp.Status.INFEASIBLE


@pytest.mark.parametrize("seed", range(12))
def test_hard_random_problems(seed):
    """Columns that are nearly parallel, and bounds that may or may not have a point in common."""
    rng = np.random.default_rng(seed)
    data = rng.normal(size=(40, 1)) + 10 ** -rng.uniform(0, 3) * rng.normal(size=A.shape)
    rows, lam, x = (
        rng.normal(size=(5, 3)) @ rng.normal(size=(3, 12)),
        10 ** -rng.uniform(1, 4),
        cp.Variable(12),
    )
    upper = rng.normal(size=5)
    optimum = solve_with_cvxpy(squares(x, data) + lam * cp.norm1(x), [rows @ x <= upper])
    solution = constrained(lam, data, b, rows, upper=upper)
    if optimum == np.inf:
        assert solution.status == jp.Status.INFEASIBLE
    else:
        assert solution.converged and solution.value == pytest.approx(optimum, rel=1e-6)
        assert np.max(rows @ solution.x - upper) < 1e-6 * (1 + np.abs(solution.x).max())


@pytest.mark.parametrize("offset", [1e6, 1.7e9])
def test_nearly_parallel_columns_give_the_optimum_or_another_status(offset):
    """A constant column, beside timestamps."""
    near, far = (np.c_[np.ones(40), np.arange(40.0) + shift, A[:, 2:]] for shift in (0, offset))
    targets, rows = b + np.arange(40) / 10, C * (np.arange(12) > 1)
    for solve in (deviations, functools.partial(constrained, 0.0, C=rows)):
        ours, optimum = solve(A=far, b=targets, max_steps=2000), solve(A=near, b=targets)
        assert optimum.converged
        assert not ours.converged or ours.value == pytest.approx(float(optimum.value), rel=1e-6)


def test_large_entries_that_cancel_hide_no_contradiction():
    rows, upper = np.r_[D[:4], -D[:1]], np.r_[np.zeros(4), -1.0]
    assert not constrained(0.0, b=A @ np.full(12, 1e9), C=rows, upper=upper).converged


@on_both_engines
def test_an_overwhelming_penalty_is_not_taken_for_an_optimum_of_zero(method):
    solution, optimum = denoise(1e13, method=method, max_steps=300), NOISY.size * NOISY.var() / 2
    assert not solution.converged or solution.value == pytest.approx(optimum, rel=1e-6)


@pytest.mark.slow
def test_a_small_cost_on_a_variable_that_can_go_far():
    bounds = jp.Composed(jp.Box(-np.inf, [1, 1e7]), np.eye(2))
    solution = jp.minimize(lambda x: -x[0] - 1e-7 * x[1], bounds, np.zeros(2), max_steps=500)
    assert not solution.converged or solution.value == pytest.approx(-2)


@pytest.mark.slow
def test_a_start_beyond_a_barrier():
    class Barrier(jp.Penalty):
        def __call__(self, z):
            return -jnp.log(z).sum()

        def prox(self, v, step):
            return (v + jnp.sqrt(v * v + 4 * step)) / 2

    penalty = jp.Composed(Barrier(), np.eye(2), 5.0)
    solution = jp.minimize(distance, penalty, np.zeros(2), args=(np.ones(2),))
    assert solution.converged
    np.testing.assert_allclose(solution.x, 3 + 5**0.5, rtol=1e-3)


def test_an_optimum_of_zero():
    exact = deviations(b=A @ A[0])
    assert exact.converged
    np.testing.assert_allclose(exact.x, A[0], atol=1e-10)


@on_both_engines
def test_an_image_that_needs_no_change(method):
    for lam, image in ((0.1, 0.3 * ALL), (0.0, NOISY)):
        solution = denoise(lam, image, method=method)
        assert solution.converged
        np.testing.assert_allclose(solution.x, image, atol=1e-10)


def test_a_minimiser_of_zero():
    solution = constrained(lam=1e3, lower=0.0, upper=0.0)
    assert solution.converged and not solution.x.any()


@on_both_engines
def test_an_image_far_from_zero(method):
    far = denoise(0.1, NOISY + 1e4, method=method)
    assert far.value == pytest.approx(float(denoise(0.1).value), rel=1e-6)


@on_both_engines
@pytest.mark.parametrize("mask", [ALL, SEEN], ids=["whole", "holes"])
def test_an_image_very_far_from_zero_is_not_taken_for_a_level_one(method, mask):
    """Its noise is some fifty roundings."""
    image = NOISY + 1e13
    for lam in (0.1, 10.0):
        far = denoise(lam, image, mask, method=method, max_steps=30)
        assert not far.converged or far.value <= denoise(lam, image - 1e13, mask).value * (1 + 1e-6)


@pytest.mark.slow
def test_an_exact_fit_on_correlated_columns_in_float32():
    for seed in range(10):
        rng = np.random.default_rng(seed)
        columns = np.float32((A + 3 * A[:, :1]) * 10 ** rng.uniform(-1, 1, 12))
        x, rows = np.float32(rng.normal(size=12)), np.float32(C)
        slack = jp.Composed(jp.Box(-np.inf, rows @ x + 1), rows)
        fit = jp.minimize(jp.LeastSquares(columns, columns @ x), slack)
        assert fit.converged
        np.testing.assert_allclose(fit.x, x, atol=0.02)


def test_a_tolerance_out_of_reach_stalls_at_a_good_point():
    solution = constrained(tol=0.0)
    assert solution.status == jp.Status.STALLED and solution.num_steps < 500
    assert solution.value == pytest.approx(float(constrained().value), rel=1e-6)


def test_the_step_limit():
    for limit in (0, 3):
        solution = filter_trend(10.0, max_steps=limit)
        assert (solution.status, solution.num_steps) == (jp.Status.MAX_STEPS, limit)


@pytest.mark.slow
def test_no_minimum():
    linear = jp.minimize(jnp.sum, jp.Composed(jp.L1(1.0), D), np.zeros(12))
    assert not linear.converged
    one_label = jp.Logistic(A, np.ones(40), intercept=True)
    status = jp.minimize(one_label, jp.Composed(jp.L1(0.1), D) + jp.L1(0.1), max_steps=500).status
    assert status == jp.Status.NO_MINIMUM


@pytest.mark.slow
def test_an_outlier_whose_row_fades():
    data, labels = A.copy(), np.sign(b)
    penalty = jp.Composed(jp.L1(0.02), D) + jp.L1(0.01)
    rest = jp.minimize(jp.Logistic(data, labels, sample_weight=np.arange(40) > 0), penalty)
    column = np.argmax(abs(rest.x))
    data[0, column] = 999999999 * labels[0] * np.sign(rest.x[column])
    solution, x = jp.minimize(jp.Logistic(data, labels), penalty), cp.Variable(12)
    loss = cp.sum(cp.logistic(-cp.multiply(labels[1:], A[1:] @ x))) / 40
    optimum = solve_with_cvxpy(loss + 0.02 * cp.tv(x) + 0.01 * cp.norm1(x))
    assert solution.converged and solution.value == pytest.approx(optimum, rel=1e-6)


NOT_LINEAR = [jnp.abs, jnp.square, jnp.sort, lambda x: x + 1e-9, lambda x: jnp.clip(x, -9, 9)]
NOT_LINEAR += [lambda x: x + jax.lax.stop_gradient(x), lambda x: jnp.stack([1e6 * x[0], abs(x[1])])]


@pytest.mark.parametrize("operator", NOT_LINEAR)
def test_an_operator_that_is_not_linear_has_no_value(operator):
    with pytest.raises(ValueError, match="operator must be linear"):
        jp.Composed(jp.L1(1.0), operator)(A[0])


@pytest.mark.slow
def test_an_operator_that_is_not_linear_is_never_solved():
    def solve(start):
        return jp.minimize(distance, jp.Composed(jp.L1(1.0), jnp.abs), start, args=(A[0],))

    with pytest.raises(ValueError, match="operator must be linear"):
        solve(A[1])
    assert jax.jit(solve)(A[1]).status == jp.Status.INVALID
