"""A Newton step on the support at full precision, for when the usual steps only creep.

Those damp the Hessian and scale whole columns or groups. So they hardly move along a direction
with less than 1e-7 of its coordinates' curvature. Nearly parallel columns have one, and so has an
outlier whose row ties several coefficients together.
"""

import jax
import jax.numpy as jnp
from jax import Array

from jaxprox._src.problem.composite import Point
from jaxprox._src.problem.linear_objective import LinearObjective
from jaxprox._src.steps.hessian import floored_curvature
from jaxprox._src.steps.line_search import backtrack
from jaxprox._src.steps.normal_equations import gradient_rounding, solve_normal_equations
from jaxprox._src.steps.state import Memory, State
from jaxprox._src.support.numerics import divide, epsilon
from jaxprox._src.support.trees import select

_SHORTENING = 0.25


def support_step(objective: LinearObjective, state: State[Memory]) -> State[Memory]:
    """Holds the zeros, and stops other coefficients at zero. The penalty must be `Sparsifying`."""
    old = state.point
    curvature, is_free = floored_curvature(objective, old), objective.unpenalised()
    rounding, diagonal = gradient_rounding(objective, old.dual, curvature.diagonal, jnp.array(True))
    penalty_gradient, penalty_hessian = jax.linearize(jax.grad(objective.penalty), old.x)
    # A norm's curvature is at most its slope over the coordinate, and so is a ridge's.
    if objective.penalty.separable:
        diagonal += penalty_hessian(jnp.ones_like(old.x))
    else:
        diagonal += objective.penalty.min_over_blocks(divide(penalty_gradient, old.x))
    is_moving = (old.x != 0) & (diagonal > 0)
    scaling = jnp.where(is_moving, jax.lax.rsqrt(diagonal), 0)
    move = solve_normal_equations(
        objective,
        curvature,
        scaling,
        lambda u: u,
        jnp.array(True),
        -(state.gradient + penalty_gradient),
        rounding + epsilon(rounding) * jnp.abs(penalty_gradient),
        penalty_hessian=penalty_hessian,
    ).move
    zero_at = jnp.where(~is_free & (old.x * move < 0), -divide(old.x, move), jnp.inf)
    new = backtrack(_attempt, jnp.asarray(_SHORTENING, move.dtype), objective, old, move, zero_at)[
        1
    ]
    point = select(new.value < old.value, new, old)
    return state._replace(point=point, gradient=objective.gradient_at(point), proposal=point.x)


def _attempt(
    t: Array, objective: LinearObjective, old: Point, move: Array, zero_at: Array
) -> tuple[Array, Point]:
    # Past the first zero the path leaves the line, which a stiff direction does not forgive.
    first = jnp.min(zero_at)
    t = jnp.where((t < first) & (t >= _SHORTENING * first) & (first < 1), first, t)
    new = objective.evaluate(jnp.where(t >= zero_at, 0, old.x + t * move))
    return ~(new.value < old.value) & jnp.any(new.x != old.x), new
