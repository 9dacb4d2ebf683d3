"""The function that the deviances of counts and amounts are made of."""

import chex
import jax.numpy as jnp
from jax import Array


def exponential_less(t: Array, level: chex.Numeric) -> Array:
    """`exp(t) - level`. Where the level is 1, it keeps the digits of a small `t`."""
    # Far below zero, the derivative of `expm1` has lost its own.
    is_small = jnp.abs(t) < 1
    near = jnp.expm1(jnp.where(is_small, t, 0)) + (1 - level)
    return jnp.where(is_small, near, jnp.exp(t) - level)
