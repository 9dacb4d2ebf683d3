"""The Poisson loss."""

from collections.abc import Iterator

import jax.numpy as jnp
from jax import Array

from jaxprox._src.losses.base import Loss
from jaxprox._src.losses.entropy import negative_entropy
from jaxprox._src.support.checks import Rule, nonnegative
from jaxprox._src.support.naming import public


@public
class Poisson(Loss):
    """`mean(exp(z) - b * z)` with `z = A @ x`, for counts `b >= 0`.

    See `Loss` for the arguments.
    """

    def row_loss(self, prediction: Array, target: Array) -> Array:
        return jnp.exp(prediction) - target * prediction

    def row_conjugate(self, slope: Array, target: Array) -> Array:
        return negative_entropy(slope, target) - (slope + target)

    def prediction_scale(self, value: Array) -> Array:
        return jnp.ones_like(value)

    def input_rules(self) -> Iterator[Rule]:
        yield from super().input_rules()
        yield nonnegative("b", self.prepared_data.targets)
