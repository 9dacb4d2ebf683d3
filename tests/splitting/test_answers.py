"""The primal-dual methods against CVXPY."""

import cvxpy as cp
import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.sparse as sp
from jax.experimental.sparse import BCOO

import jaxprox as jp
from tests.catalogue import COUNTS, Shifted
from tests.splitting.cases import (
    CASES,
    IN_JAX,
    NOISY,
    PHOTO,
    A,
    C,
    D,
    assert_optimal,
    assert_solves,
    b,
    c,
    constrained,
    denoise,
    deviations,
    distance,
    image_fit,
    largest_array,
    on_both_engines,
    squares,
    variation,
)

pytestmark = pytest.mark.usefixtures("either_default")


@pytest.mark.parametrize("name", CASES)
def test_default_settings(name):
    assert_solves(name)


@pytest.mark.parametrize("name", ["denoising", "inpainting"])
def test_images_in_the_jax_engine(name):
    assert_solves(name, method=IN_JAX)


@pytest.mark.slow
@pytest.mark.parametrize("name", ["constrained lasso", "inpainting", "sparse recovery"])
def test_three_operator_takes_operators_too(name):
    assert_solves(name, method=jp.ThreeOperator())


def test_a_sum_without_an_exact_prox():
    penalty = jp.L2Norm(0.3) + jp.Box(-0.2, 0.6) + jp.Simplex(2.0) + Shifted(0.1)
    solution, x = jp.minimize(jp.LeastSquares(A, b), penalty), cp.Variable(12)
    objective = squares(x) + 0.3 * cp.norm(x) + 0.1 * cp.norm1(x - 0.5)
    assert_optimal(solution, objective, [x >= 0, x <= 0.6, cp.sum(x) == 2], x)
    assert len(solution.dual) == 3
    assert penalty(solution.x) + jp.LeastSquares(A, b)(solution.x) == pytest.approx(
        float(solution.value)
    )


def test_the_dual_is_the_multiplier_and_warm_starts():
    cold, x = constrained(), cp.Variable(12)
    constraint = C @ x <= c
    cp.Problem(cp.Minimize(squares(x) + 0.05 * cp.norm1(x)), [constraint]).solve(cp.CLARABEL)
    np.testing.assert_allclose(cold.dual, constraint.dual_value, atol=1e-5)
    np.testing.assert_array_equal(cold.x == 0, abs(x.value) < 1e-7)

    cold = deviations(method=IN_JAX)
    warm = deviations(x0=cold.x, dual0=cold.dual, method=IN_JAX)
    assert warm.converged and warm.num_steps <= cold.num_steps // 3
    assert warm.value == pytest.approx(float(cold.value), rel=1e-6)


@pytest.mark.parametrize("seed", range(4))
def test_units_do_not_matter(seed):
    """Those of each column, of each constraint, and of the objective."""
    rng = np.random.default_rng(seed)
    columns, rows = 10 ** rng.uniform(-3, 3, 12), 10 ** rng.uniform(-3, 3, 5)
    unit = 1e6 ** (-1) ** seed
    scaled = deviations(A * columns, b * unit, lam=unit)
    assert scaled.converged and scaled.num_steps < 2000
    assert scaled.value == pytest.approx(float(deviations().value) * unit**2, rel=1e-6)
    scaled = constrained(
        0.0, A * columns * unit, b * unit, rows[:, None] * C * columns, upper=rows * c
    )
    assert scaled.converged and scaled.num_steps < 200
    assert scaled.value == pytest.approx(float(constrained(0.0).value) * unit**2, rel=1e-6)


@on_both_engines
def test_float32_stays_float32(method):
    noisy = NOISY.astype(np.float32)
    solution = jp.minimize(distance, jp.TotalVariation(0.1), noisy, args=(noisy,), method=method)
    assert {leaf.dtype for leaf in jax.tree.leaves((solution.x, solution.dual))} == {noisy.dtype}
    x = cp.Variable(noisy.size)
    assert_optimal(solution, image_fit(x) + 0.1 * variation(x, noisy.shape), [], x, accuracy=1e-4)


