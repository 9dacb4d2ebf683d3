"""Huber's robust loss."""

from collections.abc import Iterator
from typing import Any

import jax.numpy as jnp
from jax import Array

from jaxprox._src.checks import Rule, as_scalar, positive
from jaxprox._src.losses.base import Loss
from jaxprox._src.numerics import epsilon


class Huber(Loss):
    """The mean of `r ** 2 / 2` where `|r| <= delta`, else of `delta * (|r| - delta / 2)`.

    Here `r = A @ x - b`. See `Loss` for the other arguments.
    """

    def __init__(
        self,
        A: Any,
        b: Any,
        *,
        delta: Any = 1.0,
        sample_weight: Any = None,
        intercept: bool = False,
    ) -> None:
        self.delta = as_scalar("delta", delta)
        super().__init__(A, b, sample_weight=sample_weight, intercept=intercept)

    def _row_losses(self, prediction: Array) -> Array:
        r, delta = prediction - self._targets, jnp.asarray(self.delta, prediction.dtype)
        return jnp.where(jnp.abs(r) <= delta, r * r / 2, delta * (jnp.abs(r) - delta / 2))

    def _row_conjugates(self, slopes: Array) -> Array:
        inside = jnp.abs(slopes) <= jnp.asarray(self.delta, slopes.dtype) * (
            1 + 8 * epsilon(slopes)
        )
        return jnp.where(inside, slopes * (slopes / 2 + self._targets), jnp.inf)

    def _reach(self, value: Array) -> Array:
        return jnp.maximum(jnp.sqrt(2 * value), value / jnp.asarray(self.delta, value.dtype))

    def _rules(self) -> Iterator[Rule]:
        yield from super()._rules()
        yield positive("delta", self.delta)
