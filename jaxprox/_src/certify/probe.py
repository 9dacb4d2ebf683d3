"""The probe: where no duality gap is known, it tests the end of a solve by seeking a lower point.

A residual takes the slope at `x` to hold for about one length scale. It is misled where a tiny
slope goes on for far longer, which happens in two ways. A steep term, such as an outlier's, has
faded and left the scale of its coordinate too short. Or nearly parallel columns leave a direction
with next to no curvature. So the probe follows each coordinate, and then Newton's direction, for as
long as the objective falls. A lower point is proof. A `Loss` also shows which rows have faded, and
so what the slope is worth without them, even where the way down is no straight line.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jaxprox._src.certify.looseness import can_go, reference_outputs
from jaxprox._src.certify.optimality import default_tolerance
from jaxprox._src.problem.composite import Point
from jaxprox._src.problem.flat_term import Duals, pull_back
from jaxprox._src.problem.linear_objective import LinearObjective
from jaxprox._src.problem.objective import Objective
from jaxprox._src.steps.normal_equations import NormalEquations, gradient_rounding
from jaxprox._src.steps.state import State
from jaxprox._src.steps.term_values import evaluate_whole, with_exact_penalty
from jaxprox._src.support.branching import run_if
from jaxprox._src.support.numerics import divide, dot, epsilon
from jaxprox._src.support.reductions import anywhere, largest, reduce_together

_GROWTH, _MOST_STRIDES = 4, 60
_MOST_NEWTON_STEPS, _SHORTEST = 200, 0.25**12
_RAY_POINTS = 22
OUTWARD_SHARE = 1 / 32
_FADED = 1e-2  # Of the mean slope.


class _Walk(NamedTuple):
    strides_left: Array
    steps: Array
    is_moving: Array
    has_faded: Array
    lowest: Array


def seek_lower_point(
    objective: Objective,
    state: State[object],
    slopes: Array,
    lengths: Array,
    size: Array,
    enough: Array,
    duals: Duals = (),
) -> tuple[Array, Array]:
    """Returns a fall of the objective that it found, and whether a slope only tended to zero.

    Args:
        objective: The problem.
        state: Where to start. Its gradient includes the pull of any `duals`.
        slopes: The gradient plus a subgradient of the penalty there.
        lengths: The length scale of each coordinate.
        size: What an error in the objective is relative to.
        enough: The search ends once the objective has fallen by more.
        duals: The multiplier of each term.
    """
    x, magnitude = state.point.x, state.point.magnitude
    strides = default_tolerance(x.dtype) ** 0.5 * lengths
    # Shorter moves gain too little at the slopes that the residual allows.
    is_loose = can_go(objective, x, duals, epsilon(x) ** -0.2 * lengths, magnitude)

    def walk(is_alone: bool | Array) -> tuple[Array, Array]:
        own = jnp.where(is_alone & ~is_loose, jnp.inf, strides) if duals else strides
        return _walk(objective, state, slopes, own, enough, duals, is_alone)

    if duals:
        # An outlier that fades leaves the multipliers of loose coordinates wrong, and a kink of a
        # term can hide that. So the loose ones also walk alone, on the Lagrangian.
        falls, fades = lax.map(walk, jnp.array([False, True]))
        fall, fades = falls.max(), fades[0]
    else:
        fall, fades = walk(False)
    if not isinstance(objective, LinearObjective):
        return fall, fades
    fall = jnp.maximum(fall, size * divide(_live_change(objective, state.point, slopes), size) ** 2)
    by_newton = run_if(
        objective.uses_columns(is_loose) & (fall <= enough),
        lambda _: _newton_fall(objective, state, slopes, lengths, is_loose, enough, duals),
        fall,
    )
    return by_newton, jnp.array(False)  # `recession` knows better whether a `Loss` has a minimum.


def _walk(
    objective: Objective,
    state: State[object],
    slopes: Array,
    strides: Array,
    enough: Array,
    duals: Duals,
    on_lagrangian: bool | Array,
) -> tuple[Array, Array]:
    """Moves each coordinate downhill by ever longer strides, until its own slope turns."""
    x, h, limits = state.point.x, objective.penalty, jnp.finfo(slopes.dtype)
    # A coordinate that has run off has little slope left before it underflows. So that is compared
    # with one that a stride would show, and is not leapt over.
    faint = epsilon(x) * jnp.maximum(jnp.abs(slopes), divide(enough, strides))
    outward = jnp.clip(OUTWARD_SHARE * jnp.abs(x), epsilon(x) * strides, strides)
    strides = jnp.where(jnp.sign(x) * slopes < 0, outward, strides)

    def stride(walk: _Walk) -> _Walk:
        steps = jnp.where(walk.is_moving, walk.steps, limits.tiny**0.5)
        v = x - steps * state.gradient
        new = with_exact_penalty(objective, h.prox(v, steps), duals)
        gradient = pull_back(objective.terms, duals, objective.gradient_at(new))
        if duals:
            pull = pull_back(objective.terms, duals, jnp.zeros_like(x))
            relaxed = state.point.penalty + (h(new.x) - h(x)) + dot(pull, new.x - x)
            new = new._replace(penalty=jnp.where(on_lagrangian, relaxed, new.penalty))
        slopes_there = gradient + (v - new.x) / steps
        share = divide(slopes_there, slopes, otherwise=-1.0)
        is_moving = walk.is_moving & (h.max_over_blocks((share >= 0).astype(x.dtype)) > 0)
        is_tail = (share > 0) & (share < 0.5) & (jnp.abs(slopes_there) < faint)
        has_faded = is_moving & (walk.has_faded | is_tail)
        lowest = jnp.fmin(walk.lowest, new.value)
        any_moves, any_stopped = reduce_together((), [is_moving, is_moving != walk.is_moving])
        is_past = ~(new.value <= state.value + enough) & ~any_stopped
        ends = ~any_moves | is_past | (lowest < state.value - enough)
        steps = jnp.minimum(_GROWTH * walk.steps, limits.max**0.9)
        left = jnp.where(ends, -1, walk.strides_left - 1)
        return _Walk(left, steps, is_moving, has_faded, lowest)

    steps = h.min_over_blocks(divide(strides, jnp.abs(slopes), otherwise=jnp.inf))
    is_moving = steps < jnp.inf
    start = _Walk(jnp.int32(_MOST_STRIDES), steps, is_moving, is_moving & False, state.value)
    last = lax.while_loop(lambda walk: walk.strides_left > 0, stride, start)
    fades = (last.strides_left == 0) & anywhere(last.has_faded)
    # The walk pays nothing to break a constraint that has no multiplier yet.
    way = jnp.where(last.has_faded, -strides * jnp.sign(slopes), 0)
    return state.value - last.lowest, fades & _terms_allow(objective, x, way)


def _far_along(way: Array) -> Array:
    return divide(way, largest(jnp.abs(way))) * float(jnp.finfo(way.dtype).max) ** 0.4


def _terms_allow(objective: Objective, x: Array, way: Array) -> Array:
    """Whether no constraint of a term ever stops a move this `way`."""
    allows = jnp.array(True)
    for term in objective.terms:
        if term.may_be_infinite:
            far = term.penalty.project(term.image(x)) + term.times(_far_along(way))
            allows &= jnp.isfinite(term.penalty(far))
    return allows


def never_rises(objective: Objective, last: Point, way: Array) -> Array:
    """Whether a point very far this `way` is feasible and no higher."""
    there = evaluate_whole(objective, last.x + _far_along(way))[0]
    return (there.value <= last.value) & _terms_allow(objective, last.x, way)


def _live_change(objective: LinearObjective, point: Point, slopes: Array) -> Array:
    """The largest slope times its length scale, as measured on the rows that have not faded."""
    scale, curvature = objective.prediction_scale(point), objective.curvature(point).diagonal
    faded = objective.whole_loss.has_faded(point.dual, curvature, scale, _FADED)
    influence = jnp.where(faded, 0, jnp.abs(point.dual) + scale * curvature)
    squares = objective.weighted_squares(divide(influence, jnp.sum(influence, axis=0)[None]))
    return largest(jnp.abs(slopes) * divide(scale, jnp.sqrt(squares)))


def _newton_fall(
    objective: LinearObjective,
    state: State[object],
    slopes: Array,
    lengths: Array,
    is_loose: Array,
    enough: Array,
    duals: Duals,
) -> Array:
    """Searches along a Newton step in the loose coordinates."""
    point, h, curvature = state.point, objective.penalty, objective.curvature(state.point)
    rounding, diagonal = gradient_rounding(objective, point.dual, curvature.diagonal)
    scaling = jnp.where(is_loose & (diagonal > 0), lax.rsqrt(diagonal), 0)
    if curvature.off_diagonal is not None:
        scaling = jnp.where(reference_outputs(objective, scaling != 0), 0, scaling)
    equations = NormalEquations(objective, curvature, scaling, jnp.array(True))
    newton = equations.solve(-slopes, rounding, point.magnitude / 100, _MOST_NEWTON_STEPS)
    steps = h.min_over_blocks(lengths * divide(lengths, point.magnitude))

    def shorten(trial: tuple[Array, Array]) -> tuple[Array, Array]:
        t, best = trial
        # With a move of zero, this prox returns `x`. Otherwise it keeps the constraints.
        x = h.prox(point.x + t * newton.move + steps * (slopes - state.gradient), steps)
        fall = point.value - with_exact_penalty(objective, x, duals).value
        return t / _GROWTH, jnp.fmax(best, fall)

    def is_open(trial: tuple[Array, Array]) -> Array:
        t, best = trial
        return (2 * t * newton.gain > enough) & (t > _SHORTEST) & (best <= enough)

    return lax.while_loop(is_open, shorten, (jnp.ones_like(enough), jnp.zeros_like(enough)))[1]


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
