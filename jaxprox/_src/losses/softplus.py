"""The function that the logistic and the negative binomial losses are made of."""

import math

import jax
import jax.numpy as jnp
from jax import Array

from jaxprox._src.support.numerics import epsilon


@jax.custom_jvp
def softplus(z: Array) -> Array:
    """`log(1 + exp(z))`, to full relative accuracy.

    On the CPU, XLA's logarithm is not vectorised. So `log(1 + e)` is summed as the series of
    `2 atanh(s)` in `s = e / (2 + e) <= 1/3`, whose terms fall ninefold.
    """
    e = jnp.exp(-jnp.abs(z))
    s = e / (2 + e)
    series = jnp.zeros_like(z)
    for k in reversed(range(math.ceil(-math.log(epsilon(z), 9)))):
        series = series * (s * s) + 2 / (2 * k + 1)
    return jnp.maximum(z, 0) + s * series


softplus.defjvps(lambda tangent, _, z: tangent * jax.nn.sigmoid(z))
