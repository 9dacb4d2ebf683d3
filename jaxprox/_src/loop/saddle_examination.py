"""The second opinion on a primal-dual solve whose residuals are small."""

import jax.numpy as jnp
from jax import Array

from jaxprox._src.loop import optimality, weak_penalty
from jaxprox._src.loop.examination import lengths_on_live_rows
from jaxprox._src.loop.flat_directions import hides_a_fall
from jaxprox._src.loop.stopping import SLACK
from jaxprox._src.problem.flat_term import Duals, pull_back
from jaxprox._src.problem.linear_objective import LinearObjective
from jaxprox._src.problem.objective import Objective
from jaxprox._src.steps.residuals import Bound, measure
from jaxprox._src.steps.saddle import SaddleMemory
from jaxprox._src.steps.state import State
from jaxprox._src.steps.term_values import evaluate_whole, exact_penalty_value
from jaxprox._src.support.numerics import divide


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

    def fall_to(trial: Array) -> Array:
        value = exact_penalty_value(objective, objective.penalty.project(trial), bound.duals)
        return point.value - value

    # The residuals put a slope down to the rounding of `x`, even where `x` has merely run off.
    falls = [fall_to((1 - jnp.sqrt(jnp.maximum(tol, rough))) * x)]
    if isinstance(objective, LinearObjective):
        state = last._replace(
            point=point, gradient=pull_back(objective.terms, bound.duals, gradient)
        )
        falls += _by_the_data(objective, state, bound, enough)
        if objective.formula.output_shape:  # An outlier can hide what only the penalty sees.
            falls.append(fall_to(objective.contrasts(x)))
    return (jnp.stack(falls) > enough).any() | hides_a_fall(objective, bound, memory.scales, tol)


def _by_the_data(
    objective: LinearObjective, state: State[object], bound: Bound, enough: Array
) -> list[Array]:
    """What a fading outlier, nearly parallel columns, and the rounding of `x` may each conceal."""
    point, lengths = state.point, lengths_on_live_rows(objective, state.point)
    slopes = state.gradient + bound.subgradient
    diagonal = objective.weighted_squares(objective.curvature(point).diagonal)
    return [
        bound.size * divide(jnp.max(jnp.abs(bound.r) * lengths), bound.size) ** 2,
        weak_penalty.newton_fall(objective, state, slopes, lengths, enough, bound.duals),
        objective.cost_of_rounding(point.x, diagonal),
    ]
