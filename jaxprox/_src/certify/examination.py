"""The second opinion on a solve that seems to have ended.

A stopping rule is cheap enough for every step, and can be misled. This runs once or twice a
solve, and uses the best evidence that the problem offers:

| problem | accuracy | existence of a minimum |
| --- | --- | --- |
| A `Loss` with a known dual | `duality` | `recession` |
| Any other `Loss` | `optimality` by the curvature at the point, and `weak_penalty` | `recession` |
| A plain function | `descent` | `descent` |

A concave penalty is examined as the convex one that touches it at the last point.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxprox._src.certify import descent, duality, optimality, recession, weak_penalty
from jaxprox._src.problem.composite import Point
from jaxprox._src.problem.linear_objective import LinearObjective
from jaxprox._src.problem.objective import Objective
from jaxprox._src.problem.slope_record import SlopeRecord
from jaxprox._src.steps.state import State
from jaxprox._src.support.branching import run_if
from jaxprox._src.support.numerics import divide, epsilon, typical_size

_FADED = 1e-2  # Of the mean slope.


class Ending(NamedTuple):
    """Where a solve began and ended.

    Attributes:
        first: The first point.
        last: The state to be examined.
        slope_record: That of the run.
        met: Whether the stopping rule was met there.
        stalled: Whether progress ended there instead.
        is_last_chance: Whether more steps have been tried already, or cannot be.
    """

    first: Point
    last: State[object]
    slope_record: SlopeRecord | None
    met: Array
    stalled: Array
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
    unknown = jnp.full_like(allowed, jnp.inf)
    if not isinstance(objective, LinearObjective):
        error, fades = run_if(
            is_claimed,
            lambda _: _by_descent(objective, ending, allowed),
            (unknown, jnp.array(False)),
        )
        vanishes = descent.only_tends_to_zero(objective, ending.first, ending.last.point)
        return Finding(error, fades | vanishes)
    dual = duality.with_known_dual(objective)
    if dual is None:
        error = run_if(is_claimed, lambda _: _by_curvature(objective, ending, allowed), unknown)
    else:
        error = run_if(is_claimed, lambda _: _by_duality(dual, ending, allowed), unknown)
    return Finding(error, recession.recedes(objective, ending.last.point, error <= allowed))


def _by_duality(objective: LinearObjective, ending: Ending, allowed: Array) -> Array:
    point, gradient = ending.last.point, ending.last.gradient
    # More steps of the method are the cheaper remedy, while they last.
    is_thorough = ending.stalled | ending.is_last_chance
    bound = duality.certify(objective, point, gradient, allowed, is_thorough)
    return run_if(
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


def lengths_on_live_rows(objective: LinearObjective, point: Point) -> Array:
    """Length scales, with each column measured on the rows that still have slope or curvature."""
    scale, curvature = objective.prediction_scale(point), objective.curvature(point).diagonal
    faded = objective.whole_loss.has_faded(point.dual, curvature, scale, _FADED)
    influence = jnp.where(faded, 0, jnp.abs(point.dual) + scale * curvature)
    squares = objective.weighted_squares(divide(influence, jnp.sum(influence, axis=0)[None]))
    usual = optimality.length_scales(objective, point, None)
    return jnp.maximum(usual, divide(scale, jnp.sqrt(squares)))


def _by_curvature(objective: LinearObjective, ending: Ending, allowed: Array) -> Array:
    lengths = lengths_on_live_rows(objective, ending.last.point)
    remainder, slopes = _remainder(objective, ending, lengths)
    enough = _visible(ending, allowed)

    def try_to_refute(remainder: Array) -> Array:
        fall = weak_penalty.newton_fall(objective, ending.last, slopes, lengths, enough)
        return jnp.where(fall > enough, fall, remainder)

    return run_if(remainder <= allowed, try_to_refute, remainder)


def _visible(ending: Ending, allowed: Array) -> Array:
    """The least fall of the objective that refutes an ending."""
    # Values are too rough to show less, and near a minimum of zero they are all rounding.
    rough = optimality.default_tolerance(allowed.dtype) * ending.last.point.magnitude
    return jnp.maximum(allowed, rough + epsilon(allowed) * ending.first.magnitude)


def _remainder(objective: Objective, ending: Ending, lengths: Array) -> tuple[Array, Array]:
    """The bound of `optimality` and its slopes. After a stall, the rounding of `x` is excused."""
    noise = optimality.gradient_noise(objective, ending.last, ending.first.x, ending.stalled)
    return optimality.first_order_bound(objective, ending.last, lengths, noise)


def _by_descent(objective: Objective, ending: Ending, allowed: Array) -> tuple[Array, Array]:
    last = ending.last
    lengths = optimality.length_scales(objective, last.point, ending.slope_record)
    remainder, slopes = _remainder(objective, ending, lengths)
    strides = optimality.default_tolerance(lengths.dtype) ** 0.5 * lengths
    enough = _visible(ending, allowed)
    fall, fades = descent.walk_downhill(objective, last, slopes, strides, enough)
    return jnp.where(fall > enough, fall, jnp.where(ending.met, 0, remainder)), fades
