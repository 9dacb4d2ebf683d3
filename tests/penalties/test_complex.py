"""Complex unknowns and data."""

import cvxpy as cp
import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
import scipy.sparse as sp
from jax.experimental.sparse import BCOO

import jaxprox as jp
from tests.catalogue import GROUP_WEIGHTS, GROUPS, METHODS, PENALTIES, WEIGHTS, A
from tests.problems import solve_with_cvxpy
from tests.splitting.cases import FOURIER, SAMPLES, SPIKES, assert_optimal, sample

V = A[0] + 1j * A[1]
LOSS = jp.LeastSquares(FOURIER, SAMPLES)
ON_MODULI = ["L1", "ElasticNet", "GroupLasso", "SparseGroupLasso", "L2Norm", "SquaredL2"]
ON_MODULI += ["L1Ball", "L2Ball", "Zero"]


def lasso(x, lam):
    return cp.sum_squares(FOURIER @ x - SAMPLES) / 48 + lam * cp.norm1(x)


@pytest.mark.parametrize("name", ON_MODULI)
def test_values_and_proxes_are_those_of_the_moduli(name):
    h, x = PENALTIES[name][0](0.3), cp.Variable(12, complex=True)
    value, constraints = PENALTIES[name][1](x)
    optimum = solve_with_cvxpy(value + cp.sum_squares(x - V) / 1.4, constraints)
    ours = np.asarray(h.prox(V, 0.7))
    assert h(ours) + np.sum(abs(ours - V) ** 2) / 1.4 == pytest.approx(optimum, abs=1e-7)


def test_a_concave_prox_keeps_the_phase():
    expected = V / abs(V) * np.asarray(jp.MCP(0.5).prox(abs(V), 0.7))
    np.testing.assert_allclose(jp.MCP(0.5).prox(V, 0.7), expected)


@pytest.mark.parametrize("h", [jp.L1(1.0, [0, 1]), jp.L1Ball(9.0), jp.GroupLasso(1.0, [0, 0])])
def test_a_prox_has_its_derivative_at_an_entry_of_zero(h):
    v, change = np.array([0, 3 + 4j]), np.array([1 - 2j, 0])
    expected = (h.prox(v + 1e-7 * change, 1.0) - h.prox(v - 1e-7 * change, 1.0)) / 2e-7
    np.testing.assert_allclose(
        jax.jvp(lambda v: h.prox(v, 1.0), (v,), (change,))[1], expected, atol=1e-6
    )


@pytest.mark.slow
@pytest.mark.parametrize("h", [jp.L1(0.1, [0, 1]), jp.Composed(jp.L1(0.1), lambda x: x[1:])])
def test_a_squared_modulus_has_curvature_at_a_residual_of_zero(h):
    """The first entry is free, so it equals its target."""

    def first(v):
        return jp.minimize(lambda x: jnp.sum(jnp.abs(x - v) ** 2), h, V[:2]).x[0].imag

    np.testing.assert_allclose(jax.grad(first)(V[:2]), [-1j, 0], atol=1e-8)


def test_sparse_recovery_from_a_matrix():
    solution, x = jp.minimize(LOSS, jp.L1(1e-3)), cp.Variable(64, complex=True)
    assert_optimal(solution, lasso(x, 1e-3), [], x)
    np.testing.assert_array_equal(solution.x != 0, SPIKES != 0)


OTHER_METHODS = [jp.PrimalDual(), *(m for name, (m, _) in METHODS.items() if name != "AdaptiveSR1")]


@pytest.mark.slow
@pytest.mark.parametrize("method", OTHER_METHODS, ids=repr)
def test_every_method_on_a_function(method):
    def misfit(x):
        return jnp.sum(jnp.abs(sample(x) - SAMPLES) ** 2) / 2

    solution = jp.minimize(misfit, jp.L1(0.024), np.zeros(64, complex), method=method)
    x = cp.Variable(64, complex=True)
    assert_optimal(solution, 24 * lasso(x, 1e-3), [], x)


@pytest.mark.slow
def test_groups_weights_and_an_intercept_in_single_precision():
    data, targets = (A + 1j * A[::-1]).astype(np.complex64), A[:, :3] @ V[:3] + 2j
    shares = np.linspace(1, 2, 40)
    loss = jp.LeastSquares(data, targets, sample_weight=shares, intercept=True)
    solution = jp.minimize(loss, jp.GroupLasso(0.3, GROUPS, GROUP_WEIGHTS))
    assert solution.x.coef.dtype == np.complex64 and solution.value.dtype == np.float32
    x = cp.Variable(13, complex=True)
    errors = cp.multiply(np.sqrt(shares / shares.sum()), data @ x[:12] + x[12] - targets)
    objective = cp.sum_squares(errors) / 2 + PENALTIES["GroupLasso"][1](x[:12])[0]
    assert_optimal(solution, objective, [], x, np.r_[*solution.x], accuracy=1e-4)


