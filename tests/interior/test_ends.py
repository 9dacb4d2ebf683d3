"""How interior points end, when the default chooses them, and what they refuse."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.optimize

import jaxprox as jp
from tests.catalogue import GROUPS, A, Shifted, b
from tests.interior.cases import METHOD, mean_square, quadratic

pytestmark = pytest.mark.filterwarnings("ignore::jaxprox.ConvergenceWarning")
both_dtypes = pytest.mark.parametrize("dtype", [np.float64, np.float32])
FAR = np.full(8, np.inf)


def program(Q, q, G, lower, upper, dtype, start=0.0):
    """All have four unknowns and eight rows, and so share their compiled code."""
    Q, q, G, lower, upper = (np.asarray(v, dtype) for v in (Q * np.eye(4), q, G, lower, upper))
    rules = jp.Composed(jp.Box(lower, upper), G)
    return jp.minimize(quadratic, rules, np.full(4, start, dtype), args=(Q, q))


@both_dtypes
def test_random_linear_programs_end_as_the_simplex_method_says(dtype):
    names = {0: jp.Status.CONVERGED, 2: jp.Status.INFEASIBLE, 3: jp.Status.NO_MINIMUM}
    rng, seen = np.random.default_rng(0), []
    for _ in range(150):
        G, h, q = (rng.normal(size=shape).astype(dtype) for shape in ((8, 4), 8, 4))
        G *= 10 ** rng.uniform(-2, 2, 4)
        right = scipy.optimize.linprog(q, G, h, bounds=(None, None))
        fit = program(0, q, G, -FAR, h, dtype)
        seen.append(int(fit.status))
        assert fit.status in (names[right.status], jp.Status.STALLED)
        assert not fit.converged or fit.value == pytest.approx(right.fun, rel=1e-4, abs=1e-5)
    assert all(seen.count(status) >= 20 for status in names.values())
    assert seen.count(jp.Status.STALLED) <= (0 if dtype == np.float64 else 3)


@both_dtypes
def test_a_minimiser_or_a_minimum_of_zero(dtype):
    cone, zero = np.r_[np.eye(4), -np.ones((4, 4))], np.zeros(8)
    orthant = np.r_[np.zeros(4), -FAR[:4]]
    for Q, q, lower, start in [
        (1, [1, -3, 2, -1], zero, 0.0),  # No other point is feasible.
        (0, [1, 3, 2, 1], orthant, 1.0),
        (1, [0, 0, 0, 0], orthant, 1.0),  # No multiplier is positive.
        (1, [0, 0, 0, 0], orthant, 0.0),
    ]:
        fit = program(Q, q, cone, lower, FAR, dtype, start)
        assert fit.converged and abs(fit.x).max() < 1e-9 and abs(fit.value) < 1e-9
    anywhere = program(0, zero[:4], cone, orthant + 1, FAR, dtype)
    assert anywhere.converged and anywhere.x.min() >= 1


@both_dtypes
def test_contradictions_end_where_they_are_broken_least(dtype):
    rows, ones = np.r_[np.eye(4), np.eye(4)], np.ones(4)
    for lower, upper in [
        (np.r_[3 * ones, -FAR[:4]], np.r_[FAR[:4], ones]),
        [np.r_[3 * ones, ones]] * 2,
    ]:
        fit = program(1, ones, rows, lower, upper, dtype)
        assert fit.status == jp.Status.INFEASIBLE
        np.testing.assert_allclose(fit.x, 2, atol=0.05)


def fading(x, depth, wall):
    return jnp.exp(-x[0]) + wall * x[0] + (x[1] - 1) ** 2 + depth


@both_dtypes
@pytest.mark.parametrize("depth", [0, 1])
def test_a_slope_that_fades_is_told_from_one_that_turns(dtype, depth):
    def solve(wall):
        return jp.minimize(fading, None, np.zeros(2, dtype), args=(dtype(depth), dtype(wall)))

    assert solve(0).status == jp.Status.NO_MINIMUM
    assert solve(1e-5).converged and solve(1e-5).x[0] == pytest.approx(np.log(1e5), rel=1e-3)


def test_a_minimum_without_curvature():
    fit = jp.minimize(lambda x: jnp.sum(x**4), None, np.array([1.0, -2.0]))
    assert fit.converged and abs(fit.x).max() < 1e-6


def test_a_kink_in_the_function_is_no_minimum_by_itself():
    fit = jp.minimize(lambda x: jnp.abs(x - 0.3).sum() + 1, None, np.array([-1.2, 1.0]))
    assert not fit.converged or fit.value == pytest.approx(1, rel=1e-6)


def test_each_member_of_a_batch_has_its_own_end():
    rows = np.r_[np.eye(4), -np.eye(4)]

    def solve(Q, top):
        rules = jp.Composed(jp.Box(-np.inf, jnp.r_[jnp.full(4, top), jnp.zeros(4)]), rows)
        return jp.minimize(quadratic, rules, np.zeros(4), args=(Q * np.eye(4), -np.ones(4)))

    fits = jax.vmap(solve)(np.array([1, 1, 0, 1, np.nan]), np.array([0.5, -1, np.inf, np.nan, 1]))
    names = ["CONVERGED", "INFEASIBLE", "NO_MINIMUM", "INVALID", "NONFINITE"]
    assert [jp.Status(int(code)).name for code in fits.status] == names
    np.testing.assert_allclose(fits.x[0], 0.5)


def test_the_step_limit_and_the_history():
    fit = jp.minimize(mean_square, jp.L1(0.1), np.zeros(12), args=(A, b), max_steps=3, history=True)
    assert (fit.status, fit.num_steps) == (jp.Status.MAX_STEPS, 3)
    assert fit.history.value[-1] == pytest.approx(float(fit.value))


@jax.custom_vjp
def one_way(x):
    return x @ x


one_way.defvjp(lambda x: (x @ x, x), lambda x, cotangent: (2 * cotangent * x,))


def squares(x):
    return jnp.sum((x - 1) ** 2)


@pytest.mark.parametrize(
    "loss, penalty, shape, options, factorises",
    [
        (squares, jp.L1(0.1), 32, {}, True),
        (squares, jp.L1(0.1), 33, {}, False),
        (squares, jp.Composed(jp.L1(0.1), jnp.diff), 400, {}, True),
        (squares, jp.Composed(jp.L1(0.1), jnp.diff), 401, {}, False),
        (squares, jp.L1Ball(1.0), 17, {}, False),  # It doubles the unknowns.
        (squares, jp.GroupLasso(0.1, GROUPS), 12, {}, False),
        (squares, Shifted(0.1), 12, {}, False),
        (squares, jp.TotalVariation(0.1, isotropic=False), (4, 4), {}, False),
        (squares, jp.L1(0.1), 12, {"stop": "step"}, False),
        (squares, jp.L1(0.1), 12, {"diff": "unroll", "max_steps": 3}, False),
        (one_way, jp.L1(0.1), 12, {}, False),
        (jp.LeastSquares(A, b), jp.Simplex(), 12, {}, True),
    ],
)
def test_the_default_goes_by_size_and_structure(loss, penalty, shape, options, factorises):
    traced = jax.make_jaxpr(lambda x0: jp.minimize(loss, penalty, x0, **options))(np.zeros(shape))
    assert ("cholesky" in str(traced)) == factorises


def test_by_name_it_takes_a_function_with_only_a_reverse_rule():
    fit = jp.minimize(one_way, jp.Box(1, 2), np.full(3, 1.5), method=METHOD)
    assert fit.converged and (fit.x == 1).all()


@pytest.mark.parametrize(
    "penalty, start, message",
    [
        (jp.L1(0.1), np.zeros(2001), "at most 2,000 unknowns.*2,001; use AdaptiveSR1"),
        (jp.Composed(jp.L1(0.1), lambda x: jnp.tile(x, 300)), np.zeros(1000), "rows.*PrimalDual"),
        (jp.L2Ball(1.0), np.zeros(3), "not L2Ball; use AdaptiveSR1"),
        (jp.TotalVariation(1.0), np.zeros((3, 3)), "piecewise linear.*use PrimalDual"),
        (jp.L1(0.1), np.zeros(3, complex), "needs real numbers"),
    ],
)
def test_what_it_cannot_take_is_refused_with_the_name_of_another(penalty, start, message):
    with pytest.raises(ValueError, match=message):
        jp.minimize(lambda x: jnp.sum(jnp.abs(x) ** 2), penalty, start, method=METHOD)
