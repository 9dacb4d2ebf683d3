"""Tests the end of a solve without a dual, where the penalty is too weak to keep `x` nearby.

Along the difference of two nearly parallel columns the slope is tiny, and so is the curvature. The
residual cannot see that a long move there still pays, but a Newton step makes that move.
"""

import math
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jaxprox._src.problem.flat_penalty import FlatPenalty
from jaxprox._src.problem.flat_term import Duals, FlatTerm
from jaxprox._src.problem.linear_objective import LinearObjective
from jaxprox._src.problem.objective import Objective
from jaxprox._src.steps.normal_equations import NormalEquations, gradient_rounding
from jaxprox._src.steps.state import State
from jaxprox._src.steps.term_values import with_exact_penalty
from jaxprox._src.support.branching import run_if
from jaxprox._src.support.numerics import divide, epsilon, pseudo_random
from jaxprox._src.support.reductions import anywhere

_MOST_STEPS = 200
_SHORTENING, _SHORTEST = 0.25, 0.25**12


class _Trial(NamedTuple):
    t: Array
    best_fall: Array


def newton_fall(
    objective: LinearObjective,
    state: State[object],
    slopes: Array,
    lengths: Array,
    enough: Array,
    duals: Duals = (),
) -> Array:
    """How far the objective falls along a Newton step in the coordinates that can go far.

    Args:
        objective: The problem.
        state: Where to start. Its gradient includes the pull of any `duals`.
        slopes: The gradient plus a subgradient of the penalty there.
        lengths: The length scale of each coordinate.
        enough: The search ends once the objective has fallen by more.
        duals: The multiplier of each term.
    """
    point, h, yes = state.point, objective.penalty, jnp.array(True)
    # Moves shorter than these gain too little at the slopes that the residual allows.
    far = epsilon(lengths) ** -0.2 * lengths
    steps = h.min_over_blocks(lengths * divide(lengths, point.magnitude))
    is_loose = can_go(objective, point.x, duals, far, point.magnitude)

    def search(zero: Array) -> Array:
        curvature = objective.curvature(point)
        rounding, diagonal = gradient_rounding(objective, point.dual, curvature.diagonal)
        scaling = jnp.where(is_loose & (diagonal > 0), lax.rsqrt(diagonal), 0)
        if curvature.off_diagonal is not None:
            scaling = jnp.where(reference_outputs(objective, scaling != 0), 0, scaling)
        equations = NormalEquations(objective, curvature, scaling, yes)
        newton = equations.solve(-slopes, rounding, point.magnitude / 100, _MOST_STEPS)

        def shorten(trial: _Trial) -> _Trial:
            # With a move of zero, this prox returns `x`. Otherwise it keeps the constraints.
            x = h.prox(point.x + trial.t * newton.move + steps * (slopes - state.gradient), steps)
            fall = point.value - with_exact_penalty(objective, x, duals).value
            return _Trial(_SHORTENING * trial.t, jnp.fmax(trial.best_fall, fall))

        def is_open(trial: _Trial) -> Array:
            is_promising = (2 * trial.t * newton.gain > enough) & (trial.t > _SHORTEST)
            return is_promising & (trial.best_fall <= enough)

        return lax.while_loop(is_open, shorten, _Trial(jnp.ones_like(zero), zero)).best_fall

    is_due = anywhere(objective.coef(is_loose.astype(far.dtype)) != 0)
    return run_if(is_due, search, jnp.zeros_like(enough))


def can_go(objective: Objective, x: Array, duals: Duals, far: Array, budget: Array) -> Array:
    """Which coordinates the penalty and all its terms let go so `far`, for less than `budget`."""
    moves = jnp.copysign(far, pseudo_random(far, jnp.int32(0)))
    is_loose = _can_move(objective.penalty, x, moves, budget)
    for term, y in zip(objective.terms, duals, strict=True):
        is_loose &= ~_is_held(term, y, x, moves, budget)
    return is_loose


def reference_outputs(objective: LinearObjective, is_free: Array) -> Array:
    """One output of each wholly free column. Holding it leaves a softmax no flat direction."""
    by_column = is_free.reshape(-1, math.prod(objective.formula.output_shape))
    is_whole = by_column.all(axis=1) & (by_column.shape[1] > 1)
    return jnp.zeros_like(by_column).at[:, 0].set(is_whole).ravel()


def _can_move(h: FlatPenalty, x: Array, moves: Array, budget: Array) -> Array:
    """Which entries `h` lets go so far, one way or the other, for less than `budget`."""
    steps = h.min_over_blocks(moves * divide(moves, budget))

    def try_way(has_moved: Array, sign: Array) -> tuple[Array, None]:
        reached = jnp.abs(h.prox(x + sign * moves, steps) - x)
        return has_moved | (reached > jnp.abs(moves) / 2), None

    return lax.scan(try_way, jnp.zeros_like(moves, bool), jnp.array([1, -1], moves.dtype))[0]


def _is_held(term: FlatTerm, y: Array, x: Array, moves: Array, budget: Array) -> Array:
    """Which coordinates are read by a row of the term that resists these moves."""
    changes = term.times(moves)
    resists = ~_can_move(term.penalty, term.image(x), changes, budget)
    resists |= jnp.abs(y * changes) > budget  # A bound that binds can be left one way.
    return term.adjoint_times(jnp.where(resists, pseudo_random(y, jnp.int32(0)), 0)) != 0
