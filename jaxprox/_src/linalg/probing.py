"""What products with random vectors reveal of a linear map that has no matrix."""

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxprox._src.linalg.conjugate_gradients import Operator
from jaxprox._src.support.numerics import divide, dot, epsilon

_FEW_PROBES, _MANY_PROBES, _SMALL = 8, 32, 4096
_STANDARD_ERRORS = 4
_MOST_POWERS = 30


def probe(like: Array, seed: int | Array) -> Array:
    """Random signs on sizes from 1/2 to 3/2, so that no entry is small and no two cancel.

    It hashes the places, which is far quicker than `pseudo_random` on a long vector.
    """
    bits = lax.iota(np.uint32, like.size) + jnp.asarray(seed + 1, np.uint32) * np.uint32(0x9E3779B9)
    for multiplier in (0x85EBCA6B, 0xC2B2AE35):
        bits = (bits ^ (bits >> 16)) * np.uint32(multiplier)
    uniform = (bits >> 8).astype(np.int32).astype(like.dtype) / 2**23 - 1
    return uniform + jnp.where(uniform < 0, -0.5, 0.5)


def row_norms(apply: Operator, like: Array, image_like: Array, is_symmetric: bool = False) -> Array:
    """Estimates them, and reports as equal those that differ by no more than chance.

    A row of zeros gives zero, and a diagonal that `is_symmetric` is found exactly.
    """
    count = _MANY_PROBES if max(like.size, image_like.size) <= _SMALL else _FEW_PROBES

    def add(seed: Array, sums: tuple[Array, Array]) -> tuple[Array, Array]:
        vector = probe(like, seed)
        image = apply(vector) / vector if is_symmetric else apply(vector)
        return sums[0] + image / count, sums[1] + image**2 / count

    zeros = jnp.zeros_like(image_like)
    means, squares = lax.fori_loop(jnp.int32(0), jnp.int32(count), add, (zeros, zeros))
    is_known = (squares > 0) & (squares < jnp.inf)
    logs = jnp.log(jnp.where(is_known, squares, 1)) / 2
    centre = divide(jnp.sum(logs), jnp.sum(is_known, dtype=logs.dtype))
    spread = jnp.sqrt(jnp.abs(1 - divide(means**2, squares)))
    chance = _STANDARD_ERRORS * spread / (2 * count) ** 0.5
    return jnp.where(is_known, jnp.exp(logs - jnp.clip(logs - centre, -chance, chance)), 0)


def spectral_radius(apply: Operator, like: Array, tol: float = 0.0) -> Array:
    """The power method on a symmetric map. It errs low, and ends once it gains less than `tol`."""

    def multiply(loop: tuple[Array, ...]) -> tuple[Array, ...]:
        count, unit, _, radius = loop
        image = apply(unit)
        size = jnp.sqrt(dot(image, image))
        return count + 1, image * divide(1.0, size), radius, size

    def is_rising(loop: tuple[Array, ...]) -> Array:
        count, _, before, radius = loop
        return (count < _MOST_POWERS) & (radius > (1 + tol) * before + tol * epsilon(like) ** 0.5)

    start, zero = probe(like, 0), jnp.zeros((), like.dtype)
    first: tuple[Array, ...] = jnp.int32(0), start / jnp.sqrt(dot(start, start)), zero - 1, zero
    return lax.while_loop(is_rising, multiply, first)[3]
