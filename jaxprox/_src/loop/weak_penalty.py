"""Tests the end of a solve without a dual, where the penalty is too weak to keep `x` nearby.

Along the difference of two nearly parallel columns the slope is tiny, and so is the curvature. The
residual cannot see that a long move there still pays, but a Newton step makes that move.
"""

import jax.numpy as jnp
from jax import Array, lax

from jaxprox._src.problem.linear_objective import LinearObjective
from jaxprox._src.steps.normal_equations import NormalEquations, gradient_rounding
from jaxprox._src.steps.state import State
from jaxprox._src.support.numerics import divide, epsilon, pseudo_random, run_if

_MOST_STEPS, _MOST_TRIALS = 200, 12
_SHORTENING = 0.25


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

    def search(fall: Array) -> Array:
        curvature = objective.curvature(point)
        rounding, diagonal = gradient_rounding(objective, point.dual, curvature.diagonal)
        scaling = jnp.where(is_loose & (diagonal > 0), lax.rsqrt(diagonal), 0)
        equations = NormalEquations(objective, curvature, scaling, yes)
        newton = equations.solve(-slopes, rounding, point.magnitude / 100, _MOST_STEPS)

        def shorten(loop: tuple[Array, Array]) -> tuple[Array, Array]:
            # With a move of zero, this prox returns `x`. Otherwise it keeps the constraints.
            x = h.prox(point.x + loop[0] * newton.move + steps * (slopes - state.gradient), steps)
            return _SHORTENING * loop[0], jnp.fmax(
                loop[1], point.value - objective.evaluate(x).value
            )

        def is_open(loop: tuple[Array, Array]) -> Array:
            is_promising = (2 * loop[0] * newton.gain > enough) & (
                loop[0] > _SHORTENING**_MOST_TRIALS
            )
            return is_promising & (loop[1] <= enough)

        return lax.while_loop(is_open, shorten, (jnp.ones_like(fall), fall))[1]

    is_due = jnp.any(objective.coef(is_loose.astype(far.dtype)) != 0) & (enough < jnp.inf)
    return run_if(is_due, search, jnp.zeros_like(enough))


def _can_move(objective: LinearObjective, state: State[object], distances: Array) -> Array:
    """Which coordinates the penalty lets go so far, one way or the other, for less than `f`."""
    x, h = state.point.x, objective.penalty
    moves = jnp.copysign(distances, pseudo_random(x, jnp.int32(0)))
    steps = h.min_over_blocks(distances * divide(distances, state.point.magnitude))
    reached = lax.map(lambda move: jnp.abs(h.prox(x + move, steps) - x), jnp.stack([moves, -moves]))
    return reached.max(axis=0) > distances / 2
