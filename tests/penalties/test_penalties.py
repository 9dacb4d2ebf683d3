"""Seeded properties of every prox."""

import cvxpy as cp
import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxprox as jp
from tests.catalogue import GROUP_WEIGHTS, GROUPS, PENALTIES, A, b, flat, optimum, shaped
from tests.problems import solve_with_cvxpy

each_penalty = pytest.mark.parametrize("name", PENALTIES)


def proxes(name, points, step):
    """The prox of each row, and the penalty there."""
    h = PENALTIES[name][0](0.3)

    def one(v):
        x = h.prox(shaped(name, v), step)
        return flat(x), h(x)

    return map(np.asarray, jax.jit(jax.vmap(one))(points))


@each_penalty
def test_the_prox_is_optimal_and_firmly_nonexpansive(name):
    rng = np.random.default_rng(0)
    v = rng.normal(size=(60, 12)) * np.logspace(-2, 1, 60)[:, None]
    v[::7] = v[::7].round()  # Ties and zeros.
    p, values = proxes(name, v, 0.7)
    differences = p[:, None] - p[None]
    # (v - p) / step is a subgradient at p.
    gains = np.einsum("ijk,jk->ij", differences, (v - p) / 0.7)
    assert (values[:, None] >= values[None] + gains - 1e-10).all()
    inner = (differences * (v[:, None] - v[None])).sum(axis=2)
    assert ((differences**2).sum(axis=2) <= inner + 1e-10).all()

    x = cp.Variable(12)
    value, constraints = PENALTIES[name][1](x)
    best = solve_with_cvxpy(value + cp.sum_squares(x - v[45]) / 1.4, constraints)
    assert values[45] + ((p[45] - v[45]) ** 2).sum() / 1.4 == pytest.approx(best, abs=1e-7)


@each_penalty
def test_a_float32_prox_lands_where_the_penalty_is_finite(name):
    v = np.random.default_rng(1).normal(size=(400, 12)) * np.logspace(-8, 8, 400)[:, None]
    p, values = proxes(name, np.float32(v), 0.7)
    assert p.dtype == values.dtype == np.float32
    assert np.isfinite(values).all()


@pytest.mark.parametrize("dtype", [np.float32, np.float64])
@pytest.mark.parametrize("kind", [jp.Simplex, jp.L1Ball, jp.L2Ball])
def test_long_projections_are_feasible_and_near_misses_are_not(kind, dtype):
    h, v = kind(0.7), np.random.default_rng(2).normal(size=(8, 20_000))
    p = jax.vmap(lambda v: h.prox(v, 1.0))((v * np.logspace(-2, 6, 8)[:, None]).astype(dtype))
    assert not jax.vmap(h)(p).any()
    assert jnp.isinf(jax.vmap(h)(1.001 * p)).all()


def test_total_variation_on_a_long_signal():
    v = np.random.default_rng(3).normal(size=3000).cumsum()
    p = np.asarray(jp.TotalVariation1D(5.0).prox(v, 1.0))
    running, jumps = np.cumsum(p - v)[:-1], np.diff(p)
    assert abs(running).max() <= 5 + 1e-8
    np.testing.assert_allclose(running[jumps != 0], 5 * np.sign(jumps[jumps != 0]), atol=1e-8)


def test_a_separable_prox_takes_one_step_a_coordinate():
    v, steps = np.array([3.0, -3.0]), np.array([1.0, 2.0])
    np.testing.assert_allclose(jp.L1(1).prox(v, steps), [2, -1])
    np.testing.assert_allclose(jp.ElasticNet(2, 0.5).prox(v, steps), [1, -1 / 3])
    with pytest.raises(ValueError, match="L2Norm is not separable"):
        jp.L2Norm(1).prox(v, steps)


@pytest.mark.parametrize("nested", [False, True])
def test_a_subclass_s_own_prox_is_the_one_that_every_step_takes(nested):
    class Halved(jp.GroupLasso):
        def __call__(self, x):
            return super().__call__(x) / 2

        def prox(self, v, step):
            return super().prox(v, step / 2)

    penalty = Halved(0.6, GROUPS, GROUP_WEIGHTS)
    penalty = jp.Separable(penalty) if nested else penalty
    solution = jp.minimize(jp.LeastSquares(A, b), penalty, method=jp.ISTA())
    assert solution.value == pytest.approx(optimum("GroupLasso")[0], rel=1e-6)


def test_a_subclass_s_helpers_do_not_replace_the_library_s():
    class Helped(jp.L1):
        dual_norm = violations = unpenalised = restricted_to = blocks = rules = replace = None

    loss = jp.LeastSquares(A, b)
    assert jp.lambda_max(loss, Helped(1, 2.0)) == pytest.approx(abs(b @ A).max() / 80)


BAD = {
    "NuclearNorm needs matrices": lambda: jp.minimize(jp.LeastSquares(A, b), jp.NuclearNorm(1)),
    "groups has shape": lambda: jp.minimize(jp.LeastSquares(A, b), jp.GroupLasso(1, [0, 1])),
    "groups must hold one integer": lambda: jp.GroupLasso(1, [0.5, 1]),
    "for 2 groups": lambda: jp.GroupLasso(1, [0, 1], [1]),
    "l1_ratio must lie": lambda: jp.ElasticNet(1, 2),
    "radius must be": lambda: jp.L1Ball(-1),
    "total must be": lambda: jp.Simplex(-1),
    "only penalties": lambda: jp.Separable({"a": 1}),
    "does not match the structure": lambda: jp.Separable({"a": jp.Zero()})(b),
}


@pytest.mark.parametrize("message", BAD)
def test_bad_input_names_its_cause(message):
    with pytest.raises((ValueError, TypeError), match=message):
        BAD[message]()


@pytest.mark.parametrize("kind", [jp.TotalVariation1D, jp.Simplex, jp.L1Ball])
def test_a_prox_that_iterates_ends_on_invalid_traced_input(kind):
    def status(parameter):
        loss = jp.LeastSquares(np.eye(4), [1.0, 3.0, -2.0, 0.5])
        return jp.minimize(loss, kind(parameter), np.arange(4.0), method=jp.ISTA()).status

    statuses = jax.vmap(status)(np.array([-1, np.nan, 1]))
    assert statuses.tolist() == [jp.Status.INVALID, jp.Status.INVALID, jp.Status.CONVERGED]


def test_a_zero_stays_still_as_lam_leaves_zero():
    slopes = jax.jacobian(lambda lam: jp.L1(lam).prox(jnp.array([-2.0, 0.0, 2.0]), 1.0))(0.0)
    assert slopes.tolist() == [1, 0, -1]
