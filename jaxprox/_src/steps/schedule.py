"""The step sizes of a primal-dual method, as they change through an epoch."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

_RECENCY = 4  # The averages weigh iteration `k` by about `k ** (_RECENCY - 1)`.
_OPENING_SHARE, _CONVEXITY_SHARE, _MOST_GROWTH = 0.45, 0.35, 3.0


class Schedule(NamedTuple):
    """Each method takes the `number` of an iteration within its epoch.

    Averaging lets the primal steps outgrow the curvature of `g`, as Nesterov's momentum does.
    Strong convexity lets the dual steps grow at their expense. If it is known from the start, a
    solve *opens* with that alone, which is fastest until only the slowest modes are left.

    Attributes:
        numbers: Those of the iterations of this step.
        curvature: The reciprocal of the primal steps that `g` allows.
        coupling: The same for the terms, at the start of the epoch.
        first_dual_steps: Those of each term, likewise.
        convexity: The curvature of `g` along the last move, over the coupling.
        is_opening: Whether this epoch is such an opening.
    """

    numbers: Array
    curvature: Array
    coupling: Array
    first_dual_steps: tuple[Array, ...]
    convexity: Array
    is_opening: Array | bool

    def share(self, number: Array) -> Array:
        """That of the new iterate in the averages."""
        return jnp.where(self.is_opening, 1, _RECENCY / (number + _RECENCY))

    def smooth(self, number: Array) -> Array:
        return self.share(number) * self.curvature

    def coupled(self, number: Array) -> Array:
        return self.growth(number) * self.coupling

    def dual_steps(self, number: Array) -> list[Array]:
        """They come before the primal step of the next iteration, and are paired with that."""
        return [self.growth(number + 1) * steps for steps in self.first_dual_steps]

    def extrapolation(self, number: Array) -> Array:
        return self.growth(number) / self.growth(number + 1)

    def growth(self, number: Array) -> Array:
        rise = self.convexity * number
        capped = jnp.minimum(1 + _CONVEXITY_SHARE * rise, _MOST_GROWTH)
        return jnp.where(self.is_opening, 1 + _OPENING_SHARE * rise, capped)
