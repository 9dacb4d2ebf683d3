"""The coefficients of a smooth part that is a quadratic in each entry of `x`."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxprox._src.problem.objective import Objective
from jaxprox._src.support.numerics import divide, epsilon

_SPARE = 0.1  # Of the range, so that a gap also tests the multipliers at its ends.


class PixelQuadratic(NamedTuple):
    """`offset + sum(slope * d + curvature * d**2 / 2)`, with `d = x - centre`.

    Near its own minimiser, which is the `centre`, no digits of a misfit cancel.
    """

    curvature: Array
    centre: Array
    slope: Array
    offset: Array

    @classmethod
    def of(cls, objective: Objective, start: Array) -> "PixelQuadratic":
        zeros = jnp.zeros_like(start)
        curvature = objective.hessian(objective.predict(zeros))(zeros + 1)
        centre = jnp.where(curvature > 0, divide(-objective.gradient(zeros), curvature), start)
        point = objective.evaluate(objective.penalty.project(centre))
        return cls(curvature, point.x, objective.gradient_at(point), point.smooth)

    def range_of_minimisers(self, lower: Array, upper: Array) -> tuple[Array, Array]:
        """An interval within these bounds that holds a minimiser, whatever total variation adds.

        To clip `x` to the range of the entries' own minimisers raises neither a convex quadratic
        nor any difference. An entry with neither slope nor curvature has no say.
        """
        own = jnp.clip(self.centre - self.slope / jnp.abs(self.curvature), lower, upper)
        lowest, highest = jnp.nanmin(own), jnp.nanmax(own)
        spare = _SPARE * (highest - lowest) + epsilon(own) * (jnp.abs(lowest) + jnp.abs(highest))
        return jnp.maximum(lowest - spare, lower), jnp.minimum(highest + spare, upper)
