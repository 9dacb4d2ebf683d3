import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy.special import expit

import jaxprox as jp
from jaxprox._src.methods.memoryless_sr1 import _regularise
from jaxprox._src.problem.flat_penalty import FlatPenalty
from jaxprox._src.support.trees import Layout
from tests.problems import classification

LAM = 0.02


def dense_scaled_prox(v, B, lam):
    """Coordinate descent on `lam |x| + (x - v)' B (x - v) / 2`."""
    x = v.copy()
    for _ in range(100_000):
        previous = x.copy()
        for i in range(len(v)):
            free = x[i] - B[i] @ (x - v) / B[i, i]
            x[i] = np.sign(free) * max(abs(free) - lam / B[i, i], 0)
        if np.abs(x - previous).max() < 1e-15:
            break
    return x


def transcription(g, gradient, x, rho, nu_bar=1e-3, delta=1e-3, beta=0.5):
    """The paper's algorithm with explicit matrices. Yields each iterate and `s'y / s's`."""
    B, curvature = np.eye(len(x)), np.nan
    while True:
        d = dense_scaled_prox(x - np.linalg.solve(B, gradient(x)), B, LAM) - x
        decrease = gradient(x) @ d + LAM * (np.abs(x + d).sum() - np.abs(x).sum())
        t, value = 1.0, g(x) + LAM * np.abs(x).sum()
        while g(x + t * d) + LAM * np.abs(x + t * d).sum() > value + delta * t * decrease:
            t *= beta
        s, y = t * d, gradient(x + t * d) - gradient(x)
        x, curvature = x + s, s @ y / (s @ s)
        yield x, curvature
        if curvature >= nu_bar:
            nu = 0
        else:
            nu = nu_bar * (1 - curvature) if curvature >= 0 else nu_bar - curvature
        z = y + nu * s
        gamma = rho * (s @ z) / (z @ z) if rho < 1 else rho * (s @ s) / (s @ z)
        w = gamma * z - s
        B = np.eye(len(x)) + np.outer(w, w) / (w @ s)


def compare_ten_iterates(loss, g, gradient, x0, **options):
    problem, method = jp.Problem(loss, jp.L1(LAM)), jp.MemorylessSR1(**options)
    state, reference = method.init(problem, x0), transcription(g, gradient, x0, **options)
    curvatures = []
    for _ in range(10):
        state, (expected, curvature) = method.step(problem, state), next(reference)
        np.testing.assert_allclose(state.x, expected, rtol=0, atol=1e-9)
        curvatures.append(curvature)
    return np.array(curvatures)


@pytest.mark.parametrize("rho", [0.1, 0.5, 0.9, 1.5])
@pytest.mark.parametrize("scale", [1, 5])
def test_first_ten_iterates_match_a_dense_transcription(rho, scale):
    A, b = classification()
    A = scale * A
    compare_ten_iterates(
        jp.Logistic(A, b),
        lambda x: np.logaddexp(0, -b * (A @ x)).mean(),
        lambda x: -(b * expit(-b * (A @ x))) @ A / len(b),
        np.zeros(12),
        rho=rho,
    )


def test_iterates_match_under_both_rules_for_nu():
    c = np.linspace(0.2, 0.6, 6)
    curvatures = compare_ten_iterates(
        lambda x: jnp.cos(x) @ c,
        lambda x: np.cos(x) @ c,
        lambda x: -c * np.sin(x),
        np.linspace(0.3, 0.6, 6),
        rho=0.5,
        nu_bar=0.3,
    )[:-1]
    assert (curvatures < 0).any()
    assert ((curvatures > 0) & (curvatures < 0.3)).any()


@pytest.mark.parametrize("rho", [0.1, 0.9, 1 - 1e-6, 1.1, 4.0])
def test_metric_properties(rho):
    @jax.jit
    def matrices(s, y):
        metric = jp.MemorylessSR1(rho)._metric(s, y)
        free = FlatPenalty(jp.Zero(), Layout(s))
        H = jax.vmap(lambda e: metric.scaled_prox_step(free, jnp.zeros(6), -e))(jnp.eye(6))
        return jax.vmap(metric.apply)(jnp.eye(6)), H.T, _regularise(s, y, 1e-3)

    for s, y in np.random.default_rng(0).normal(size=(30, 2, 6)):
        B, H, z = map(np.asarray, matrices(s, y))
        gamma = rho * (s @ z) / (z @ z) if rho < 1 else rho * (s @ s) / (s @ z)
        np.testing.assert_allclose(B @ s, gamma * z, atol=1e-12 * np.linalg.norm(B))
        np.testing.assert_allclose(B @ H, np.eye(6), atol=1e-13 * np.linalg.cond(B))
        assert np.linalg.eigvalsh(B).min() > 0


@pytest.mark.parametrize("seed", range(5))
def test_every_step_descends(seed):
    loss = jp.Logistic(*classification(seed=seed))
    solution = jp.minimize(loss, jp.L1(LAM), method=jp.MemorylessSR1(), history=True, max_steps=300)
    values = np.r_[np.log(2), solution.history.value[: solution.num_steps]]
    assert (np.diff(values) <= 1e-15).all()
    assert (np.diff(values[:5]) < 0).all()


def test_nonconvex_loss_reaches_a_stationary_point():
    A, b = classification()

    def sigmoid_loss(x):
        return jnp.mean(jax.nn.sigmoid(-b * (A @ x)))

    x = jp.minimize(sigmoid_loss, jp.L1(LAM), np.ones(12), method=jp.MemorylessSR1()).x
    gradient = jax.grad(sigmoid_loss)(x)
    np.testing.assert_allclose(gradient[x != 0], -LAM * np.sign(x[x != 0]), atol=1e-7)
    assert (abs(gradient[x == 0]) <= LAM).all()
    assert 0 < np.count_nonzero(x) < 12


def test_a_vmapped_member_matches_its_own_solve():
    loss, rhos = jp.Logistic(*classification()), np.array([0.1, 0.5, 0.9, 2.0])

    def solve(rho):
        return jp.minimize(loss, jp.L1(LAM), method=jp.MemorylessSR1(rho))

    batch = jax.vmap(solve)(rhos)
    assert batch.converged.all()
    assert len(set(batch.num_steps.tolist())) > 1
    for rho, x in zip(rhos, batch.x, strict=True):
        np.testing.assert_allclose(x, solve(rho).x, atol=1e-5)


def test_a_step_has_two_products_and_a_batch_shares_the_matrix():
    loss = jp.Logistic(*classification(m=37))

    def step(lam, rho, state, loss):
        return jp.MemorylessSR1(rho).step(jp.Problem(loss, jp.L1(lam)), state)

    def solve(lam, rho, loss):
        return jp.minimize(loss, jp.L1(lam), method=jp.MemorylessSR1(rho))

    state = jp.MemorylessSR1().init(jp.Problem(loss))
    lines = jax.jit(step).lower(LAM, 0.5, state, loss).as_text().splitlines()
    assert sum("dot_general" in line and "37x12x" in line for line in lines) == 2
    values = jnp.full(7, 0.5)
    batched = jax.jit(jax.vmap(solve, (0, 0, None))).lower(values, values, loss).as_text()
    assert "<37x12x" in batched
    assert "7x37x12x" not in batched
