"""Newton steps on the support at full precision, for when the usual steps only creep.

Those damp the Hessian and scale whole columns or groups. So they hardly move along a direction
with less than 1e-7 of its coordinates' curvature. Nearly parallel columns have one, and so has an
outlier whose row ties several coefficients together.
"""

import jax.numpy as jnp
from jax import Array

from jaxprox._src.problem.composite import Point
from jaxprox._src.problem.linear_objective import LinearObjective
from jaxprox._src.steps.hessian import floored_curvature
from jaxprox._src.steps.line_search import backtrack
from jaxprox._src.steps.normal_equations import gradient_rounding, on_support
from jaxprox._src.steps.state import Memory, State
from jaxprox._src.support.branching import repeat
from jaxprox._src.support.numerics import divide, epsilon
from jaxprox._src.support.reductions import anywhere
from jaxprox._src.support.trees import select

_MOST_STEPS, _MOST_INNER_STEPS = 30, 300
_LEAST_CHANGE = 0.01  # Of some coefficient, for another step to follow.
_SHORTENING = 0.25


def solve_on_support(objective: LinearObjective, state: State[Memory]) -> State[Memory]:
    """Holds the coefficients that are at a kink of the penalty, and stops others at one.

    The penalty must be `Sparsifying`. A concave one is seen with its own curvature, for lack of
    which the steps on its majorants converge only linearly.
    """
    objective = objective.without_majorant()
    state = state._replace(point=objective.repriced(state.point))

    def advance(old: State[Memory]) -> tuple[State[Memory], Array]:
        x, new = old.point.x, _step(objective, old)
        has_changed = anywhere(jnp.abs(new.point.x - x) > _LEAST_CHANGE * jnp.abs(x))
        return new, has_changed & objective.lockstep.is_active

    return repeat(advance, state, _MOST_STEPS)


def _step(objective: LinearObjective, state: State[Memory]) -> State[Memory]:
    old, yes = state.point, jnp.array(True)
    curvature = floored_curvature(objective, old)
    rounding, diagonal = gradient_rounding(objective, old.dual, curvature.diagonal)
    piece = objective.smooth_piece(old.x)
    is_open, absent = piece.is_open, objective.absent_outputs()
    if absent is not None:  # Every step would push them further, to no end.
        is_open &= ~jnp.tile(absent, len(is_open) // len(absent))
    equations, penalty_gradient = on_support(objective, curvature, diagonal, old.x, is_open, yes)
    floor = 4 * (rounding + epsilon(rounding) * jnp.abs(penalty_gradient))
    descent = -(state.gradient + penalty_gradient)
    move = equations.solve(descent, floor, most_steps=_MOST_INNER_STEPS).move
    edges = jnp.where(move > 0, piece.high, piece.low)
    shortening = jnp.asarray(_SHORTENING, move.dtype)
    t, new = backtrack(_attempt, shortening, objective, old, move, edges)
    point = select(t > 0, new, old)
    return state._replace(point=point, gradient=objective.gradient_at(point), proposal=point.x)


def _attempt(
    t: Array, objective: LinearObjective, old: Point, move: Array, edges: Array
) -> tuple[Array, Point]:
    reached_at = divide(edges - old.x, move, jnp.inf)
    # Past the first kink the path leaves the line, which a stiff direction does not forgive.
    first = jnp.min(reached_at)
    t = jnp.where((t < first) & (t >= _SHORTENING * first) & (first < 1), first, t)
    new = objective.evaluate(jnp.where(t >= reached_at, edges, old.x + t * move))
    # A tiny coefficient reaches zero, or grows manyfold, with no effect on the value.
    rounding = jnp.where(t <= first, 2 * epsilon(t) * old.magnitude, 0)
    num_shrinks = jnp.where(anywhere(new.x != old.x), 1, jnp.inf)  # No shorter step would differ.
    return jnp.where(new.value < old.value + rounding, 0, num_shrinks), new
