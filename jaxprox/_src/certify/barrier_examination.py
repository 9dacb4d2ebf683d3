"""Second opinions on interior points, where curvature or rounding can mislead Newton's move."""

import math

import jax.numpy as jnp
from jax import Array

from jaxprox._src.certify.optimality import SLACK, default_tolerance, length_scales
from jaxprox._src.certify.probe import OUTWARD_SHARE, never_rises, seek_lower_point
from jaxprox._src.problem.flat_term import pull_back
from jaxprox._src.problem.kinked_objective import subgradients
from jaxprox._src.problem.linear_objective import LinearObjective
from jaxprox._src.problem.objective import Objective
from jaxprox._src.steps.barrier_step import BarrierMemory
from jaxprox._src.steps.state import State
from jaxprox._src.steps.term_values import evaluate_whole, with_exact_penalty
from jaxprox._src.support.numerics import divide, epsilon
from jaxprox._src.support.reductions import anywhere


def has_run_off(objective: Objective, state: State[BarrierMemory]) -> Array:
    """Whether a slope that is too faint for Newton's move fades on outwards, and never turns."""
    last, x, eps = state.point, state.point.x, epsilon(state.gradient)
    slopes, size = state.gradient[: x.size], state.memory.survey.size
    is_faint = (jnp.sign(x) * slopes < 0) & (jnp.abs(slopes * x) < eps * size)
    # A longer stride could leap to where the slope underflows.
    beyond = objective.evaluate(jnp.where(is_faint, x + OUTWARD_SHARE * x, x))
    share = divide(objective.gradient_at(beyond), slopes)
    has_faded = is_faint & (share > 0) & (share < 0.75)
    to_rounding = last._replace(penalty=last.penalty + 8 * eps * size)
    return anywhere(has_faded) & never_rises(objective, to_rounding, jnp.where(has_faded, x, 0))


def has_lower_point(
    objective: LinearObjective, state: State[BarrierMemory], tol: float | Array
) -> Array:
    """Whether a point is found lower than `tol` allows."""
    kinks, at, x, size = objective.kinks, state.memory.at, state.point.x, state.memory.survey.size
    subgradient, duals = subgradients(objective, at.y + kinks.ridges * kinks.z(at.w))
    point = evaluate_whole(objective, x)[0]
    gradient = pull_back(objective.terms, duals, state.gradient[: x.size])
    enough = jnp.maximum(SLACK * tol, default_tolerance(x.dtype)) * size
    here = state._replace(point=point, gradient=gradient)
    lengths = length_scales(objective, point, None)
    fall, _ = seek_lower_point(
        objective, here, gradient + subgradient, lengths, size, enough, duals
    )
    if objective.formula.output_shape:  # A softmax's rounding can hide what a shift costs.
        by_column = x.reshape(-1, math.prod(objective.formula.output_shape))
        shifted = (by_column - jnp.median(by_column, axis=1, keepdims=True)).ravel()
        moved = with_exact_penalty(objective, objective.penalty.project(shifted), duals)
        is_same = jnp.abs(moved.smooth - point.smooth) <= 100 * enough
        fall = jnp.maximum(fall, jnp.where(is_same, point.penalty - moved.penalty, 0))
    return fall > enough
