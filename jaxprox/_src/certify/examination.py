"""The second opinion on a solve that seems to have ended.

A stopping rule is cheap enough for every step, and can be misled. This runs once or twice a
solve, and uses the best evidence that the problem offers:

| problem | accuracy | existence of a minimum |
| --- | --- | --- |
| A `Loss` with a known dual | `duality` | `recession` |
| Any other `Loss` | `probe` | `recession` |
| A plain function | `probe` | `probe` |

A concave penalty is examined as the convex one that touches it at the last point.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxprox._src.certify import duality, optimality, probe, recession
from jaxprox._src.problem.composite import Point
from jaxprox._src.problem.linear_objective import LinearObjective
from jaxprox._src.problem.objective import Objective
from jaxprox._src.problem.slope_record import SlopeRecord
from jaxprox._src.steps.state import State
from jaxprox._src.support.branching import run_cheaply_if, run_if
from jaxprox._src.support.numerics import epsilon, typical_size


class Ending(NamedTuple):
    """Where a solve began and ended.

    Attributes:
        first: The first point.
        last: The state to be examined.
        slope_record: That of the run.
        met: Whether the stopping rule was met there.
        stalled: Whether progress ended there instead.
        idle: Whether the last step gained nothing, though more might.
        is_last_chance: Whether more steps have been tried already, or cannot be.
    """

    first: Point
    last: State[object]
    slope_record: SlopeRecord | None
    met: Array
    stalled: Array
    idle: Array
    is_last_chance: Array


class Finding(NamedTuple):
    """A bound on `f(x) - min f` or an estimate of it, and whether `f` has no minimum."""

    error: Array
    has_no_minimum: Array


def examine(objective: Objective, ending: Ending, allowed: Array, accepts_stall: bool) -> Finding:
    """Examines an ending, with no more work than it takes to show that `error <= allowed`.

    The error is infinite unless the rule was met or, if it `accepts_stall`, the solve stalled.
    """
    is_claimed = ending.met | (ending.stalled & accepts_stall)
    error, fades = jnp.full_like(allowed, jnp.inf), jnp.array(False)
    if dual := duality.with_known_dual(objective):
        is_claimed |= ending.idle  # Only a bound can end a solve that early.
        claimed = dual.only_if(is_claimed)
        error = run_cheaply_if(is_claimed, lambda _: _by_duality(claimed, ending, allowed), error)
    else:
        error, fades = run_if(
            is_claimed, lambda _: _by_probe(objective, ending, allowed), (error, fades)
        )
    if isinstance(objective, LinearObjective):
        return Finding(error, recession.recedes(objective, ending.last.point, error <= allowed))
    return Finding(
        error, fades | probe.only_tends_to_zero(objective, ending.first, ending.last.point)
    )


def _by_duality(objective: LinearObjective, ending: Ending, allowed: Array) -> Array:
    point, gradient = ending.last.point, ending.last.gradient
    # More steps of the method are the cheaper remedy, while they last.
    is_thorough = ending.stalled | ending.idle | ending.is_last_chance
    bound = duality.certify(objective, point, gradient, allowed, is_thorough)
    return run_cheaply_if(
        ending.stalled & ~(bound <= allowed),
        lambda bound: jnp.where(_fits_exactly(objective, point), 0, bound),
        bound,
    )


def _fits_exactly(objective: LinearObjective, point: Point) -> Array:
    """Whether every row is at its own minimum, to rounding. No relative error exists there."""
    sizes = jnp.abs(point.prediction)
    rounding = epsilon(sizes) ** 0.75 * (sizes + typical_size(sizes))
    rounding -= epsilon(sizes) * objective.shifted_sizes(point.x)[None] / 2
    is_exact = jnp.abs(point.dual) <= objective.curvature(point).diagonal * rounding
    return jnp.all(is_exact) & (point.penalty == 0)


def _by_probe(objective: Objective, ending: Ending, allowed: Array) -> tuple[Array, Array]:
    """The error, and whether a slope only tends to zero."""
    first, last = ending.first, ending.last
    lengths = optimality.length_scales(objective, last.point, ending.slope_record)
    # After a stall, the rounding of `x` is excused.
    noise = optimality.gradient_noise(objective, last, first.x, ending.stalled)
    remainder, slopes = optimality.first_order_bound(objective, last, lengths, noise)
    size = last.point.magnitude
    # Values are too rough to show less, and near a minimum of zero they are all rounding.
    rough = optimality.default_tolerance(allowed.dtype) * size
    enough = jnp.maximum(allowed, rough + epsilon(allowed) * first.magnitude)
    fall, fades = probe.seek_lower_point(objective, last, slopes, lengths, size, enough)
    return jnp.where(fall > enough, fall, jnp.where(ending.met, 0, remainder)), fades
