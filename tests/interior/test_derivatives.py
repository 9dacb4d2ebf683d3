"""Derivatives from the last factor, against differences of CVXPY and closed forms."""

import cvxpy as cp
import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.special

import jaxprox as jp
from tests.catalogue import A, b
from tests.interior.cases import KINKED, METHOD, mean_square, quadratic

TIGHT = dict.fromkeys(("tol_gap_abs", "tol_gap_rel", "tol_feas"), 1e-13)


@pytest.mark.slow
@pytest.mark.parametrize("name", KINKED)
def test_every_kind_of_kink_in_both_modes(name):
    change = np.random.default_rng(0).normal(size=40)

    def ours(t):
        loss = jp.LeastSquares(A, b + (t - 0.3) * change)
        fit = jp.minimize(loss, KINKED[name][0](t), method=METHOD)
        return jnp.append(fit.x, fit.value)

    def theirs(t):
        x = cp.Variable(12)
        value, constraints = KINKED[name][1](x, t)
        misfit = cp.sum_squares(A @ x - b - (t - 0.3) * change) / 80
        least = cp.Problem(cp.Minimize(misfit + value), constraints).solve(cp.CLARABEL, **TIGHT)
        return np.append(x.value, least)

    right = (theirs(0.3001) - theirs(0.2999)) / 2e-4
    both = jax.jit(lambda t: (jax.jacfwd(ours)(t), jax.jacrev(ours)(t)))(0.3)
    np.testing.assert_allclose(both, [right, right], atol=2e-5)


def layer(Q, q, G, h, E, e):
    rules = jp.Composed(jp.Box(-np.inf, h), G) + jp.Composed(jp.Box(e, e), E) + jp.Box(-1, 1)
    fit = jp.minimize(quadratic, rules, jnp.zeros_like(q), args=(Q, q))
    return jnp.concatenate([fit.x, *fit.dual])


def reference(Q, q, G, h, E, e):
    x = cp.Variable(6)
    rules = [G @ x <= h, E @ x == e, cp.abs(x) <= 1]
    value = cp.quad_form(x, cp.psd_wrap(Q)) / 2 + q @ x
    cp.Problem(cp.Minimize(value), rules).solve(cp.CLARABEL, **TIGHT)
    return np.concatenate([x.value, rules[0].dual_value, rules[1].dual_value])


@pytest.mark.parametrize("dtype, accuracy", [(np.float64, 1e-4), (np.float32, 1e-2)])
def test_a_batch_of_programs_in_all_their_data_and_their_duals(dtype, accuracy):
    rng, shapes = np.random.default_rng(0), [(6, 6), (6,), (7, 6), (7,), (2, 6), (2,)]
    data, way = ([rng.normal(size=(8, *shape)) for shape in shapes] for _ in range(2))
    data[0], way[0] = data[0] @ data[0].mT + np.eye(6), way[0] + way[0].mT
    data[1], data[3], data[5] = 8 * data[1], 1 + abs(data[3]), data[5] / 10
    weights = rng.normal(size=(8, 15))
    gradient = jax.grad(lambda data: jnp.sum(weights.astype(dtype) * jax.vmap(layer)(*data)))
    parts = jax.jit(gradient)([part.astype(dtype) for part in data])
    for i in range(8):
        up, down = (
            reference(*(a[i] + t * d[i] for a, d in zip(data, way, strict=True)))
            for t in (1e-5, -1e-5)
        )
        found = sum(np.vdot(part[i], d[i]) for part, d in zip(parts, way, strict=True))
        assert found == pytest.approx(weights[i] @ (up - down) / 2e-5, rel=accuracy)


@pytest.mark.parametrize("dtype", [np.float64, np.float32])
def test_a_softmax_layer_and_its_jacobian(dtype):
    def softmax(scores):
        start = np.full(12, 1 / 12, dtype)
        return jp.minimize(lambda x, s: x @ (jnp.log(x) - s), jp.Simplex(), start, args=(scores,)).x

    scores = (5 * A[:8]).astype(dtype)
    jacobians = jax.jit(jax.vmap(jax.jacfwd(softmax)))(scores)
    for jacobian, p in zip(jacobians, scipy.special.softmax(scores, axis=1), strict=True):
        np.testing.assert_allclose(jacobian, np.diag(p) - np.outer(p, p), atol=1e-4)


def test_at_a_vertex_only_the_bounds_move_the_answer():
    def corner(q, h):
        rules = jp.Composed(jp.Box(-np.inf, h), A[:3, :3])
        return jp.minimize(lambda x, q: q @ x, rules, np.zeros(3, np.float32), args=(q,)).x

    q, h = (-A[:3, :3].sum(axis=0)).astype(np.float32), np.ones(3, np.float32)
    in_cost, in_bounds = jax.jit(jax.jacrev(corner, (0, 1)))(q, h)
    np.testing.assert_allclose(in_cost, 0, atol=1e-5)
    np.testing.assert_allclose(in_bounds, np.linalg.inv(A[:3, :3]), rtol=1e-3)


def test_nothing_moves_off_the_support_or_with_the_start():
    def solve(lam, x0):
        return jp.minimize(mean_square, jp.L1(lam), x0, args=(A, b), tol=1e-2).x

    x, in_lam, in_start = jax.jit(lambda *a: (solve(*a), *jax.jacrev(solve, (0, 1))(*a)))(0.3, A[0])
    used = A[:, x != 0]
    assert 0 < used.shape[1] < 12 and not in_lam[x == 0].any() and not in_start.any()
    right = -40 * np.linalg.solve(used.T @ used, np.sign(x[x != 0]))
    np.testing.assert_allclose(in_lam[x != 0], right, rtol=1e-6)
