"""Second derivatives of a solve, against closed forms and differences of first derivatives."""

import itertools

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxprox as jp
from tests.catalogue import LOSSES, PENALTIES, A, b, flat, solve

pytestmark = pytest.mark.usefixtures("either_default")

MODES = {"forward": jax.jacfwd, "reverse": jax.jacrev}
NESTINGS = list(itertools.product(MODES, repeat=2))
POINTS = np.array([-1e-5, 0, 1e-5])
LAMS = np.array([0.3, 0.1])
TIGHT = {"tol": 1e-12, "method": jp.FISTA()}


def check_second(function, outer, inner, rtol=1e-4):
    """`function` maps a number to a vector. One program gives all three orders, at three points."""

    def first(t):
        slope, value = MODES[inner](lambda t: (function(t),) * 2, has_aux=True)(t)
        return slope, (slope, value)

    second, (slope, value) = jax.jit(jax.vmap(MODES[outer](first, has_aux=True)))(POINTS)
    for derivative, lower in ((slope, value), (second, slope)):
        difference = (lower[2] - lower[0]) / 2e-5
        assert abs(difference).max() > 1e-3
        np.testing.assert_allclose(derivative[1], difference, atol=rtol * abs(difference).max())


def in_turn(names):
    """Gives each name a nesting. The whole grid would take too long."""
    return [(name, *nesting) for name, nesting in zip(names, itertools.cycle(NESTINGS))]


@pytest.mark.slow
@pytest.mark.parametrize(("name", "outer", "inner"), in_turn(PENALTIES))
def test_every_penalty(name, outer, inner):
    def function(t):
        moved = b + jnp.expm1(t) * A[:, 0] ** 2
        solution = solve(name, 0.3 + t, moved, **TIGHT)
        return jnp.append(flat(solution.x), solution.value)

    check_second(function, outer, inner)


@pytest.mark.slow
@pytest.mark.parametrize(("name", "outer", "inner"), in_turn(LOSSES))
def test_every_loss_in_its_data_and_weights(name, outer, inner):
    kind, targets, _ = LOSSES[name]

    def function(t):
        loss = kind(A + t * np.cos(A), targets, sample_weight=2 + t * b, intercept=True)
        penalty = jp.ElasticNet(0.05 + t, 0.9, 1 + t * A[0, 0])
        solution = jp.minimize(loss, penalty, **TIGHT)
        return jnp.append(solution.x.coef, solution.value)

    check_second(function, outer, inner)


def along_a_path(t):
    return jp.path(jp.LeastSquares(A, b), jp.L1(1.0), (1 + t) * LAMS, **TIGHT).x ** 2


def held_out(t):
    loss = jp.LeastSquares(A, b)
    return jp.cross_validate(loss, jp.L1(1.0), (1 + t) * LAMS, folds=2, **TIGHT).mean


def values_in_a_scan(t):
    def value(lam):
        return jp.minimize(jp.LeastSquares(A, b * (1 + t)), jp.L1(lam), **TIGHT).value

    return jax.lax.map(value, LAMS) ** 2


def nuclear_norm_in_a_scan(t):
    def shrunk(lam):
        return jp.NuclearNorm(lam).prox(np.diag([2, 2, 0.01]) + t * A[:3, :3], 1.0)

    return jax.lax.map(shrunk, LAMS) ** 2


def unrolled(t):
    options = {"method": jp.AdaptiveSR1(), "diff": "unroll", "max_steps": 3}
    return jp.minimize(jp.LeastSquares(A, b), jp.L1(0.1 + t), **options).x ** 2


@pytest.mark.parametrize(
    ("function", "outer"),
    [
        (along_a_path, "forward"),
        (nuclear_norm_in_a_scan, "forward"),
        pytest.param(held_out, "reverse", marks=pytest.mark.slow),
        pytest.param(values_in_a_scan, "reverse", marks=pytest.mark.slow),
        pytest.param(unrolled, "reverse", marks=pytest.mark.slow),
    ],
)
def test_of_a_gradient_through_a_scan(function, outer):
    """JAX drops custom rules from a scan that it differentiates in reverse."""
    check_second(function, outer, "reverse")


@pytest.mark.slow
def test_a_mixed_derivative_whose_first_part_passes_the_solves_by():
    def total(weight, t):
        def add(total, lam):
            return total + weight * solve("L1", lam + t, b, **TIGHT).x.sum(), None

        return jax.lax.scan(add, 0.0, LAMS)[0]

    slope, mixed = jax.vmap(jax.value_and_grad(jax.grad(total), 1), (None, 0))(1.0, POINTS)
    np.testing.assert_allclose(mixed[1], (slope[2] - slope[0]) / 2e-5, rtol=1e-4)
    assert abs(mixed[1]) > 0.1


SPECTRA = {
    "repeated": [2, 2, 0.1, 0.1],
    "all equal": [2, 2, 2, 2],
    "nearly equal": [2, 2 + 1e-13, 0.1, 0.1 + 1e-9],
    "zeros": [3, 1, 0, 0],
    "all zero": [0, 0, 0, 0],
}


@pytest.mark.slow
@pytest.mark.parametrize(
    ("shape", "outer", "inner"), in_turn([(4, 4), (6, 4), (4, 6), (5, 4)]), ids=str
)
def test_the_prox_of_the_nuclear_norm(shape, outer, inner):
    rng = np.random.default_rng(0)
    left, right = (np.linalg.qr(rng.normal(size=(size, 4)))[0] for size in shape)
    direction = rng.normal(size=shape)

    def prox(t, v):
        penalty = jp.NuclearNorm(0.5 + t)
        x = penalty.prox(v + t * direction, 1.0)
        return jnp.append(x, penalty(x))

    def by_numpy(t, v):
        u, s, vt = np.linalg.svd(v + t * direction, full_matrices=False)
        s = np.maximum(s - 0.5 - t, 0)
        return np.append(u * s @ vt, (0.5 + t) * s.sum())

    first = MODES[inner](prox)
    derivatives = jax.jit(lambda v: (first(0.0, v), MODES[outer](first)(0.0, v)))
    for name, spectrum in SPECTRA.items():
        for v in (left * spectrum @ right.T, np.eye(shape[0], 4) * spectrum @ np.eye(4, shape[1])):
            below, at, above = (by_numpy(t, v) for t in (-1e-4, 0, 1e-4))
            expected = (above - below) / 2e-4, (above - 2 * at + below) / 1e-8
            np.testing.assert_allclose(derivatives(v), expected, atol=1e-4, err_msg=name)