@pytest.mark.parametrize("isotropic", [True, False])
@pytest.mark.parametrize("axes", [None, (0, 1), (-1,)])
def test_the_value_of_total_variation(isotropic, axes):
    """On bytes, whose differences must not wrap around."""
    expected = variation(PHOTO.ravel().astype(float), PHOTO.shape, 1 + isotropic, axes)
    assert jp.TotalVariation(0.5, isotropic, axes)(PHOTO) == pytest.approx(
        float(expected.value) / 2
    )


@pytest.mark.slow
@pytest.mark.parametrize(("isotropic", "axes"), [(True, (0, 1)), (False, None)])
def test_a_colour_image_of_bytes(isotropic, axes):
    image, x = PHOTO[:9, :8], cp.Variable(9 * 8 * 3)
    penalty = jp.TotalVariation(10, isotropic, axes)
    solution = jp.minimize(lambda x: distance(x, image.astype(float)), penalty, image)
    objective = cp.sum_squares(x - image.ravel()) / 2
    assert_optimal(solution, objective + 10 * variation(x, image.shape, 1 + isotropic, axes), [], x)


@pytest.mark.parametrize("form", [np.asarray, sp.csr_array, sp.coo_matrix, BCOO.fromdense, list])
def test_matrices_of_any_form(form):
    matrix, x = np.diff(np.eye(40), axis=0), np.random.default_rng(0).normal(size=40)
    penalty = jp.Composed(jp.L1(2.0), form(matrix), shift=1)
    assert penalty(x) == pytest.approx(2 * abs(np.diff(x) - 1).sum())


@pytest.mark.slow
def test_a_sparse_operator_on_a_loss_whose_curvature_changes():
    operator = sp.vstack([sp.csr_array(D), sp.csr_array((200, 12))])
    counts = 50 * COUNTS
    solution = jp.minimize(jp.Poisson(A, counts, intercept=True), jp.Composed(jp.L1(2.0), operator))
    x = cp.Variable(13)
    z = A @ x[:12] + x[12]
    objective = cp.sum(cp.exp(z) - cp.multiply(counts, z)) / 40 + 2 * cp.tv(x[:12])
    assert_optimal(solution, objective, [], x, np.r_[*solution.x])


@pytest.mark.slow
def test_nested_penalties_on_a_pytree():
    def fit(x):
        return jnp.mean((A @ jnp.r_[x["u"], x["v"]] - b) ** 2) / 2

    of_halves = jp.Separable((jp.L2Norm(0.1), jp.NonNegative() + jp.TotalVariation(0.05)))
    on_u = jp.Composed(of_halves, lambda u: (u[:4], 2 * u[4:]), shift=(1.0, 0.5))
    start = {"u": np.zeros(8), "v": np.zeros(4)}
    solution = jp.minimize(fit, jp.Separable({"u": on_u, "v": jp.L1(0.2)}), start)
    x = cp.Variable(12)
    objective = squares(x) + 0.1 * cp.norm(x[:4] - 1) + 0.1 * cp.tv(x[4:8]) + 0.2 * cp.norm1(x[8:])
    assert_optimal(solution, objective, [x[4:8] >= 0.25], x, np.r_[*solution.x.values()])


@pytest.mark.slow
def test_concave_penalties_reach_a_point_that_their_tangents_keep():
    penalty = jp.MCP(0.2) + jp.Composed(jp.SCAD(0.1), D)
    solution, x = jp.minimize(jp.LeastSquares(A, b), penalty), cp.Variable(12)
    own = np.maximum(0.2 - abs(solution.x) / 3, 0)
    joint = np.clip((0.37 - abs(D @ solution.x)) / 2.7, 0, 0.1)
    cp.Problem(cp.Minimize(squares(x) + own @ cp.abs(x) + joint @ cp.abs(D @ x))).solve(cp.CLARABEL)
    assert solution.converged
    np.testing.assert_allclose(solution.x, x.value, atol=1e-3)


def test_no_matrix_is_formed_from_a_function():
    """That of this operator would take 8 TB."""
    start = jax.ShapeDtypeStruct((10**6,), jnp.float64)
    penalty = jp.Composed(jp.L1(1.0), jnp.diff)
    assert largest_array(lambda x: jp.minimize(distance, penalty, x, args=(x,)), start) <= 5 * 10**6


def test_a_second_solve_compiles_nothing(compilations):
    assert denoise(0.1).converged
    before = compilations()
    assert denoise(0.05, NOISY[::-1], tol=1e-5, max_steps=50).converged
    assert compilations() == before
