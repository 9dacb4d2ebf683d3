"""The coefficients of a smooth part that is a quadratic in each entry of `x`."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxprox._src.problem.objective import Objective
from jaxprox._src.support.numerics import divide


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

    @property
    def is_misfit(self) -> Array:
        """Whether it could be a weighted sum of squares.

        A slope on an entry of little or no weight would put its minimiser far from any answer.
        """
        is_held = (self.curvature > 0) | ((self.curvature == 0) & (self.slope == 0))
        return is_held.all() & (self.offset >= 0)

    def minimisers(self, lower: Array, upper: Array) -> Array:
        """That of each entry by itself. It is NaN for one with neither slope nor curvature."""
        return jnp.clip(self.centre - self.slope / self.curvature, lower, upper)
