"""Huber's robust loss."""

from collections.abc import Iterator
from typing import Self

import chex
import jax.numpy as jnp
from jax import Array, lax
from numpy.typing import ArrayLike

from jaxprox._src.data.data import Data
from jaxprox._src.losses.base import Loss
from jaxprox._src.losses.outliers import Bulk
from jaxprox._src.matrices.convert import MatrixLike
from jaxprox._src.support.checks import Rule, as_scalar, positive
from jaxprox._src.support.naming import public
from jaxprox._src.support.node import replace
from jaxprox._src.support.numerics import epsilon


@public
class Huber(Loss):
    """The mean of `r ** 2 / 2` where `|r| <= delta`, else of `delta * (|r| - delta / 2)`.

    Here `r = A @ x - b`. See `Loss` for the other arguments.
    """

    always_finite = rises_in_every_direction = True
    _bulk: Bulk | None = None  # Only a solve sets it.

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

    def prepared_with(self, data: Data) -> tuple[Self, Data]:
        """Takes any offset from the targets, and finds which of them are far.

        That affects only rounding and tolerances: the loss is the same for any choice.
        """
        if data.offset is not None:
            data = replace(data, targets=data.targets - data.offset, offset=None)
        bulk = Bulk.of(jnp, *lax.stop_gradient((data.targets, data.weights, self.delta)))
        return replace(self, _bulk=bulk), data

    def row_constant(self, target: Array) -> Array:
        """What it would cost to go on from the reach to a far target."""
        beyond = target - self._nearest(target)
        return self.delta * jnp.sign(beyond) * beyond

    def row_loss_less_constant(self, prediction: Array, target: Array) -> Array:
        r, near, delta = prediction - target, self._nearest(target), self.delta
        side = jnp.sign(target - near)
        # While the prediction falls short of a far target, that could as well be at the reach.
        is_short = side * r < -delta
        short = delta * (side * (near - prediction) - delta / 2)
        rest = self.row_loss(prediction, jnp.where(is_short, near, target))
        return jnp.where(is_short, short, rest - self.row_constant(target))

    def row_conjugate(self, slope: Array, target: Array) -> Array:
        inside = jnp.abs(slope) <= self.delta * (1 + 8 * epsilon(slope))
        return jnp.where(inside, slope * (slope / 2 + target), jnp.inf)

    def row_duality_gap(self, prediction: Array, target: Array, slope: Array) -> Array:
        r = prediction - target
        own = jnp.clip(r, -self.delta, self.delta)
        gap = jnp.abs((own - slope) * (r - (own + slope) / 2))
        return jnp.where(self.row_conjugate(slope, jnp.zeros_like(target)) < jnp.inf, gap, jnp.inf)

    def prediction_scale(self, value: Array) -> Array:
        return jnp.maximum(jnp.sqrt(2 * value), value / self.delta)

    def input_rules(self) -> Iterator[Rule]:
        yield from super().input_rules()
        yield positive("delta", self.delta)

    def _nearest(self, target: Array) -> Array:
        return target if self._bulk is None else self._bulk.nearest(jnp, target)
