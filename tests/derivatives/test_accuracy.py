"""A finite derivative is right to 1%, and NaN is kept for what the dtype cannot give."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxprox as jp
from tests.audit import derivatives
from tests.audit.cases import Cell
from tests.audit.derivative_reference import Inputs, Minimiser
from tests.splitting.cases import CLEAN, NOISY, TREND, distance, second_differences

TALL = Cell("LeastSquares", "default", "float32", intercept=False, shape=derivatives.TALL)
WIDE = Cell("Logistic", "default", "float32", shape=derivatives.WIDE)
OTHERS = [TALL._replace(shape=WIDE.shape, in_jax=True), TALL._replace(dtype="float64")]


def error(found, right):
    return np.linalg.norm(np.float64(found) - right) / np.linalg.norm(right)


@pytest.mark.parametrize(
    "cell", [TALL, WIDE, *(pytest.param(c, marks=pytest.mark.slow) for c in OTHERS)], ids=str
)
def test_a_part_of_the_audit(cell):
    outcomes = derivatives.run(cell, 60)
    assert [outcome for outcome in outcomes if outcome.fault] == []
    assert sum(outcome.verdict == "right" for outcome in outcomes) >= 42


@pytest.mark.slow
@pytest.mark.parametrize(
    ("cell", "seed"),
    [
        (WIDE._replace(loss="Poisson"), 2146635929297),  # A rough dual would let a column enter.
        (TALL._replace(method="PrimalDual", shape=WIDE.shape), 175145996002),  # Moreau's rounding.
    ],
    ids=["native", "split"],
)
def test_a_lasso_that_nearly_interpolates(cell, seed):
    assert derivatives.trial(cell, seed).verdict in ("right", "NaN")


def test_the_audit_notices_a_wrong_derivative(monkeypatch):
    forward = Minimiser.forward
    monkeypatch.setattr(Minimiser, "forward", lambda *args: 1.02 * forward(*args))
    assert any(outcome.fault for outcome in derivatives.run(TALL, 3))


def test_the_reference_agrees_with_differences():
    rng = np.random.default_rng(0)
    inputs = Inputs(
        rng.normal(size=(9, 12)), rng.normal(size=9), 1 + rng.random(9), np.full(12, 0.1)
    )
    change, b = Inputs._make(rng.normal(size=part.shape) for part in inputs), rng.poisson(2, 9)

    def exact(t):
        moved = Inputs._make(part + t * step for part, step in zip(inputs, change, strict=True))
        return Minimiser("Poisson", moved, b, 0.5, np.zeros(13))

    slope, cotangent = (exact(1e-5).x - exact(-1e-5).x) / 2e-5, rng.normal(size=13)
    assert error(exact(0).forward(change), slope) < 1e-4
    reverse = sum(map(np.vdot, exact(0).reverse(cotangent), change))
    assert reverse == pytest.approx(slope @ cotangent, rel=1e-4)


@pytest.mark.parametrize("largest_target", [0, 1])
def test_a_wide_ridge_in_float32_however_weak(largest_target):
    rng = np.random.default_rng(0)
    A = np.maximum(rng.random((20, 6)) @ rng.normal(size=(6, 200)) + rng.normal(size=(20, 200)), 0)
    A, b, probe = (
        np.float32(A),
        np.float32(rng.integers(0, 2, 20) * largest_target),
        np.float32(rng.normal(size=200)),
    )

    assert not A.any(axis=0).all()  # Only the ridge holds a dead feature.

    def slopes(fit):
        def outcome(A, b, lam):
            x = fit(A, b, lam)
            return x @ x + x @ probe.astype(x.dtype)

        return jax.jit(jax.grad(outcome, (0, 1)))

    ours = slopes(lambda A, b, lam: jp.minimize(jp.LeastSquares(A, b), jp.SquaredL2(lam)).x)
    exact = slopes(lambda A, b, lam: jnp.linalg.solve(A @ A.T + 20 * lam * np.eye(20), b) @ A)
    for lam in np.float32(np.logspace(-1, -7, 7)):
        rights = exact(np.float64(A), np.float64(b), float(lam))
        for found, right in zip(ours(A, b, lam), rights, strict=True):
            assert np.linalg.norm(np.float64(found) - right) <= 0.002 * np.linalg.norm(right)


@pytest.mark.slow
def test_a_softmax_is_not_taken_for_badly_conditioned():
    """One number can be added to all its biases, so its Hessian is singular but for rounding."""
    rng = np.random.default_rng(0)
    A, labels = rng.normal(size=(20, 30)), np.eye(3)[np.arange(20) % 3]

    def cross_entropy(x, A, labels):
        return jnp.sum(x[0] ** 2) / 100 - jnp.mean(
            labels * jax.nn.log_softmax(A @ x[0] + x[1][None])
        )

    def chance(A):
        start = jnp.zeros((30, 3), A.dtype), jnp.zeros(3, A.dtype)
        coef, bias = jp.minimize(cross_entropy, None, start, args=(A, labels.astype(A.dtype))).x
        return jax.nn.softmax(coef.sum(0) + bias)[0]

    assert error(jax.grad(chance)(np.float32(A)), jax.grad(chance)(A)) < 0.01


@pytest.mark.slow
def test_trend_filtering_in_float32():
    """Its derivative in `lam` is a thousandth of the pull that causes it."""
    trend = np.float32(TREND)

    def fit(lam):
        penalty = jp.Composed(jp.L1(lam), second_differences)
        solution = jp.minimize(distance, penalty, 0 * trend, args=(trend, np.float32(1)))
        return solution.x, solution.dual

    _, change, dual = jax.jvp(fit, (np.float32(1),), (np.float32(1),), has_aux=True)
    matrix, is_knot = np.diff(np.eye(200), 2, axis=0), abs(dual) > 1 - 1e-6
    pull, straight = np.sign(np.float64(dual))[is_knot] @ matrix[is_knot], matrix[~is_knot]
    assert error(change, np.linalg.pinv(straight) @ straight @ pull - pull) < 0.01


@pytest.mark.slow
def test_each_pixel_of_a_denoised_image_in_float32():
    """Its value converges long before its flat parts are known."""

    def denoised(lam, noisy, **options):
        args = noisy, np.ones((), noisy.dtype)
        return jp.minimize(distance, jp.TotalVariation(lam), noisy, args=args, **options).x

    noisy, step = np.float32(NOISY), 1e-6 * (NOISY - CLEAN)
    slope = jax.jit(
        lambda *primals: jax.jvp(denoised, primals, (0 * primals[0], np.float32(1e6 * step)))[1]
    )
    for lam in (0.0625, 0.125, 0.25):
        above, below = (denoised(lam, np.float64(noisy) + s, tol=1e-14) for s in (step, -step))
        assert error(slope(np.float32(lam), noisy), (above - below) / 2e-6) < 0.01
