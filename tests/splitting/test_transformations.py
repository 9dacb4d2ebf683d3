"""Primal-dual solves under `grad`, `vmap` and `path`, and step by step."""

import pickle

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxprox as jp
from jaxprox._src.linalg.minres import minres
from tests.splitting.cases import (
    CLEAN,
    IN_JAX,
    NOISY,
    TREND,
    A,
    C,
    D,
    b,
    c,
    constrained,
    denoise,
    deviations,
    filter_trend,
    largest_array,
)

pytestmark = pytest.mark.usefixtures("either_default")


def central(function, at, step):
    return np.subtract(function(at + step), function(at - step)) / (2 * step)


def test_the_gradient_in_lam_of_a_denoised_images_error():
    def error(lam, **options):
        return jnp.mean((denoise(lam, **options).x - CLEAN) ** 2)

    gradient = jax.jit(jax.grad(error))
    for lam in (0.02, 0.1, 0.3):
        expected = central(lambda lam: error(lam, tol=1e-10), lam, 1e-3 * lam)
        assert gradient(lam) == pytest.approx(expected, rel=0.02)
    assert gradient(0.0) == pytest.approx(
        central(lambda lam: error(lam, tol=1e-12), 1e-6, 1e-6), rel=0.02
    )


@pytest.mark.slow
def test_every_input_in_both_modes_and_to_second_order():
    rng = np.random.default_rng(1)
    dA, db, dC, dc = (rng.normal(size=array.shape) for array in (A, b, C, c))

    def outputs(t, **options):
        rows = C + t * dC
        penalty = jp.L1(0.05 + t) + jp.Composed(jp.Box(-np.inf, c + t), lambda x: rows @ x, t * dc)
        fit = jp.minimize(jp.LeastSquares(A + t * dA, b + t * db), penalty, **options)
        return jnp.sum(fit.x**2) + jnp.sum(fit.dual**2) + 10 * fit.value

    value_and_slope = jax.jit(jax.value_and_grad(lambda t: outputs(t, tol=1e-11)))
    slope, bend = central(lambda t: np.array(value_and_slope(t)), 0.0, 1e-6)
    ours = jax.jvp(jax.value_and_grad(outputs), (0.0,), (1.0,))
    np.testing.assert_allclose([ours[0][1], *ours[1]], [slope, slope, bend], rtol=1e-4)


@pytest.mark.slow
def test_trend_filtering_moves_as_its_knots_dictate():
    fit, change = jax.jvp(lambda lam: filter_trend(lam).x, (10.0,), (1.0,))
    matrix = np.diff(np.eye(200), 2, axis=0)
    is_knot = abs(matrix @ fit) > 1e-6
    straight = matrix[~is_knot]
    pull = np.sign(matrix @ fit)[is_knot] @ matrix[is_knot]
    np.testing.assert_allclose(change, np.linalg.pinv(straight) @ straight @ pull - pull, atol=1e-7)


@pytest.mark.slow
def test_a_batch_of_gradients_in_the_matrix():
    """Least absolute deviations fit 12 rows exactly, which gives the derivative in closed form."""
    batch = A + 0.1 * np.random.default_rng(0).normal(size=(3, *A.shape))

    def first(A):
        x = deviations(A).x
        return x[0], x

    for data, gradient, x in zip(
        batch, *jax.vmap(jax.grad(first, has_aux=True))(batch), strict=True
    ):
        fitted, expected = np.argsort(abs(data @ x - b))[:12], np.zeros(A.shape)
        expected[fitted] = -np.outer(np.linalg.inv(data[fitted])[0], x)
        np.testing.assert_allclose(gradient, expected, atol=1e-5)


@pytest.mark.slow
def test_the_memory_of_a_gradient_does_not_grow_with_the_steps():
    gradient = jax.grad(lambda lam: denoise(lam, max_steps=10**6).x.var())
    assert largest_array(gradient, 0.1) <= 3 * NOISY.size


