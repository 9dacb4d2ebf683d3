"""Derivatives of a solve, against closed forms and finite differences."""

import itertools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.sparse as sp
from jax.experimental.sparse import BCOO

import jaxprox as jp
from tests.catalogue import LOSSES, METHODS, PENALTIES, A, b, flat, shaped, solve, squares
from tests.problems import lasso, regression

pytestmark = pytest.mark.usefixtures("either_default")

rng = np.random.default_rng(0)
PROBE = rng.normal(size=12)


def slow_except(names, *quick):
    return [pytest.param(n, marks=() if n in quick else pytest.mark.slow) for n in names]


def both_modes(function):
    """The value, the forward and the reverse derivative, around one compiled solve."""

    @jax.jit
    def derivatives(t):
        value, forward = jax.linearize(function, t)
        (reverse,) = jax.vmap(jax.linear_transpose(forward, t))(jnp.eye(value.size))
        return value, forward(1.0), reverse

    return derivatives


def check_both_modes(function, at=0.0, step=1e-5, rtol=1e-4):
    """`function` maps a number to a vector."""
    derivatives = both_modes(function)
    difference = (derivatives(at + step)[0] - derivatives(at - step)[0]) / (2 * step)
    assert abs(difference).max() > 1e-3
    for derivative in derivatives(at)[1:]:
        np.testing.assert_allclose(derivative, difference, atol=rtol * abs(difference).max())


def lasso_slope(A, x):
    """The closed form of `dx / dlam`."""
    used, slope = x != 0, np.zeros(x.size)
    norms = np.linalg.norm(A[:, used], axis=0)
    gram = (A[:, used] / norms).T @ (A[:, used] / norms) / len(A)
    slope[used] = -np.linalg.solve(gram, np.sign(x[used]) / norms) / norms
    return slope


@pytest.mark.parametrize("name", slow_except(METHODS, "MemorylessSR1"))
def test_every_method_gives_the_closed_form(name):
    slope = jax.grad(lambda lam: solve("L1", lam, method=METHODS[name][0]).x @ PROBE)(0.3)
    assert slope == pytest.approx(lasso_slope(A, lasso(A, b, 0.3)) @ PROBE, rel=1e-6)


@pytest.mark.parametrize("mode", [pytest.param(jax.jacfwd, marks=pytest.mark.slow), jax.jacrev])
@pytest.mark.usefixtures("engine")
def test_the_jacobian_of_a_wide_lasso(mode):
    A, b = regression(100, 1000)
    x = lasso(A, b, 0.6)
    used = x != 0
    assert used.sum() == 4
    solve = lambda lam, b: jp.minimize(jp.LeastSquares(A, b), jp.L1(lam)).x  # noqa: E731
    in_lam, in_b = jax.jit(mode(solve, (0, 1)))(0.6, b)
    np.testing.assert_allclose(in_lam, lasso_slope(A, x), rtol=1e-6)
    np.testing.assert_allclose(in_b[used], np.linalg.pinv(A[:, used]), atol=1e-9)
    assert not in_b[~used].any()


@pytest.mark.parametrize("name", slow_except(PENALTIES, "Box"))
def test_every_penalty(name):
    def function(t):
        solution = solve(name, 0.3 + t, b + t * A[:, 0] ** 2, tol=1e-11)
        return jnp.append(flat(solution.x), solution.value)

    check_both_modes(function)


@pytest.mark.parametrize("name", LOSSES)
@pytest.mark.slow
def test_every_loss_in_its_data_and_weights(name):
    kind, targets, _ = LOSSES[name]
    change, weights = np.cos(A), 1 + np.sin(b) / 2

    def function(t):
        loss = kind(A + t * change, targets, sample_weight=weights + t * b, intercept=True)
        solution = jp.minimize(loss, jp.ElasticNet(0.05 + t, 0.9, 1 + t * A[0, 0]), tol=1e-11)
        return jnp.append(solution.x.coef, solution.value)

    check_both_modes(function)


@pytest.mark.slow
@pytest.mark.usefixtures("engine")
def test_sparse_data():
    dense = rng.normal(size=(150, 20)) * (rng.random((150, 20)) < 0.06)
    matrix, targets = BCOO.from_scipy_sparse(sp.coo_array(dense)), dense.sum(axis=1)

    def function(t):
        moved = BCOO((matrix.data + t, matrix.indices), shape=matrix.shape)
        return jp.minimize(jp.LeastSquares(moved, targets), jp.L1(0.03), tol=1e-11).x

    check_both_modes(function)


