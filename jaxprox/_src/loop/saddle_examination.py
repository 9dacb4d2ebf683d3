"""The second opinion on a primal-dual solve whose residuals are small."""

import jax.numpy as jnp
from jax import Array

from jaxprox._src.loop import descent, optimality, weak_penalty
from jaxprox._src.loop.examination import lengths_on_live_rows
from jaxprox._src.loop.flat_directions import hides_a_fall
from jaxprox._src.loop.stopping import SLACK
from jaxprox._src.problem.composite import Point
from jaxprox._src.problem.flat_term import Duals, pull_back
from jaxprox._src.problem.linear_objective import LinearObjective
from jaxprox._src.problem.objective import Objective
from jaxprox._src.steps.residuals import Bound, measure
from jaxprox._src.steps.saddle import SaddleMemory
from jaxprox._src.steps.state import State
from jaxprox._src.steps.term_values import evaluate_whole, with_exact_penalty
from jaxprox._src.support.numerics import divide


def examine(
    objective: Objective, last: State[SaddleMemory], x: Array, duals: Duals, tol: Array
) -> tuple[Array, Array]:
    """Whether no point is found lower than `tol` allows, and whether a slope only tends to zero."""
    objective, memory = objective.majorised_at(x), last.memory
    point, values = evaluate_whole(objective, x)
    gradient = objective.gradient_at(point)
    bound = measure(objective, point, gradient, values, duals, memory.units)[1]
    state = last._replace(point=point, gradient=pull_back(objective.terms, bound.duals, gradient))
    slopes = state.gradient + bound.subgradient
    rough = optimality.default_tolerance(x.dtype)  # Values cannot show less.
    enough = jnp.maximum(SLACK * tol * bound.size, rough * jnp.maximum(bound.size, point.magnitude))

    # The residuals put a slope down to the rounding of `x`, even where `x` has merely run off.
    falls = [_fall_to(objective, point, (1 - jnp.sqrt(jnp.maximum(tol, rough))) * x, bound)]
    if isinstance(objective, LinearObjective):
        falls += _by_the_data(objective, state, slopes, bound, enough)
        fades = jnp.array(False)
    else:
        strides = divide(rough**0.5 * bound.size, bound.slopes)
        fall, fades = descent.walk_downhill(objective, state, slopes, strides, enough, bound.duals)
        falls.append(fall)
    is_refuted = (jnp.stack(falls) > enough).any()
    return ~(is_refuted | hides_a_fall(objective, bound, memory.scales, tol)), fades


def _fall_to(objective: Objective, point: Point, trial: Array, bound: Bound) -> Array:
    there = with_exact_penalty(objective, objective.penalty.project(trial), bound.duals)
    return point.value - there.value


def _by_the_data(
    objective: LinearObjective, state: State[object], slopes: Array, bound: Bound, enough: Array
) -> list[Array]:
    """What a fading outlier, nearly parallel columns, and the rounding of `x` may each conceal."""
    point, lengths = state.point, lengths_on_live_rows(objective, state.point)
    diagonal = objective.weighted_squares(objective.curvature(point).diagonal)
    falls = [
        bound.size * divide(jnp.max(jnp.abs(bound.r) * lengths), bound.size) ** 2,
        weak_penalty.newton_fall(objective, state, slopes, lengths, enough, bound.duals),
        objective.cost_of_rounding(point.x, diagonal),
    ]
    if objective.formula.output_shape:  # An outlier can hide a shift that only the penalty sees.
        falls.append(_fall_to(objective, point, objective.contrasts(point.x), bound))
    return falls