def test_each_member_of_a_batch_gets_its_own_status():
    rows = np.stack([C, 2 * C, np.r_[C[:4], -C[:1]], C * np.nan, C[::-1]])
    lams, upper = np.array([0.05, 0.5, 0.1, 0.1, 0.0]), -abs(c)
    fits = jax.vmap(lambda lam, C: constrained(lam, C=C, upper=upper))(lams, rows)
    names = [jp.Status(int(code)).name for code in fits.status]
    assert names == ["CONVERGED", "CONVERGED", "INFEASIBLE", "INVALID", "CONVERGED"]
    for member in (0, 1, 4):
        alone = constrained(lams[member], C=rows[member], upper=upper)
        assert fits.value[member] == pytest.approx(float(alone.value), rel=1e-6)
        np.testing.assert_allclose(fits.dual[member], alone.dual, atol=1e-4)


def test_an_opening_takes_the_same_steps_beside_a_member_that_averages():
    def early_point(seen):
        def misfit(x):
            return jnp.sum(seen * (x - NOISY) ** 2) / 2

        return jp.minimize(misfit, jp.TotalVariation(0.1), NOISY, method=IN_JAX, max_steps=2).x

    masks = np.ones((2, *NOISY.shape))
    masks[1, ::2, ::2] = 0  # It is not strongly convex, and so has no opening.
    alone = jax.jit(early_point)
    np.testing.assert_allclose(jax.vmap(early_point)(masks), [alone(m) for m in masks], atol=1e-10)


@pytest.mark.slow
def test_a_path_of_a_composed_penalty():
    loss, lams = jp.LeastSquares(A, b), [0.3, 0.1, 0.03]
    fits = jp.path(loss, jp.Composed(jp.L1(1.0), D) + jp.Box(-1, 1), lams)
    exact = [jp.minimize(loss, jp.TotalVariation1D(lam) + jp.Box(-1, 1)).value for lam in lams]
    np.testing.assert_allclose(fits.value, exact, rtol=1e-6)
    assert fits.dual.shape == (3, 11)


@pytest.mark.slow
@pytest.mark.parametrize("method", [jp.PrimalDual(), jp.ThreeOperator()], ids=repr)
def test_steps_by_hand_resume_from_a_pickle(method):
    penalty = jp.L1(0.05) + jp.Composed(jp.Box(-np.inf, c), C)
    problem, expected = jp.Problem(jp.LeastSquares(A, b), penalty), constrained()
    state = method.init(problem, expected.x, dual0=expected.dual)
    np.testing.assert_allclose(method.step(problem, state).dual, expected.dual, atol=1e-5)
    state = method.init(problem)
    for _ in range(20):
        problem, state = pickle.loads(pickle.dumps((problem, method.step(problem, state))))
    np.testing.assert_allclose(state.x, expected.x, atol=1e-5)
    assert (
        problem(state.x)
        == pytest.approx(float(state.value))
        == pytest.approx(float(expected.value))
    )


@pytest.mark.slow
def test_unrolled_steps_approach_the_implicit_derivative():
    def size(lam, **options):
        fit = constrained(lam, **options)
        return jnp.sum(fit.x**2), fit.history

    ours, history = jax.grad(size, has_aux=True)(0.05, diff="unroll", max_steps=20, history=True)
    assert ours == pytest.approx(central(lambda lam: size(lam, tol=1e-11)[0], 0.05, 1e-6), rel=1e-4)
    assert history.residual[-1] < 1e-7 < history.residual[0]


@pytest.mark.parametrize("is_consistent", [True, False])
def test_minres_on_a_singular_indefinite_system(is_consistent):
    basis = np.linalg.qr(A[:12])[0]
    matrix = basis * np.r_[0, 0, np.linspace(-1, 1, 10)] @ basis.T
    rhs = matrix @ TREND[:12] if is_consistent else TREND[:12]
    u = minres(lambda v: matrix @ v, jnp.asarray(rhs), 100).u
    np.testing.assert_allclose(matrix @ u, matrix @ np.linalg.pinv(matrix, 1e-9) @ rhs, atol=1e-7)
