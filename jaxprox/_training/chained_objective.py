"""The objective whose gradient is what the earlier links of a chain made of the loss's."""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxprox._src.problem.composite import Composite, Point, Proximable
from jaxprox._src.support.numerics import divide, dot
from jaxprox._src.support.trees import Layout
from jaxprox._src.support.types import PyTree


class Start(NamedTuple):
    """The parameters, the loss and its gradient there, and the links' version of that gradient."""

    x: Array
    value: Array
    gradient: Array
    updates: Array


class ChainedObjective(Composite):
    """`scale * loss(x) + tilt'(x - start.x)`, whose gradient at the start is `start.updates`.

    Links that keep every sign, as clipping does, go into `scale`, so that a step along `updates`
    must lower the loss itself. Others, as weight decay, go into `tilt`. With no link this is
    the loss.

    Args:
        layout: That of the parameters, in their own dtypes.
        frozen: The coordinates that `penalty` holds still, whose updates do not count.
        noise: The relative error of the loss, if it is computed in a narrower dtype than `x`.
    """

    def __init__(
        self,
        loss: Callable[[PyTree], Array],
        penalty: Proximable,
        layout: Layout,
        start: Start,
        frozen: Array,
        noise: float | None,
    ) -> None:
        self._loss = loss
        self._penalty = penalty
        self._layout = layout
        self._start = start
        self._frozen = frozen
        self._noise = noise
        gradient, updates = (jnp.where(frozen, 0, v) for v in (start.gradient, start.updates))
        ratio = divide(dot(updates, updates), dot(updates, gradient))
        rescales = jnp.all(jnp.sign(updates) == jnp.sign(gradient)) & jnp.any(updates != gradient)
        self.scale = jnp.where(rescales & (ratio > 0) & jnp.isfinite(ratio), ratio, 1)
        self._tilt = updates - self.scale * gradient

    @property
    def penalty(self) -> Proximable:
        return self._penalty

    def predict(self, x: Array) -> Array:
        return x

    def gradient_at(self, point: Point) -> Array:
        return point.dual

    def evaluate(self, x: Array, prediction: Array | None = None) -> Point:
        def loss(x: Array) -> Array:
            return self._loss(self._layout.unflatten(x)).astype(x.dtype)

        value, gradient = jax.value_and_grad(loss)(x)
        return self.point(x, self._without_noise(x, value, gradient), gradient)

    def point(self, x: Array, value: Array, gradient: Array) -> Point:
        """The point at which the loss has this value and gradient."""
        gradient = self._finite_where_frozen(gradient)
        smooth = self.scale * value + dot(self._tilt, x - self._start.x)
        return Point(x, x, self.scale * gradient + self._tilt, smooth, self._penalty(x))

    def loss_at(self, point: Point) -> tuple[Array, Array]:
        """Undoes `point`."""
        value = point.smooth - dot(self._tilt, point.x - self._start.x)
        gradient, first = (point.dual - self._tilt) / self.scale, self._start.gradient
        return value / self.scale, jnp.where(self._frozen & ~jnp.isfinite(first), first, gradient)

    def _finite_where_frozen(self, gradient: Array) -> Array:
        """A parameter may be frozen because it has no derivative, as by `optax.zero_nans`."""
        return jnp.where(self._frozen & ~jnp.isfinite(gradient), 0, gradient)

    def _without_noise(self, x: Array, value: Array, gradient: Array) -> Array:
        """In bfloat16 a small fall is lost in the values, but the trapezoid rule still finds it."""
        if self._noise is None:
            return value
        start = self._start
        first, gradient = map(self._finite_where_frozen, (start.gradient, gradient))
        estimate = start.value + dot(first + gradient, x - start.x) / 2
        error = self._noise * (jnp.abs(value) + dot(jnp.abs(gradient), jnp.abs(x)))
        return jnp.where(jnp.abs(estimate - value) < error, estimate, value)