@pytest.mark.slow
def test_args_and_closed_over_values():
    def function(t):
        count = jnp.floor(t + 2.5).astype(int)  # A traced integer must not leak.

        class Closing(jp.Penalty):
            def __call__(self, x):
                return jp.L1(0.2 + t)(x)

            def prox(self, v, step):
                return jp.L1(0.2 + t).prox(v, step)

        def loss(x, b):
            return squares(x, A, b) + jnp.exp(t * x[count])

        return jp.minimize(loss, Closing(), np.zeros(12), args=(b * (1 + t),), tol=1e-11).x

    check_both_modes(function)
    eager = jax.vmap(jax.grad(lambda t: function(t) @ PROBE))(jnp.zeros(1))
    assert eager[0] == pytest.approx(jax.jacfwd(function)(0.0) @ PROBE)


def smooth_in_lam(lam):
    solution = jp.minimize(jp.Logistic(A, b > 0), jp.L1(lam), method=jp.FISTA(), tol=1e-12)
    return jnp.array([solution.x @ PROBE, solution.value])


@pytest.mark.parametrize(
    ("outer", "inner"), [*itertools.product([jax.jacfwd, jax.jacrev], repeat=2)]
)
@pytest.mark.slow
def test_second_derivatives(outer, inner):
    above, at, below = (smooth_in_lam(0.05 + step) for step in (1e-4, 0, -1e-4))
    second = jax.jit(outer(inner(smooth_in_lam)))(0.05)
    np.testing.assert_allclose(second, (above - 2 * at + below) / 1e-8, rtol=1e-3)


@pytest.mark.parametrize("plain", [False, True])
@pytest.mark.slow
@pytest.mark.usefixtures("engine")
def test_badly_scaled_columns(plain):
    scales, x = np.logspace(-6, 6, 12), lasso(A, b, 0.01)

    def solve(lam):
        loss, args = (squares, (A * scales, b)) if plain else (jp.LeastSquares(A * scales, b), ())
        return jp.minimize(loss, jp.L1(lam, scales), x / scales, args=args).x * scales

    for slope in both_modes(solve)(0.01)[1:]:
        np.testing.assert_allclose(slope, lasso_slope(A, x), rtol=1e-6)


@pytest.mark.slow
@pytest.mark.usefixtures("engine")
def test_duplicated_columns_share_the_derivative():
    def solve(lam):
        return jp.minimize(jp.LeastSquares(np.c_[A, A[:, 0]], b), jp.L1(lam)).x

    expected = lasso_slope(A, lasso(A, b, 0.1))
    for slope in both_modes(solve)(0.1)[1:]:
        np.testing.assert_allclose(slope[:12].at[0].add(slope[12]), expected, atol=1e-6)


