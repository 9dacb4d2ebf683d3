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
_LARGEST_BLOCK = 48  # `_inverse_factor` gives LAPACK twice as many rows.

# No start is negative, and allowing for that would add work to every loop.
_slice = functools.partial(lax.dynamic_slice_in_dim, allow_negative_indices=False)
_update = functools.partial(lax.dynamic_update_slice_in_dim, axis=0, allow_negative_indices=False)


def solver_for(matrix: Array) -> Callable[[Array], Array]:
    """Factors `matrix`, to solve with vectors. They give NaN unless it is positive definite."""
    if platform.is_cpu() and len(matrix) >= _THREADED_SIZE:
        return functools.partial(_substitute, _panels(matrix))
    return functools.partial(jax.scipy.linalg.cho_solve, (_lower_factor(matrix), True))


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
    if 2 * len(matrix) < _THREADED_SIZE:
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


def _panels(matrix: Array) -> Array:
    """`L.T`, padded and cut into panels of rows.

    A panel's diagonal block holds `_inverse_factor` instead, so that every solve is a product.
    """
    count = -(-len(matrix) // _LARGEST_BLOCK)
    height = -(-len(matrix) // count)
    size = count * height
    rows, columns = jnp.arange(size)[:, None], jnp.arange(size)[None, :]
    is_padding = (rows == columns) & (rows >= len(matrix))

    def eliminate(k: Array, system: Array) -> Array:
        start = k * height
        panel = _slice(system, start, height)
        inverse = _inverse_factor(_slice(panel, start, height, axis=1))
        identity = (rows[:height] + start == columns).astype(panel.dtype)
        panel = matmul(inverse, jnp.where(columns < start + height, identity, panel))

        def subtract(i: Array, system: Array) -> Array:
            change = matmul(_slice(panel, i * height, height, axis=1).T, panel)
            return _update(system, _slice(system, i * height, height) - change, i * height)

        return lax.fori_loop(k + 1, count, subtract, _update(system, panel, start))

    system = jnp.where(is_padding, 1, jnp.pad(matrix, (0, size - len(matrix))))
    return lax.fori_loop(0, count, eliminate, system).reshape(count, height, size)


def _substitute(panels: Array, rhs: Array) -> Array:
    count, height, size = panels.shape
    starts = height * jnp.arange(count)

    def forwards(left: Array, row: tuple[Array, Array]) -> tuple[Array, Array]:
        panel, start = row
        y = matmul(_slice(panel, start, height, axis=1), _slice(left, start, height))
        return left - matmul(y, panel), y

    def backwards(u: Array, row: tuple[Array, Array, Array]) -> tuple[Array, None]:
        panel, start, y = row  # What is still unsolved is zero in `u`.
        part = matmul(y - matmul(panel, u), _slice(panel, start, height, axis=1))
        return _update(u, part, start), None

    y = lax.scan(forwards, jnp.pad(rhs, (0, size - rhs.size)), (panels, starts))[1]
    u = lax.scan(backwards, jnp.zeros(size, rhs.dtype), (panels, starts, y), reverse=True)[0]
    return u[: rhs.size]
