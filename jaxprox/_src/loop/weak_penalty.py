"""Tests the end of a solve without a dual, where the penalty is too weak to keep `x` nearby.

Along the difference of two nearly parallel columns the slope is tiny, and so is the curvature. The
residual cannot see that a long move there still pays, but a Newton step makes that move.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jaxprox._src.problem.linear_objective import LinearObjective
from jaxprox._src.steps.normal_equations import NormalEquations, gradient_rounding
from jaxprox._src.steps.state import State
from jaxprox._src.support.branching import run_if
from jaxprox._src.support.numerics import divide, epsilon, pseudo_random
from jaxprox._src.support.reductions import anywhere

_MOST_STEPS = 200
_SHORTENING, _SHORTEST = 0.25, 0.25**12


class _Trial(NamedTuple):
    t: Array
    best_fall: Array


def newton_fall(
    objective: LinearObjective, state: State[object], slopes: Array, lengths: Array, enough: Array
) -> Array:
    """How far the objective falls along a Newton step in the coordinates that can go far.

    Args:
        objective: The problem.
        state: Where to start.
        slopes: The gradient plus a subgradient of the penalty there.
        lengths: The length scale of each coordinate.
        enough: The search ends once the objective has fallen by more.
    """
    point, h, yes = state.point, objective.penalty, jnp.array(True)
    # Moves shorter than these gain too little at the slopes that the residual allows.
    far = epsilon(lengths) ** -0.2 * lengths
    steps = h.min_over_blocks(lengths * divide(lengths, point.magnitude))
    is_loose = _can_move(objective, state, far)

    def search(zero: Array) -> Array:
        curvature = objective.curvature(point)
        rounding, diagonal = gradient_rounding(objective, point.dual, curvature.diagonal)
        scaling = jnp.where(is_loose & (diagonal > 0), lax.rsqrt(diagonal), 0)
        equations = NormalEquations(objective, curvature, scaling, yes)
        newton = equations.solve(-slopes, rounding, point.magnitude / 100, _MOST_STEPS)

        def shorten(trial: _Trial) -> _Trial:
            # With a move of zero, this prox returns `x`. Otherwise it keeps the constraints.
            x = h.prox(point.x + trial.t * newton.move + steps * (slopes - state.gradient), steps)
            fall = point.value - objective.evaluate(x).value
            return _Trial(_SHORTENING * trial.t, jnp.fmax(trial.best_fall, fall))

        def is_open(trial: _Trial) -> Array:
            is_promising = (2 * trial.t * newton.gain > enough) & (trial.t > _SHORTEST)
            return is_promising & (trial.best_fall <= enough)

        return lax.while_loop(is_open, shorten, _Trial(jnp.ones_like(zero), zero)).best_fall

    is_due = anywhere(objective.coef(is_loose.astype(far.dtype)) != 0)
    return run_if(is_due, search, jnp.zeros_like(enough))


def _can_move(objective: LinearObjective, state: State[object], distances: Array) -> Array:
    """Which coordinates the penalty lets go so far, one way or the other, for less than `f`."""
    x, h = state.point.x, objective.penalty
    moves = jnp.copysign(distances, pseudo_random(x, jnp.int32(0)))
    steps = h.min_over_blocks(distances * divide(distances, state.point.magnitude))
    reached = lax.map(lambda move: jnp.abs(h.prox(x + move, steps) - x), jnp.stack([moves, -moves]))
    return reached.max(axis=0) > distances / 2
