"""Small numerical tools."""

import chex
import jax.numpy as jnp
from jax import Array, lax


def epsilon(array: chex.Array) -> float:
    """The machine epsilon of an array's dtype."""
    return float(jnp.finfo(array.dtype).eps)


def dot(a: chex.Array, b: chex.Array) -> Array:
    """The inner product. On the CPU it is faster than a sum, most of all under `vmap`."""
    return jnp.vdot(a, b, precision=lax.Precision.HIGHEST)


def norm(a: Array) -> Array:
    return jnp.sqrt(dot(a, a))


def matmul(a: chex.Array, b: chex.Array) -> Array:
    """A matrix product at full precision, which accelerators do not give by default."""
    return jnp.matmul(a, b, precision=lax.Precision.HIGHEST)


def divide(numerator: chex.Numeric, denominator: Array, otherwise: chex.Numeric = 0.0) -> Array:
    """The quotient, or `otherwise` where the denominator is zero; derivatives stay finite."""
    zero = denominator == 0
    return jnp.where(zero, otherwise, numerator / jnp.where(zero, 1.0, denominator))


def relative(error: Array, size: Array) -> Array:
    """The quotient, where no error is small even beside a size of zero."""
    return jnp.where(error == 0, 0, error / size)


def safe_sqrt(square: Array) -> Array:
    """The square root, with derivative zero at zero."""
    zero = square <= 0
    return jnp.where(zero, 0.0, jnp.sqrt(jnp.where(zero, 1.0, square)))


def typical_size(entries: Array) -> Array:
    """The geometric mean of the entries that are not zero. Unlike the mean, it is no outlier's."""
    return jnp.exp(jnp.mean(jnp.log(jnp.abs(entries)), where=entries != 0))


def round_up(count: int, least_unit: int) -> int:
    """Rounds to four leading bits, so that arrays of similar size share compiled code."""
    unit = max(2 ** (count.bit_length() - 4), least_unit)
    return max(-(-count // unit), 1) * unit


def pseudo_random(like: Array, seed: Array) -> Array:
    """A fixed vector with no pattern, between -1 and 1. A random generator compiles slowly."""
    places = jnp.arange(1, like.size + 1, dtype=like.dtype)
    return jnp.sin(places**2 * (seed + 1).astype(like.dtype))
