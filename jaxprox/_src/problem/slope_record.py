"""Length scales for a plain function, which has no data to read them from."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxprox._src.problem.composite import Point


class SlopeRecord(NamedTuple):
    """Estimates each coordinate's length scale as `|f| / |gradient|`, at its least so far.

    Attributes:
        least: The least ratio over the iterates.
        last_magnitude: `|f|` at the last iterate, a guard against `f` passing through zero.
        origin_magnitude: `|g(0)|`. The origin gives a ratio even if the start is optimal.
        origin_slopes: The size of each entry of the gradient there.
    """

    least: Array
    last_magnitude: Array
    origin_magnitude: Array
    origin_slopes: Array

    @classmethod
    def at_origin(cls, value: Array, gradient: Array) -> "SlopeRecord":
        defined = jnp.isfinite(value) & jnp.isfinite(gradient)
        magnitude = jnp.where(jnp.isfinite(value), jnp.abs(value), 0)
        slopes = jnp.where(defined, jnp.abs(gradient), 0)
        return cls(jnp.full_like(slopes, jnp.inf), magnitude, magnitude, slopes)

    def add(self, point: Point, gradient: Array) -> "SlopeRecord":
        ratios = jnp.maximum(point.magnitude, self.last_magnitude) / jnp.abs(gradient)
        least = jnp.where(ratios > 0, jnp.minimum(self.least, ratios), self.least)
        return self._replace(least=least, last_magnitude=point.magnitude)

    def length_scales(self, point: Point) -> Array:
        magnitude = jnp.maximum(point.magnitude, self.origin_magnitude)
        return jnp.fmin(self.least, magnitude / self.origin_slopes)
