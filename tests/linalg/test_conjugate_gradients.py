"""The linear solve behind derivatives, against NumPy's pseudo-inverse."""

import jax
import numpy as np

from jaxprox._src.linalg.conjugate_gradients import conjugate_gradients

rng = np.random.default_rng(0)
BASIS = np.linalg.qr(rng.normal(size=(30, 30)))[0]


@jax.jit
def solve(matrix, rhs):
    return conjugate_gradients(lambda u: matrix @ u, rhs).u


@jax.jit
def solve_factored(factor, rhs):
    return conjugate_gradients(lambda u: (factor @ u) @ factor, rhs).u


def system(least_curvature, share):
    """A matrix, and a right side with this share along its flattest direction."""
    curvatures = np.r_[least_curvature, np.geomspace(0.02, 2, 29)]
    return BASIS @ np.diag(curvatures) @ BASIS.T, BASIS @ np.r_[share, rng.normal(size=29)]


def test_any_share_of_the_right_side_outside_the_range_is_dropped():
    for share in 10.0 ** np.arange(-15, 2):
        matrix, rhs = system(0, share)
        expected = np.linalg.pinv(matrix, rtol=1e-12) @ rhs
        np.testing.assert_allclose(matrix @ solve(matrix, rhs), matrix @ expected, atol=1e-4)


def test_a_direction_with_little_curvature_is_solved_or_gives_nan():
    for curvature in 10.0 ** np.arange(-13, -3):
        for share in (1e-3, 1):
            matrix, rhs = system(curvature, share)
            along = BASIS[:, 0] @ solve(matrix, rhs)
            assert np.isnan(along) or abs(along * curvature / share - 1) < 0.02


def test_a_product_of_factors_keeps_curvatures_below_rounding():
    """In float32, the matrix itself would have lost them."""
    for root in (1e-3, 1e-4, 2e-5):
        factor = np.float32(np.r_[root, np.geomspace(0.2, 1.4, 29)][:, None] * BASIS.T)
        rhs = np.float32(rng.normal(size=30))
        expected = np.linalg.solve(np.float64(factor), np.linalg.solve(np.float64(factor.T), rhs))
        error = solve_factored(factor, rhs) - np.float32(expected)
        assert np.linalg.norm(error) < 0.02 * np.linalg.norm(expected)
