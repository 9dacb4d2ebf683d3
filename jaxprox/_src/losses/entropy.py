"""The function that the conjugates of likelihoods are made of."""

import chex
import jax.numpy as jnp
from jax import Array

from jaxprox._src.support.numerics import epsilon


def negative_entropy(slope: Array, observed: chex.Numeric) -> Array:
    """`p log(p)` for the chance or rate `p = observed + slope`, and infinity below zero.

    Only the rounding of that sum is forgiven. Any more would excuse a slope of the wrong sign,
    which can be tiny and still decide the gradient of a column with an outlier.
    """
    p = observed + slope
    inside = jnp.where(p > 0, p, 1)
    return jnp.where(p < -8 * epsilon(p) * observed, jnp.inf, inside * jnp.log(inside))
