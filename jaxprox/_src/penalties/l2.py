"""The Euclidean norm, as a penalty and as a constraint."""

from typing import Any

import jax.numpy as jnp
from jax import Array

from jaxprox._src.numerics import divide, dot, root
from jaxprox._src.penalties.base import Ball, Regulariser, VectorPenalty, times


def shrinkage(norm: Array, threshold: Array) -> Array:
    """The factor that takes `threshold` off a vector's norm, and no more than all of it."""
    return jnp.where(norm < threshold, 0, 1 - divide(threshold, norm))


class L2Norm(Regulariser, VectorPenalty):
    """`lam * sqrt(sum(x ** 2))`, over all of `x`."""

    def _value(self, x: Array) -> Array:
        return times(self.lam, root(dot(x, x)))

    def _prox(self, v: Array, step: Any) -> Array:
        return v * shrinkage(root(dot(v, v)), times(self.lam, step))


class L2Ball(Ball):
    """The constraint `sqrt(sum(x ** 2)) <= radius`, over all of `x`."""

    def _norm(self, x: Array) -> Array:
        return root(dot(x, x))

    def _onto_surface(self, v: Array, radius: Array) -> Array:
        return v * divide(radius, self._norm(v))
