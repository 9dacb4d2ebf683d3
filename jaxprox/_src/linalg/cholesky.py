"""Positive definite systems, solved without waking the threads of the CPU's BLAS.

OpenBLAS's threads spin while they wait. If other processes want the same cores, a factorisation
of a millisecond then takes many time slices, and only a setting of the whole process turns the
threads off. So LAPACK gets only blocks that it factors in the calling thread, and XLA's own
products do the rest.
"""

import functools
from collections.abc import Callable

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxprox._src.support import platform
from jaxprox._src.support.numerics import epsilon, matmul

_THREADED_SIZE = 128  # OpenBLAS factors a matrix with fewer rows in the calling thread.
_THREADED_SOLVE = 1024  # It solves a triangle there for fewer entries than this.
_LARGEST_BLOCK = _THREADED_SIZE // 2 - 1  # `_inverse_factor` gives LAPACK twice as many rows.


def solver_for(matrix: Array) -> Callable[[Array], Array]:
    """Factors `matrix`, to solve with vectors. They give NaN unless it is positive definite."""
    if len(matrix) < _THREADED_SIZE or not platform.is_cpu():
        return functools.partial(jax.scipy.linalg.cho_solve, (_lower_factor(matrix), True))
    # A panel of rows is eliminated by products, until LAPACK may have the rest.
    top = min(len(matrix) - _THREADED_SIZE + 1, _LARGEST_BLOCK)
    inverse = _inverse_factor(matrix[:top, :top])
    panel = matmul(inverse, matrix[:top, top:])
    solve_rest = solver_for(matrix[top:, top:] - matmul(panel.T, panel))

    def solve(rhs: Array) -> Array:
        y = matmul(inverse, rhs[:top])
        rest = solve_rest(rhs[top:] - matmul(y, panel))
        return jnp.r_[matmul(y - matmul(panel, rest), inverse), rest]

    return solve


def forward_solve(matrix: Array, rhs: Array) -> tuple[Array, Array]:
    """For `matrix = L @ L.T`, returns `inv(L) @ rhs` and the diagonal of `L`, or else NaN."""
    if rhs.size < _THREADED_SOLVE:
        return _forward_whole(matrix, rhs)
    return lax.platform_dependent(matrix, rhs, cpu=_forward_by_halves, default=_forward_whole)


def diagonal(matrix: Array) -> Array:
    """`jnp.diagonal` is a gather, which XLA does not fuse."""
    return lax.slice(matrix.ravel(), [0], [matrix.size], [len(matrix) + 1])


def _forward_whole(matrix: Array, rhs: Array) -> tuple[Array, Array]:
    lower = _lower_factor(matrix)
    return lax.linalg.triangular_solve(lower, rhs, left_side=True, lower=True), diagonal(lower)


def _forward_by_halves(matrix: Array, rhs: Array) -> tuple[Array, Array]:
    if len(matrix) <= _LARGEST_BLOCK:
        inverse = _inverse_factor(matrix)
        return matmul(inverse, rhs), 1 / diagonal(inverse)
    half, rest = len(matrix) // 2, -(-len(matrix) // 2)
    top, first = _forward_by_halves(matrix[:half, :half], jnp.c_[matrix[:half, half:], rhs[:half]])
    left = jnp.c_[matrix[half:, half:], rhs[half:]] - matmul(top[:, :rest].T, top)
    bottom, second = _forward_by_halves(left[:, :rest], left[:, rest:])
    return jnp.r_[top[:, rest:], bottom], jnp.r_[first, second]


def _lower_factor(matrix: Array) -> Array:
    # The transpose has the layout that LAPACK wants; without it, XLA copies at every step.
    return lax.linalg.cholesky(matrix.T, symmetrize_input=False)


def _inverse_factor(block: Array) -> Array:
    """The inverse of the lower factor `L`. A triangular solve for it would wake the threads.

    The factor of `[[block, I], [I, C]]` has `inv(L).T` below `L`, for any `C` above `inv(block)`.
    """
    size = len(block)
    identity = jnp.eye(size, dtype=block.dtype)
    corner = identity / (epsilon(block) ** 2 * jnp.where(identity == 1, block, 1))
    return _lower_factor(jnp.block([[block, identity], [identity, corner]]))[size:, :size].T