@pytest.mark.slow
def test_zero_groups_and_the_start_have_no_derivative():
    def total(lam, x0):
        penalty = jp.GroupLasso(lam, np.arange(12) // 4)
        return jp.minimize(jp.LeastSquares(A, b), penalty, x0).x[4:].sum()

    in_lam, in_x0 = jax.grad(total, (0, 1))(1.0, np.ones(12))
    assert in_lam == 0
    assert not in_x0.any()


def test_an_unconverged_member_has_a_nan_derivative():
    def first(lam):
        return solve("L1", lam, method=jp.ISTA(), max_steps=2).x[0]

    slopes = jax.grad(lambda lams: jax.vmap(first)(lams).sum())(jnp.array([0.1, 99.0]))
    np.testing.assert_array_equal(slopes, [np.nan, 0])


@pytest.mark.slow
def test_a_linear_solve_that_fails_gives_nan():
    basis = np.linalg.qr(rng.normal(size=(200, 200)))[0]
    hessian = basis * np.logspace(-14, 0, 200) @ basis.T

    def solve(t):
        return jp.minimize(lambda x: 1 + x @ hessian @ x / 2 - t * x[0], None, np.zeros(200)).x

    assert np.isnan(jax.jacfwd(solve)(0.0)).all()


@pytest.mark.slow
@pytest.mark.usefixtures("engine")
def test_float32():
    loss = jp.LeastSquares(np.float32(A), b)
    slope = jax.jacrev(lambda lam: jp.minimize(loss, jp.L1(lam)).x)(np.float32(0.1))
    np.testing.assert_allclose(slope, lasso_slope(A, lasso(A, b, 0.1)), rtol=1e-3)


@pytest.mark.slow
@pytest.mark.usefixtures("engine")
def test_a_training_loop_compiles_once(compilations):
    @jax.jit
    def train(log_lam):
        def error(log_lam):
            x = jp.minimize(jp.LeastSquares(A[:20], b[:20]), jp.L1(jnp.exp(log_lam))).x
            return squares(x, A[20:], b[20:])

        value, slope = jax.value_and_grad(error)(log_lam)
        return log_lam - 0.5 * slope, value

    log_lam, first = train(jnp.zeros(()))
    before = compilations()
    for _ in range(99):
        log_lam, last = train(log_lam)
    assert compilations() == before
    assert last < first / 3


@pytest.mark.slow
def test_memory_does_not_grow_with_the_steps():
    def run(A, max_steps):
        def value(lam):
            solution = jp.minimize(
                jp.LeastSquares(A, b), jp.L1(lam), method=jp.ISTA(), max_steps=max_steps
            )
            return solution.x.sum(), solution.num_steps

        compiled = jax.jit(jax.grad(value, has_aux=True)).lower(0.01).compile()
        return compiled(0.01)[1], compiled.memory_analysis().temp_size_in_bytes

    (few, small), (many, large) = run(A, 200), run(A + 2, 50_000)
    assert many > 10 * few
    assert large <= small


@pytest.mark.parametrize(
    "name", slow_except([n for n in METHODS if METHODS[n][0].can_unroll], "FISTA")
)
def test_unrolling_differentiates_the_steps_taken(name):
    def function(t, steps=5):
        loss, method = jp.LeastSquares(A, b + t * A[:, 1]), METHODS[name][0]
        x0 = PROBE * (1 + t)
        return jp.minimize(
            loss, jp.L1(0.3 + t), x0, method=method, diff="unroll", max_steps=steps
        ).x

    check_both_modes(function, step=1e-7)
    # Long after convergence, the derivative is still that of the minimiser.
    slope = jax.jit(jax.grad(lambda t: function(t, 400) @ PROBE))(0.0)
    expected = lasso_slope(A, lasso(A, b, 0.3)) + np.eye(12)[1]
    assert slope == pytest.approx(expected @ PROBE, rel=1e-4)


@pytest.mark.slow
def test_unrolling_is_checkpointed_and_takes_every_step():
    def memory(steps):
        slope = jax.grad(lambda lam: solve("L1", lam, diff="unroll", max_steps=steps).value)
        return jax.jit(slope).lower(0.1).compile().memory_analysis().temp_size_in_bytes

    assert memory(10_000) < 15 * memory(100)
    assert solve("L1", 9.0, diff="unroll", max_steps=7).num_steps == 7
    with pytest.raises(ValueError, match="max_steps is required"):
        solve("L1", diff="unroll")
    with pytest.raises(ValueError, match="inner iteration"):
        solve("L1", diff="unroll", max_steps=3, method=jp.ADMM())


@pytest.mark.parametrize("name", PENALTIES)
@pytest.mark.slow
def test_a_prox_is_differentiable_by_itself(name):
    def prox(t, v=PROBE):
        return flat(PENALTIES[name][0](0.3 + t).prox(shaped(name, v + t * A[0]), 0.7 + t))

    check_both_modes(prox)
    at_zero = jax.jit(jax.jacrev(prox, (0, 1)))(0.0, np.zeros(12))
    assert all(np.isfinite(part).all() for part in at_zero)


@pytest.mark.parametrize("sign", [1, -1])
@pytest.mark.parametrize("penalty", [jp.L1, jp.L2Norm])
@pytest.mark.slow
def test_the_scaled_prox_is_differentiable(penalty, sign):
    def prox(t, v=PROBE):
        return jp.scaled_prox(penalty(0.3 + t), v * (1 + t), 2 + t, A[0] / 4 + t, sign)

    check_both_modes(prox)
    assert np.isfinite(jax.jacrev(prox, 1)(0.0, np.zeros(12))).all()
