"""Huber's robust loss."""

from collections.abc import Iterator

import chex
import jax.numpy as jnp
from jax import Array
from numpy.typing import ArrayLike

from jaxprox._src.losses.base import Loss
from jaxprox._src.matrices.convert import MatrixLike
from jaxprox._src.support.checks import Rule, as_scalar, positive
from jaxprox._src.support.naming import public
from jaxprox._src.support.numerics import epsilon


@public
class Huber(Loss):
    """The mean of `r ** 2 / 2` where `|r| <= delta`, else of `delta * (|r| - delta / 2)`.

    Here `r = A @ x - b`. See `Loss` for the other arguments.
    """

    always_finite = rises_in_every_direction = True

    def __init__(
        self,
        A: MatrixLike,
        b: ArrayLike,
        *,
        delta: chex.Numeric = 1.0,
        sample_weight: ArrayLike | None = None,
        intercept: bool = False,
        offset: ArrayLike | None = None,
    ) -> None:
        self.delta = as_scalar("delta", delta)
        super().__init__(A, b, sample_weight=sample_weight, intercept=intercept, offset=offset)

    def row_loss(self, prediction: Array, target: Array) -> Array:
        r, delta = prediction - target, self.delta
        return jnp.where(jnp.abs(r) <= delta, r * r / 2, delta * (jnp.abs(r) - delta / 2))

    def row_conjugate(self, slope: Array, target: Array) -> Array:
        inside = jnp.abs(slope) <= self.delta * (1 + 8 * epsilon(slope))
        return jnp.where(inside, slope * (slope / 2 + target), jnp.inf)

    def row_duality_gap(self, prediction: Array, target: Array, slope: Array) -> Array:
        r, zero = prediction - target, jnp.zeros_like(target)
        return self.row_loss(r, zero) + self.row_conjugate(slope, zero) - slope * r

    def prediction_scale(self, value: Array) -> Array:
        return jnp.maximum(jnp.sqrt(2 * value), value / self.delta)

    def input_rules(self) -> Iterator[Rule]:
        yield from super().input_rules()
        yield positive("delta", self.delta)
