"""The direct solve of a Newton subproblem, against SciPy."""

import re

import jax
import numpy as np
import pytest
import scipy.linalg

from jaxprox._src.linalg.cholesky import solver_for
from jaxprox._src.support.platform import compiling_for

solve = jax.jit(lambda matrix, rhs: solver_for(matrix)(rhs))
each_dtype = pytest.mark.parametrize("dtype", [np.float32, np.float64])


def system(size, dtype=np.float64, rank=None, damping=0.1, seed=0):
    rng = np.random.default_rng(seed)
    A = rng.normal(size=(rank or size, size))
    matrix = A.T @ A / len(A) + damping * np.eye(size)
    return matrix.astype(dtype), rng.normal(size=size).astype(dtype)


def assert_solves(u, matrix, rhs):
    expected = scipy.linalg.solve(np.float64(matrix), np.float64(rhs), assume_a="pos")
    assert u.dtype == rhs.dtype
    np.testing.assert_allclose(u, expected, atol=200 * np.finfo(u.dtype).eps * abs(expected).max())


@each_dtype
@pytest.mark.parametrize("size", [1, 127, 131, 384])  # Whole, after one panel, after several.
def test_it_agrees_with_scipy(size, dtype):
    matrix, rhs = system(size, dtype)
    assert_solves(solve(matrix, rhs), matrix, rhs)


@each_dtype
def test_the_units_of_the_variables_do_not_matter(dtype):
    matrix, rhs = system(131, dtype)
    units = (2.0 ** np.random.default_rng(1).integers(-30, 30, 131)).astype(dtype)
    assert_solves(units * solve(matrix * np.outer(units, units), units * rhs), matrix, rhs)


@pytest.mark.parametrize(("dtype", "damping"), [(np.float32, 1e-4), (np.float64, 1e-10)])
def test_a_damped_singular_matrix_leaves_a_small_residual(dtype, damping):
    matrix, rhs = system(384, dtype, rank=100, damping=damping)
    u = np.float64(solve(matrix, rhs))
    rounding = np.finfo(dtype).eps * np.linalg.norm(matrix, 2) * np.linalg.norm(u)
    assert np.linalg.norm(matrix @ u - rhs) < 10 * rounding


@each_dtype
def test_only_the_members_that_are_not_positive_definite_give_nan(dtype):
    matrices, sides = map(
        np.stack, zip(*(system(131, dtype, seed=i) for i in range(6)), strict=True)
    )
    matrices[2, 0, 0] = -1
    matrices[3, 5, 130] = matrices[3, 130, 5] = 10  # Each diagonal block is still definite.
    matrices[4, 60, :] = matrices[4, :, 60] = 0
    matrices[5, 70, 70] = np.nan
    u = jax.vmap(solve)(matrices, sides)
    for i in range(2):
        assert_solves(u[i], matrices[i], sides[i])
    assert np.isnan(u[2:]).all()


def test_lapack_gets_only_small_blocks_and_accelerators_the_whole_matrix():
    def lowered(platform):
        with compiling_for(platform):
            traced = solve.trace(*system(384, np.float32))
        return traced.lower(lowering_platforms=(platform,)).as_text()

    calls = re.findall(r"@lapack_s(\w+?)_ffi.*: \(tensor<(\d+)x", lowered("cpu"))
    assert calls
    assert all(name in ("potrf", "trsm") and int(size) < 128 for name, size in calls)
    assert not re.search(r"trsm_ffi.*-> tensor<(?!\d+x1x)", lowered("cpu"))  # One vector each.
    for platform in ("cuda", "tpu"):
        assert "dot_general" not in lowered(platform)
