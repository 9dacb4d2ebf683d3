"""What a step reveals about curvature."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxprox._src.steps.state import State
from jaxprox._src.support.naming import storable
from jaxprox._src.support.numerics import divide, epsilon, safe_sqrt
from jaxprox._src.support.reductions import sums


def _bounded(step: Array) -> Array:
    limits = jnp.finfo(step.dtype)
    return jnp.clip(step, limits.tiny**0.75, limits.max**0.5)


def first_step_size(state: State[object]) -> Array:
    """A step size in the problem's own units, which errs on the long side.

    It would bring a linear model of `f` to zero, but it moves `x` by no more than its norm.
    """
    slope, norm = map(safe_sqrt, sums(state.gradient**2, state.point.x**2))
    distances = divide(state.point.magnitude, slope), norm
    distance = jnp.minimum(*(jnp.where(d > 0, d, jnp.inf) for d in distances))
    return _bounded(divide(jnp.where(jnp.isfinite(distance), distance, 1), slope, otherwise=1.0))


@storable
class Secant(NamedTuple):
    """A secant pair, in the variable that the method works on.

    Attributes:
        s: The change in `x`.
        y: The change in the gradient, regularised so that `s'y > 0`.
        step: Barzilai and Borwein's step size `s'y / y'y`.
    """

    s: Array
    y: Array
    step: Array

    @classmethod
    def first(cls, state: State[object], step: Array | None = None) -> "Secant":
        """With `s = 0`, every metric is `I / step`."""
        zeros = jnp.zeros_like(state.gradient)
        return cls(zeros, zeros, first_step_size(state) if step is None else step)

    def following(
        self, old: State[object], new: State[object], moved_only: bool = False
    ) -> "Secant":
        """The next secant.

        Negative curvature is reflected, and curvature that is negligible beside the last
        step's is raised. `moved_only` leaves out of `y` the coordinates that stayed still.
        """
        s, y = new.point.x - old.point.x, new.gradient - old.gradient
        y = jnp.where(s == 0, 0, y) if moved_only else y
        ss, sy, yy = sums(s * s, s * y, y * y)
        curvature = divide(sy, ss)
        least = jnp.maximum(jnp.abs(curvature), epsilon(s) ** 0.5 / self.step)
        z = y + (least - curvature) * s
        step = divide(least * ss, yy + (least - curvature) * (least * ss + sy))
        # No move means a step too short to register, or a line search that failed.
        guess = self.step * jnp.where(new.step_size == 1, 4, 1e-3)
        return Secant(s, z, _bounded(jnp.where(step > 0, step, guess)))
