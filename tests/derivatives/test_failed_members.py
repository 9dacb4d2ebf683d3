"""A failed solve has the derivative NaN, and spoils no other's."""

import functools

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxprox as jp
from tests.catalogue import A, b, squares

pytestmark = pytest.mark.usefixtures("either_default")

TARGETS = np.stack([b, b * np.nan, A[:, 0] - b, b])
MASKS = np.ones_like(TARGETS) * [[1], [1], [1], [0]]  # The last member is only padding.
SOUND, SHARED = np.array([0, 2]), 1 + 0.1 * np.sin(np.arange(12.0))


def closed_form(shared, b, mask):
    rows, weights = A * shared[None], mask * shared[0] ** b
    gram = rows.T * weights[None] @ rows / weights.sum() + 0.1 * shared[1] * np.eye(12)
    return jnp.linalg.solve(gram, (weights * b) @ rows / weights.sum())


def ridge(shared, b, mask, **options):
    weights = mask * shared[0] ** jnp.nan_to_num(b)
    loss = jp.LeastSquares(A * shared[None], b, sample_weight=weights)
    return jp.minimize(loss, jp.SquaredL2(0.1 * shared[1]), **options).x


def as_function(shared, b, mask, split=False):
    def misfit(x):
        weights = mask * shared[0] ** b
        return weights @ (A @ (shared * x) - b) ** 2 / (2 * weights.sum())

    penalty = jp.SquaredL2(0.1 * shared[1])
    return jp.minimize(misfit, jp.Composed(penalty, np.eye(12)) if split else penalty, 0 * A[0]).x


def in_turn(solve):
    return lambda shared, *rows: jax.lax.map(lambda member: solve(shared, *member), rows)


def in_batch(solve):
    return jax.vmap(solve, (None, 0, 0))


def in_pairs(solve):
    def nested(shared, *rows):
        pairs = (part[np.array([[0, 2], [1, 3]])] for part in rows)  # Both of one pair fail.
        return in_batch(in_batch(solve))(shared, *pairs).swapaxes(0, 1).reshape(4, 12)

    return nested


def expected(derivative):
    exact = in_batch(closed_form)
    return derivative(lambda shared: jnp.sum(exact(shared, TARGETS[SOUND], MASKS[SOUND]) ** 2))(
        SHARED
    )


unrolled = functools.partial(ridge, diff="unroll", max_steps=300)
slow = functools.partial(pytest.param, marks=pytest.mark.slow)


@pytest.mark.parametrize(
    "fits",
    [
        pytest.param(in_batch(ridge), id="batch"),
        slow(in_turn(ridge), id="scan"),
        slow(in_pairs(as_function), id="nested functions"),
        slow(in_turn(functools.partial(as_function, split=True)), id="split"),
        slow(in_batch(unrolled), id="unrolled"),
    ],
)
def test_a_zero_cotangent_gives_zero_and_any_other_nan(fits):
    @jax.jit
    def slope(cotangent):
        x, pull_back = jax.vjp(lambda shared: fits(shared, TARGETS, MASKS), SHARED)
        return pull_back(cotangent + 2 * jnp.zeros_like(x).at[SOUND].set(x[SOUND]))[0]

    np.testing.assert_allclose(slope(np.zeros((4, 12))), expected(jax.grad), rtol=1e-2, atol=1e-3)
    for member in (1, 3):
        cancelling = np.outer(np.arange(4) == member, np.resize([1.0, -1.0], 12))
        assert np.isnan(slope(cancelling)).all()


@pytest.mark.slow
def test_second_derivatives_and_forward_mode():
    def outputs(shared):
        x = in_batch(ridge)(shared, TARGETS, MASKS)
        return jnp.stack([jnp.sum(x[SOUND] ** 2), x[1, 0]])

    sound, failed = jax.jit(jax.hessian(outputs))(SHARED)
    np.testing.assert_allclose(sound, expected(jax.hessian), atol=1e-4)
    assert np.isnan(failed).all()


def test_an_invalid_solve_returns_nan():
    def fit(lam):
        return jp.minimize(jp.LeastSquares(A, b, intercept=True), jp.L1(lam))

    fits = jax.vmap(fit)(np.array([0.1, -1.0]))
    for field in (*fits.x, fits.value):
        assert np.isfinite(field[0]).all() and np.isnan(field[1]).all()


def test_shared_data_is_not_copied_for_each_member():
    def size(A):
        def solve(b):
            return jp.minimize(squares, jp.L1(0.1), 0 * A[0], args=(A, b)).x

        return jax.vmap(solve)(np.tile(b, (7, 1))).sum()

    assert f"7x{len(b)}x12x" not in jax.jit(jax.grad(size)).lower(A).as_text()
