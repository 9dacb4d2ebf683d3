"""The Gamma loss."""

from collections.abc import Iterator

import jax.numpy as jnp
from jax import Array

from jaxprox._src.losses.base import Loss
from jaxprox._src.losses.entropy import negative_entropy
from jaxprox._src.support.checks import Rule, positive
from jaxprox._src.support.naming import public
from jaxprox._src.support.numerics import epsilon


@public
class Gamma(Loss):
    """`mean(b * exp(-z) + z)` with `z = A @ x`, for amounts `b > 0` whose mean is `exp(z)`.

    See `Loss` for the arguments.

    Example:
        >>> print(jnp.exp(jp.minimize(jp.Gamma([[1.0], [1.0]], [2.0, 4.0])).x).round(4))
        [3.]
    """

    rises_in_every_direction = True

    def row_loss(self, prediction: Array, target: Array) -> Array:
        return target * jnp.exp(-prediction) + prediction

    def row_constant(self, target: Array) -> Array:
        """What is left has no units."""
        return jnp.log(target)

    def row_loss_less_constant(self, prediction: Array, target: Array) -> Array:
        return target * jnp.exp(-prediction) + (prediction - jnp.log(target))

    def row_duality_gap(self, prediction: Array, target: Array, slope: Array) -> Array:
        t, one = prediction - jnp.log(target), jnp.ones_like(target)
        conjugate = self.row_conjugate(slope, one)
        return self.row_loss(t, one) + conjugate - slope * t + epsilon(t) * jnp.abs(conjugate)

    def row_conjugate(self, slope: Array, target: Array) -> Array:
        return negative_entropy(-slope, 1) - (1 - slope) * (1 + jnp.log(target))

    def row_curvature(self, prediction: Array, target: Array, slope: Array) -> Array:
        return target * jnp.exp(-prediction)

    def prediction_scale(self, value: Array) -> Array:
        return jnp.ones_like(value)

    def input_rules(self) -> Iterator[Rule]:
        yield from super().input_rules()
        yield positive("b", self.prepared_data.targets)