@pytest.mark.slow
def test_basis_pursuit_recovers_the_spikes():
    solution = jp.minimize(None, jp.L1(1.0) + jp.Composed(jp.Box(0, 0), FOURIER, SAMPLES))
    np.testing.assert_allclose(solution.x, SPIKES, atol=1e-6)
    support = SPIKES != 0
    phases = (FOURIER.conj().T @ np.asarray(solution.dual))[support]
    np.testing.assert_allclose(phases, -SPIKES[support] / abs(SPIKES[support]), atol=1e-5)


@pytest.mark.slow
def test_a_path_starts_at_lambda_max():
    fits = jp.path(LOSS, jp.L1(1.0), num_lams=3, min_ratio=0.25)
    assert fits.lams[0] == pytest.approx(abs(FOURIER.conj().T @ SAMPLES).max() / 24)
    assert not fits.x[0].any()
    expected = solve_with_cvxpy(lasso(cp.Variable(64, complex=True), float(fits.lams[-1])))
    assert fits.value[-1] == pytest.approx(expected, rel=1e-6)


@pytest.mark.slow
def test_gradients_follow_the_convention_of_jax():
    """With `A = I`, the solution is a prox, which JAX can differentiate as a formula."""

    def solved(v):
        loss = jp.LeastSquares(np.eye(12), v)
        return jp.minimize(loss, jp.L1(0.05, WEIGHTS)).x

    def by_formula(v):
        return v * jnp.maximum(1 - 0.6 * WEIGHTS / jnp.abs(v), 0).astype(complex)

    ours, expected = (jax.grad(lambda v, f=f: (V**2 @ f(v)).real)(V) for f in (solved, by_formula))
    np.testing.assert_allclose(ours, expected, atol=1e-5)


@pytest.mark.parametrize("form", [np.asarray, jnp.asarray, sp.csr_array, BCOO.fromdense])
def test_complex_matrices_of_any_form(form):
    matrix = FOURIER * (np.random.default_rng(0).random(FOURIER.shape) < 0.05)
    residual = matrix @ (SPIKES + 1) - SAMPLES
    assert jp.LeastSquares(form(matrix), SAMPLES)(SPIKES + 1) == pytest.approx(
        np.mean(abs(residual) ** 2) / 2
    )
    assert jp.Composed(jp.L1(1.0), form(matrix), SAMPLES)(SPIKES + 1) == pytest.approx(
        abs(residual).sum()
    )


def test_a_proximal_optimiser_takes_conjugated_gradients_as_optax_does():
    optimiser, x = jp.optax.proximal_sgd(1.0, jp.L1(0.5)), jnp.zeros(12, complex)
    gradient = jax.grad(lambda x: jnp.sum(jnp.abs(x - V) ** 2) / 2)(x)
    with jax.numpy_dtype_promotion("standard"):
        move, _ = optimiser.update(gradient.conj(), optimiser.init(x), x)
    np.testing.assert_allclose(optax.apply_updates(x, move), V * np.maximum(1 - 0.5 / abs(V), 0))


BAD = {
    "b must hold real": lambda: jp.Huber(A[:12], V),
    "x0 must hold real": lambda: jp.minimize(jp.LeastSquares(A, A[:, 0]), None, V),
    "NewtonSR1 needs real data": lambda: jp.minimize(LOSS, method=jp.NewtonSR1()),
    "duality_gap needs real data": lambda: jp.duality_gap(LOSS, jp.L1(1.0), SPIKES),
    "shard needs real data": lambda: jp.shard(LOSS),
    "L1 cannot have bounds": lambda: jp.minimize(LOSS, jp.L1(1.0, positive=True)),
    "lower must equal upper": lambda: jp.NonNegative().prox(V, 1.0),
    "complex numbers have no order": lambda: jp.Box(0, 1j),
    "x must hold real": lambda: jp.Simplex()(V),
    "v must hold real": lambda: jp.TotalVariation1D(1.0).prox(V, 1.0),
    "sr1 needs real params": lambda: jp.optax.sr1().update(
        V, None, V, value=0.0, grad=V, value_fn=jnp.sum
    ),
    "lam must hold real": lambda: jp.L1(1j),
}


@pytest.mark.parametrize("message", BAD)
def test_what_makes_no_sense_is_refused(message):
    with pytest.raises((ValueError, TypeError), match=message):
        BAD[message]()


@pytest.mark.slow
def test_a_box_on_complex_unknowns_is_refused():
    with pytest.raises(ValueError, match="lower must equal upper"):
        jp.minimize(LOSS, jp.Box(-1, 1))
