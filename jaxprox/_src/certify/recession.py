"""Finds out that a `Loss` has no minimum, as when a free coefficient separates the labels.

The proof is a direction of recession: one that the penalty does not charge for, in which no row's
loss ever rises and some row's falls for ever. A solve runs off along it, so `x` is the candidate,
less the part that the rows which still matter can see.

Reference:
    Albert and Anderson, "On the existence of maximum likelihood estimates in logistic regression
    models", Biometrika 71 (1984).
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxprox._src.linalg.conjugate_gradients import Operator
from jaxprox._src.losses.whole_loss import NUM_LIMITS, Curvature
from jaxprox._src.problem.composite import Point
from jaxprox._src.problem.linear_objective import LinearObjective
from jaxprox._src.steps.normal_equations import NormalEquations
from jaxprox._src.support.branching import map_few, repeat, run_cheaply_if, run_if
from jaxprox._src.support.numerics import divide, dot, epsilon
from jaxprox._src.support.reductions import anywhere

_MOST_PROJECTIONS = 4


class _Projection(NamedTuple):
    unseen: Array
    is_error: Array


def recedes(objective: LinearObjective, point: Point, is_settled: Array) -> Array:
    """Whether a direction of recession was found. If `is_settled`, only faded rows can hide one.

    The penalty must be convex.
    """
    if objective.formula.rises_in_every_direction:
        return jnp.array(False)
    free_part = _free_directions(objective, point.x)
    direction = free_part(point.x)

    def search(_: Array) -> Array:
        phi, scale = objective.whole_loss, objective.prediction_scale(point)

        def attempt(loop: tuple[Array, Array]) -> tuple[Array, Array]:
            curvature = phi.curvature_in_limit(point.prediction, point.dual, scale, loop[0])
            change, noise, may_turn = _unseen_part(objective, curvature, free_part, direction)
            # Only a fading row sees this line, so `x` may lie on either side of zero along it.
            fades = map_few(
                lambda change: phi.fades_for_ever(change, noise, scale),
                jnp.stack([change, -change]),
            )
            return loop[0] + 1, fades[0] | (fades[1] & may_turn)

        any_faded = phi.may_have_faded(point.prediction, point.dual)
        count = jnp.where(any_faded, NUM_LIMITS, (~is_settled).astype(jnp.int32))
        start = jnp.int32(0), jnp.array(False)
        return lax.while_loop(lambda loop: (loop[0] < count) & ~loop[1], attempt, start)[1]

    absent = objective.absent_outputs()
    is_known = jnp.array(False) if absent is None else absent.any()
    is_due = anywhere(direction != 0) & ~is_known
    if sparsified := objective.with_sparsifying_penalty():
        is_due &= sparsified.unpenalised().any()  # If `lam` is a constant, XLA drops the search.
    return run_if(is_due, search, is_known)


def _free_directions(objective: LinearObjective, toward: Array) -> Operator:
    """The projection on the directions that cost nothing, however far one goes `toward` a point."""
    # No prox tells what the terms charge for.
    if objective.terms:
        intercept = objective.flat(jnp.zeros_like(objective.coef(toward)), 1)
        return lambda d: intercept * d
    largest = float(jnp.finfo(toward.dtype).max)
    far = divide(toward, jnp.max(jnp.abs(toward))) * largest**0.25
    jacobian = jax.linearize(lambda v: objective.penalty.prox(v, largest**0.75), far)[1]
    # A ridge or a ball leaves a trace, where a projection would leave all or nothing.
    once = jacobian(far)
    is_free = jnp.abs(jacobian(once)) >= jnp.abs(once) / 2
    return lambda d: jnp.where(is_free & (once != 0), jacobian(d), 0)


def _unseen_part(
    objective: LinearObjective, curvature: Curvature, free_part: Operator, direction: Array
) -> tuple[Array, Array, Array]:
    """For the part `d` of a direction without curvature: `A d`, its error, and if `-d` is free."""
    h, eps, ones = objective.penalty, epsilon(direction), jnp.ones_like(curvature.diagonal)
    is_blind = jnp.sum(jnp.abs(curvature.apply(ones))) <= eps**0.5 * jnp.sum(curvature.diagonal)

    def essential(d: Array) -> Array:
        return jnp.where(is_blind, objective.contrasts(d), d)

    # Errors are measured against the direction, so a part that changes nothing would hide the rest.
    direction = essential(direction)
    uses_columns = objective.uses_columns(direction)
    rough = objective.flat(jnp.zeros_like(objective.coef(direction)), curvature.diagonal.sum(0))
    diagonal = run_cheaply_if(
        uses_columns, lambda _: objective.weighted_squares(curvature.diagonal), rough
    )
    lengths = jnp.sqrt(diagonal)
    size = jnp.max(jnp.abs(direction) * lengths)

    def project(loop: _Projection) -> tuple[_Projection, Array]:
        is_kept = (~loop.is_error).astype(lengths.dtype)
        scaling = divide(h.max_over_blocks(is_kept), h.max_over_blocks(lengths))
        equations = NormalEquations(objective, curvature, scaling, uses_columns, project=free_part)
        whole = objective.predict_if(uses_columns, loop.unseen)
        gradient = free_part(objective.pull_back_if(uses_columns, curvature.apply(whole)))
        unseen = essential(loop.unseen - equations.solve(gradient, 8 * eps * size * lengths).move)
        # An outlier in a faded row would magnify what is only the error of that difference.
        is_error = (jnp.abs(unseen) * lengths <= eps ** (1 / 3) * size) & (diagonal > 0)
        unseen = jnp.where(is_error, 0, unseen)
        # Among dependent columns, the others must make up for a small entry that was no error.
        goes_on = anywhere(is_error & ~loop.is_error) & anywhere(unseen != 0)
        return _Projection(unseen, is_error), goes_on

    start = _Projection(direction, jnp.zeros_like(direction, bool))
    unseen = repeat(project, start, _MOST_PROJECTIONS).unseen
    unseen = _free_directions(objective, unseen)(unseen)
    terms = jnp.sqrt(divide(dot(diagonal, unseen**2), jnp.sum(curvature.diagonal)))
    may_turn = ~anywhere((_free_directions(objective, -unseen)(unseen) == 0) & (unseen != 0))
    change, noise = objective.predict_if(uses_columns, unseen), 4 * eps ** (2 / 3) * terms
    return jnp.where(is_blind & _is_common(objective, change, noise), 0, change), noise, may_turn


def _is_common(objective: LinearObjective, change: Array, noise: Array) -> Array:
    """Whether the several outputs of every row change alike. Far out, their rounding would part."""
    by_row = jnp.where(objective.whole_loss.has_weight, change, 0).reshape(len(change), -1)
    return ~anywhere(jnp.abs(by_row - by_row[:, :1]) > noise) & (by_row.shape[1] > 1)
