"""The Poisson loss."""

from collections.abc import Iterator

import jax.numpy as jnp
from jax import Array, lax

from jaxprox._src.losses.base import Loss
from jaxprox._src.losses.entropy import negative_entropy
from jaxprox._src.losses.exponential import exponential_less
from jaxprox._src.support.checks import Rule, nonnegative
from jaxprox._src.support.naming import public
from jaxprox._src.support.numerics import epsilon


@public
class Poisson(Loss):
    """`mean(exp(z) - b * z)` with `z = A @ x`, for counts `b >= 0`.

    See `Loss` for the arguments.
    """

    def row_loss(self, prediction: Array, target: Array) -> Array:
        return jnp.exp(prediction) - target * prediction

    def row_constant(self, target: Array) -> Array:
        """The least loss of a count above 1, which leaves half its deviance."""
        unit = _unit(target)
        return jnp.where(unit > 1, unit - target * jnp.log(unit), 0)

    def row_loss_less_constant(self, prediction: Array, target: Array) -> Array:
        unit = _unit(target)
        t = prediction - jnp.log(unit)
        return unit * exponential_less(t, (unit > 1).astype(t.dtype)) - target * t

    def row_duality_gap(self, prediction: Array, target: Array, slope: Array) -> Array:
        unit = _unit(target)
        entropy = unit * negative_entropy(slope / unit, target / unit)
        conjugate = entropy - (slope + jnp.where(unit > 1, 0, target))
        product = slope * (prediction - jnp.log(unit))
        gap = self.row_loss_less_constant(prediction, target) + conjugate - product
        return gap + epsilon(gap) * jnp.abs(conjugate)

    def row_conjugate(self, slope: Array, target: Array) -> Array:
        return negative_entropy(slope, target) - (slope + target)

    def prediction_scale(self, value: Array) -> Array:
        return jnp.ones_like(value)

    def input_rules(self) -> Iterator[Rule]:
        yield from super().input_rules()
        yield nonnegative("b", self.prepared_data.targets)


def _unit(target: Array) -> Array:
    """The rate from whose logarithm a prediction is measured. Any would give the same loss."""
    return lax.stop_gradient(jnp.maximum(target, 1))
