"""Tests the end of a solve on a plain function, by looking for a lower point.

The length scales of such a function come from the slopes that the solve has met. They are far too
short once a steep term, such as an outlier's, has faded.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jaxprox._src.problem.composite import Point
from jaxprox._src.problem.flat_term import Duals, pull_back
from jaxprox._src.problem.objective import Objective
from jaxprox._src.steps.state import State
from jaxprox._src.steps.term_values import evaluate_whole, with_exact_penalty
from jaxprox._src.support.numerics import divide, dot, epsilon
from jaxprox._src.support.reductions import any_of, anywhere

_GROWTH, _MOST_STRIDES = 4, 60
_RAY_POINTS = 22
_OUTWARD_SHARE = 1 / 32


class _Walk(NamedTuple):
    strides_left: Array
    steps: Array
    is_moving: Array
    has_faded: Array
    lowest: Array


def walk_downhill(
    objective: Objective,
    state: State[object],
    slopes: Array,
    strides: Array,
    enough: Array,
    duals: Duals = (),
    on_lagrangian: Array | None = None,
) -> tuple[Array, Array]:
    """Moves each coordinate downhill by ever longer strides, until its own slope turns.

    Args:
        objective: The problem.
        state: Where to start. Its gradient includes the pull of any `duals`.
        slopes: The gradient plus a subgradient of the penalty there.
        strides: The first distance of each coordinate.
        enough: The walk ends once the objective has fallen by more.
        duals: The multiplier of each term.
        on_lagrangian: Whether values are those of the Lagrangian, in which the terms are linear.

    Returns:
        The most that the objective fell, and whether a slope only tended to zero.
    """
    x, h, limits = state.point.x, objective.penalty, jnp.finfo(slopes.dtype)
    # A coordinate that has run off has little slope left before it underflows. So that is compared
    # with one that a stride would show, and is not leapt over.
    faint = epsilon(x) * jnp.maximum(jnp.abs(slopes), divide(enough, strides))
    outward = jnp.clip(_OUTWARD_SHARE * jnp.abs(x), epsilon(x) * strides, strides)
    strides = jnp.where(jnp.sign(x) * slopes < 0, outward, strides)

    def stride(walk: _Walk) -> _Walk:
        steps = jnp.where(walk.is_moving, walk.steps, limits.tiny**0.5)
        v = x - steps * state.gradient
        new = with_exact_penalty(objective, h.prox(v, steps), duals)
        gradient = pull_back(objective.terms, duals, objective.gradient_at(new))
        if on_lagrangian is not None:
            pull = pull_back(objective.terms, duals, jnp.zeros_like(x))
            relaxed = state.point.penalty + (h(new.x) - h(x)) + dot(pull, new.x - x)
            new = new._replace(penalty=jnp.where(on_lagrangian, relaxed, new.penalty))
        slopes_there = gradient + (v - new.x) / steps
        share = divide(slopes_there, slopes, otherwise=-1.0)
        is_moving = walk.is_moving & (h.max_over_blocks((share >= 0).astype(x.dtype)) > 0)
        is_tail = (share > 0) & (share < 0.5) & (jnp.abs(slopes_there) < faint)
        has_faded = is_moving & (walk.has_faded | is_tail)
        lowest = jnp.fmin(walk.lowest, new.value)
        any_moves, any_stopped = any_of(is_moving, is_moving != walk.is_moving)
        is_past = ~(new.value <= state.value + enough) & ~any_stopped
        ends = ~any_moves | is_past | (lowest < state.value - enough)
        steps = jnp.minimum(_GROWTH * walk.steps, limits.max**0.9)
        left = jnp.where(ends, -1, walk.strides_left - 1)
        return _Walk(left, steps, is_moving, has_faded, lowest)

    steps = h.min_over_blocks(divide(strides, jnp.abs(slopes), otherwise=jnp.inf))
    is_moving = steps < jnp.inf
    start = _Walk(jnp.int32(_MOST_STRIDES), steps, is_moving, is_moving & False, state.value)
    last = lax.while_loop(lambda walk: walk.strides_left > 0, stride, start)
    return state.value - last.lowest, (last.strides_left == 0) & anywhere(last.has_faded)


def only_tends_to_zero(objective: Objective, first: Point, last: Point) -> Array:
    """Whether the objective has all but vanished, and fades on along the way that it came."""
    eps = epsilon(last.x)

    def look(place: Array, loop: tuple[Array, Array]) -> tuple[Array, Array]:
        distance = 2 ** (place.astype(last.x.dtype) / 2 - 8.25)  # Never 1, where it may be 0.
        value = evaluate_whole(objective, first.x + distance * (last.x - first.x))[0].value
        return value, loop[1] | ((value > 0) & (value < eps**3 * first.magnitude))

    has_vanished = last.magnitude <= eps * first.magnitude
    count = _RAY_POINTS * has_vanished.astype(jnp.int32)
    farthest, is_tail = lax.fori_loop(jnp.int32(0), count, look, (last.value, jnp.array(False)))
    return is_tail & (farthest >= 0) & (farthest <= last.value)
