"""The Euclidean norm, as a penalty and as a constraint."""

import jax.numpy as jnp
from jax import Array

from jaxprox._src.penalties.base import Ball, Regulariser, VectorPenalty, times
from jaxprox._src.support.naming import public
from jaxprox._src.support.numerics import divide, dot, safe_sqrt


def shrinkage(norm: Array, threshold: Array) -> Array:
    """The factor that takes `threshold` off a vector's norm, and no more than all of it."""
    return jnp.where(norm < threshold, 0, 1 - divide(threshold, norm))


@public
class L2Norm(Regulariser, VectorPenalty):
    """`lam * sqrt(sum(x ** 2))`, over all of `x`."""

    def _value(self, x: Array) -> Array:
        return times(self.lam, safe_sqrt(dot(x, x)))

    def _prox(self, v: Array, step: Array) -> Array:
        return v * shrinkage(safe_sqrt(dot(v, v)), times(self.lam, step))


@public
class L2Ball(Ball):
    """The constraint `sqrt(sum(x ** 2)) <= radius`, over all of `x`."""

    def _norm(self, x: Array) -> Array:
        return safe_sqrt(dot(x, x))

    def _onto_surface(self, v: Array, radius: Array) -> Array:
        return v * divide(radius, self._norm(v))
