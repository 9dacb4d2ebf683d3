"""The balance of primal and dual steps, and when to restart.

Reference:
    Applegate, Diaz, Hinder, Lu, Lubin, O'Donoghue and Schudy, "Practical large-scale linear
    programming using primal-dual hybrid gradient", NeurIPS 2021.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxprox._src.problem.flat_term import Duals, FlatTerm
from jaxprox._src.steps.residuals import Residuals
from jaxprox._src.steps.schedule import Schedule
from jaxprox._src.steps.state import State
from jaxprox._src.steps.term_scales import TermScales
from jaxprox._src.support.naming import storable
from jaxprox._src.support.numerics import divide, dot, typical_size

_SUFFICIENT, _NECESSARY, _LONGEST_SHARE = 0.2, 0.4, 0.3
_TRUST, _MOST_CHANGE, _IDLE_CHANGE = 0.7, 100.0, 4.0
_LEAST_SHARE, _KEPT_GROWTH = 0.3, 0.3
_LAG = 3  # Residuals within this factor of each other count as balanced.


@storable
class Epoch(NamedTuple):
    """The steps since the last restart.

    Attributes:
        x: Where it began.
        duals: Likewise.
        num_steps: Its steps so far.
        earlier_steps: Those of all the epochs before it.
        first_error: The error after its first step.
    """

    x: Array
    duals: Duals
    num_steps: Array
    earlier_steps: Array
    first_error: Array

    @property
    def is_new(self) -> Array:
        """If so, the next step takes its start from the state."""
        return self.num_steps == 0

    def after_step(self, error: Array) -> "Epoch":
        first_error = jnp.where(self.is_new, error, self.first_error)
        return self._replace(num_steps=self.num_steps + 1, first_error=first_error)

    def is_over(self, error: Array, last_error: Array) -> Array:
        """Whether the error has fallen much, or has fallen and turned, or the epoch is long."""
        total = (self.earlier_steps + self.num_steps).astype(error.dtype)
        is_long = self.num_steps.astype(error.dtype) >= _LONGEST_SHARE * total
        has_turned = (error < _NECESSARY * self.first_error) & (error > last_error)
        return (error < _SUFFICIENT * self.first_error) | has_turned | is_long

    def ended_if(self, ends: Array) -> "Epoch":
        done = jnp.where(ends, self.num_steps, 0)
        return self._replace(
            num_steps=self.num_steps - done, earlier_steps=self.earlier_steps + done
        )


def first_weight(
    term: FlatTerm, scales: TermScales, curvature: Array, state: State[object]
) -> Array:
    """Matches the curvature of `g`. Without any, it is a slope over a distance."""
    x, magnitude = state.point.x, state.point.magnitude
    matched = typical_size(divide(curvature, scales.columns))
    distance = scales.image_norm(term.image(x)) + scales.primal_norm(x)
    distance = jnp.where(distance > 0, distance, 1)
    slope = jnp.sqrt(dot(divide(state.gradient, scales.columns), state.gradient))
    slope += jnp.where(magnitude < jnp.inf, magnitude, 0) / distance
    return jnp.where(matched > 0, matched, jnp.where(slope > 0, slope, 1) / distance)


def balanced(
    weight: Array,
    scales: TermScales,
    moves: tuple[Array, Array],
    schedule: Schedule,
    residuals: Residuals,
) -> Array:
    """Moves a term's weight towards the ratio of an epoch's dual and primal `moves`."""
    primal, dual, last = (
        scales.primal_norm(moves[0]),
        scales.dual_norm(moves[1]),
        schedule.numbers[-1],
    )
    # The weight was above its first value for most of the epoch, and will be so in the next.
    ratio = dual / (primal * weight * jnp.sqrt(schedule.growth(last)))
    nudge = _nudge(residuals)
    change = jnp.clip((ratio * nudge) ** _TRUST, 1 / _MOST_CHANGE, _MOST_CHANGE)
    idle = jnp.where(primal > 0, 1 / _IDLE_CHANGE, jnp.where(dual > 0, _IDLE_CHANGE, 1))
    idle = jnp.clip(idle * jnp.minimum(nudge, 1), 1 / _IDLE_CHANGE)
    change = jnp.where((primal > 0) & (dual > 0) & (change == change), change, idle)
    change = jnp.where(schedule.is_opening, schedule.growth(last) * _KEPT_GROWTH, change)
    # Below this, the dual steps would shrink and the primal ones gain nothing.
    least = _LEAST_SHARE * divide(dot(schedule.smooth(last) * moves[0], moves[0]), primal**2)
    limits = jnp.finfo(weight.dtype)
    weight = jnp.fmax(weight * change, jnp.minimum(least, weight))
    return jnp.clip(weight, limits.tiny**0.5, limits.max**0.5)


def _nudge(residuals: Residuals) -> Array:
    """Favours the side whose residual lags.

    Otherwise a dual that drifts among its many optima would raise the weight until `x` froze.
    """
    lag = (residuals.primal + residuals.violation) / residuals.dual
    lag = jnp.where((lag > 0) & (residuals.dual < jnp.inf), lag, 1)
    return jnp.minimum(_LAG * lag, 1) ** 0.5 * jnp.clip(lag / _LAG, 1, _MOST_CHANGE) ** 0.15
