"""The second opinion on a primal-dual solve whose residuals are small."""

import jax.numpy as jnp
from jax import Array

from jaxprox._src.loop import optimality, weak_penalty
from jaxprox._src.loop.flat_directions import hides_a_fall
from jaxprox._src.loop.stopping import SLACK
from jaxprox._src.problem.flat_term import Duals, pull_back
from jaxprox._src.problem.linear_objective import LinearObjective
from jaxprox._src.problem.objective import Objective
from jaxprox._src.steps.residuals import measure
from jaxprox._src.steps.saddle import SaddleMemory
from jaxprox._src.steps.state import State
from jaxprox._src.steps.term_values import evaluate_whole, exact_penalty_value


def is_refuted(
    objective: Objective, last: State[SaddleMemory], x: Array, duals: Duals, tol: Array
) -> Array:
    """Whether there is evidence of a point that is lower than `x` by more than `tol` allows."""
    objective, memory = objective.majorised_at(x), last.memory
    point, values = evaluate_whole(objective, x)
    gradient = objective.gradient_at(point)
    bound = measure(objective, point, gradient, values, duals, memory.units)[1]
    rough = optimality.default_tolerance(x.dtype)  # Values cannot show less.
    enough = jnp.maximum(SLACK * tol * bound.size, rough * jnp.maximum(bound.size, point.magnitude))

    # The residuals put a slope down to the rounding of `x`, even where `x` has merely run off.
    nearer = objective.penalty.project((1 - jnp.sqrt(jnp.maximum(tol, rough))) * x)
    fall = point.value - exact_penalty_value(objective, nearer, bound.duals)
    if isinstance(objective, LinearObjective):
        slope = pull_back(objective.terms, bound.duals, gradient)
        state = last._replace(point=point, gradient=slope)
        lengths = optimality.length_scales(objective, point, None)
        by_newton = weak_penalty.newton_fall(
            objective, state, slope + bound.subgradient, lengths, enough, bound.duals
        )
        diagonal = objective.weighted_squares(objective.curvature(point).diagonal)
        fall = jnp.fmax(fall, by_newton) + objective.cost_of_rounding(x, diagonal)
    return (fall > enough) | hides_a_fall(objective, bound, memory.scales, tol)
