"""MCP and SCAD: their proxes, and that `converged` means a stationary point."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy.integrate import cumulative_trapezoid

import jaxprox as jp
from tests.catalogue import METHODS, A, b, squares
from tests.models.cases import FORMS, JAX, LOSSES, NATIVE, Model

# The slopes in `t = |x|`, as the papers define them.
SLOPES = {
    "MCP": lambda t, lam: np.maximum(lam - t / 3, 0),
    "SCAD": lambda t, lam: np.where(t <= lam, lam, np.maximum(3.7 * lam - t, 0) / 2.7),
}
each_penalty = pytest.mark.parametrize("penalty", SLOPES)


def violation(penalty, lams, coef, gradient):
    slopes = SLOPES[penalty](abs(coef), lams)
    return np.where(coef == 0, abs(gradient) - slopes, abs(gradient + np.sign(coef) * slopes)).max()


@each_penalty
def test_the_value_and_the_prox_against_a_search(penalty):
    h, grid = getattr(jp, penalty)(0.7), np.linspace(0, 8, 80_001)
    values = cumulative_trapezoid(SLOPES[penalty](grid, 0.7), grid, initial=0)
    np.testing.assert_allclose(jax.vmap(h)(-grid), values, atol=1e-8)
    v = np.linspace(0.003, 7, 60)
    for step in (0.0, 0.5, 2.6, 2.7, 3.0, 3.5, 20.0):
        best = grid[np.argmin(step * values + (grid - v[:, None]) ** 2 / 2, axis=1)]
        np.testing.assert_allclose(h.prox(-v, step), -best, atol=2e-3)


@pytest.mark.parametrize(
    ("name", "penalty", "method"),
    [
        *(
            pytest.param(name, penalty, NATIVE, marks=pytest.mark.cpu)
            for name in LOSSES[:8]
            for penalty in SLOPES
        ),
        pytest.param("Gamma", "SCAD", JAX, marks=pytest.mark.slow),
    ],
)
def test_every_point_of_a_path_is_stationary(name, penalty, method):
    for form in FORMS if method is NATIVE else ["wide"]:
        model = Model(name, form)
        loss, h = model.loss(), model.penalty(penalty)
        lams = jp.lambda_max(loss, h) * np.geomspace(1, 0.1 if form == "tall" else 0.65, 6)
        fits = jp.path(loss, h, lams, method=method)
        for place, lam in enumerate(np.asarray(lams)):
            x = jax.tree.map(lambda leaf, place=place: leaf[place], fits.x)
            coef = model.parts(x)[0]
            assert violation(penalty, lam * model.factors, coef, model.gradient(x)) < 1e-5
        assert np.count_nonzero(coef[1:])


@pytest.mark.parametrize(
    "name", [pytest.param(n, marks=() if n == "AdaptiveSR1" else pytest.mark.slow) for n in METHODS]
)
def test_every_method_on_a_plain_function(name):
    penalty, x0 = jp.Separable({"a": jp.MCP(0.1), "b": jp.SCAD(0.1)}), np.zeros(12)
    x0 = {"a": x0[:5], "b": x0[5:]}
    solution = jp.minimize(squares, penalty, x0, args=(A, b), method=METHODS[name][0])
    x = np.r_[solution.x["a"], solution.x["b"]]
    gradient = A.T @ (A @ x - b) / len(b)
    assert violation("MCP", 0.1, x[:5], gradient[:5]) < 1e-5
    assert violation("SCAD", 0.1, x[5:], gradient[5:]) < 1e-5
    assert solution.value == pytest.approx(float(squares(x, A, b) + penalty(solution.x)), rel=1e-12)


def test_a_batch_reaches_the_minima_that_single_solves_do():
    loss, lams = Model("LeastSquares", "wide").loss(), np.geomspace(0.5, 0.05, 8)
    batch = jax.vmap(lambda lam: jp.minimize(loss, jp.MCP(lam)).value)(jnp.asarray(lams))
    alone = [jp.minimize(loss, jp.MCP(lam)).value for lam in lams]
    np.testing.assert_allclose(batch, alone, rtol=1e-9)
    assert not np.allclose(jp.path(loss, jp.MCP(1.0), lams).value, alone, rtol=1e-3)


def test_separable_labels_have_no_minimum():
    """The penalty is level far out, so it does not hold the coefficients as the lasso does."""
    with pytest.warns(jp.ConvergenceWarning, match="no minimum"):
        jp.minimize(jp.Logistic(A, A[:, 0] > 0), jp.MCP(0.05))


@pytest.mark.slow
def test_a_bounded_penalty_leaves_separable_labels_without_a_minimum():
    loss = jp.Logistic(np.array([[1.0], [2.0], [-1.5]]), np.array([1, 1, -1]))
    with pytest.warns(jp.ConvergenceWarning):
        fit = jp.minimize(loss, jp.MCP(0.01), method=jp.PrimalDual(), max_steps=300)
    assert fit.status == jp.Status.NO_MINIMUM
