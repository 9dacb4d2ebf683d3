"""The duality gap of a `Loss` with a sparsifying penalty: a certificate of accuracy.

For any `dual`, with `gradient = A' dual`, the objective at `x` exceeds the minimum by at most

    [phi(A x) + phi*(dual) - dual'A x] + [h(x) + h*(-gradient) + gradient'x].

Both terms are nonnegative, so neither hides the rounding of the other. The second is made finite
by shrinking `dual`, which is cheap, or by Newton steps, which also serve if `lam` is tiny.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jaxprox._src.certify.dual_point import DualPoint, settle
from jaxprox._src.losses.formula import has_conjugate
from jaxprox._src.losses.whole_loss import DualTrial
from jaxprox._src.problem.composite import Point
from jaxprox._src.problem.linear_objective import LinearObjective
from jaxprox._src.problem.objective import Objective
from jaxprox._src.problem.problem import Problem
from jaxprox._src.steps.normal_equations import NormalEquations
from jaxprox._src.support.numerics import divide, dot, pseudo_random
from jaxprox._src.support.reductions import anywhere

# The stages of the search for a dual point, each dearer than the last.
_SHRINK, _SHRINK_BY_ROWS, _NEWTON = range(3)
_PROBES, _PROBE_ACCURACY = 2, 0.02


def check(problem: Problem, purpose: str) -> None:
    """Raises an error, which says what `purpose` needs, unless the dual is known."""
    loss = problem.require_sparse_regression(purpose)
    if problem.has_complex_data:
        raise TypeError(f"{purpose} needs real data")
    if problem.penalty.concavity_bound() is not None:
        name = type(problem.penalty).__name__
        raise TypeError(f"{purpose} needs a convex penalty, and {name} has no dual")
    if not has_conjugate(loss):
        raise TypeError(
            f"{purpose} needs the convex conjugate of the loss: "
            f"give {type(loss).__name__} a method row_conjugate(slope, target)"
        )


def with_known_dual(objective: Objective) -> LinearObjective | None:
    """The objective in the form that `gap` takes, if it has one."""
    if not (isinstance(objective, LinearObjective) and has_conjugate(objective.formula)):
        return None
    return objective.with_sparsifying_penalty()


def gap(objective: LinearObjective, point: Point, gradient: Array) -> Array:
    """An upper bound on `f(x) - min f`, which may be loose far from the optimum."""
    free = objective.unpenalised()
    candidate = settle(objective, point, gradient, free, jnp.array(False), jnp.inf)
    bound = _bound(objective, point, candidate, jnp.array(False))
    # Zero is always a dual point.
    zero = DualTrial(0.0, point.dual, point.dual, jnp.zeros_like(point.dual))
    trivial = objective.whole_loss.gap(point.prediction, zero) + point.penalty
    return jnp.maximum(jnp.fmin(bound, trivial), 0)


class _Search(NamedTuple):
    stage: Array
    bound: Array
    candidate: DualPoint


def certify(
    objective: LinearObjective,
    point: Point,
    gradient: Array,
    goal: Array,
    is_thorough: Array,
) -> Array:
    """A bound on `f(x) - min f` that allows for rounding, with no more work than `goal` needs.

    Args:
        objective: The problem.
        point: The point, whose prediction must be `A x` and no interpolation.
        gradient: `A' point.dual`.
        goal: A bound that is small enough.
        is_thorough: Whether the stages that read the data again may be tried.
    """
    free = objective.unpenalised()

    def try_stage(search: _Search) -> _Search:
        by_newton = search.stage == _NEWTON
        candidate = settle(
            objective, point, gradient, free | by_newton, search.stage > _SHRINK, goal
        )
        bound = _bound(objective, point, candidate, by_newton)
        bound += objective.cost_of_rounding(point.x, candidate.diagonal)
        return _Search(search.stage + 1, jnp.fmin(bound, search.bound), candidate)

    def is_open(search: _Search) -> Array:
        return (search.stage <= jnp.where(is_thorough, _NEWTON, _SHRINK)) & ~(search.bound <= goal)

    zeros = jnp.zeros_like(gradient)
    blank = DualPoint(point.dual, gradient, point.x, point.dual * 0, jnp.array(False), zeros, zeros)
    start = _Search(jnp.int32(_SHRINK), jnp.full_like(goal, jnp.inf), blank)
    stage, bound, candidate = lax.while_loop(is_open, try_stage, start)
    loose = jnp.where(stage > _NEWTON, _held_by_rounding(objective, candidate, goal), free)
    is_due = (bound <= goal) & anywhere(objective.coef(loose.astype(zeros.dtype)) != 0)
    return bound + _hidden_gain(objective, point, candidate, loose, is_due)


def _bound(
    objective: LinearObjective,
    point: Point,
    candidate: DualPoint,
    by_newton: Array,
) -> Array:
    """The gap for a candidate that is settled everywhere, or else for a multiple of it."""
    gradient, free = candidate.gradient, objective.unpenalised()
    # Each entry is taken at its worst, since a small `lam` magnifies the rounding.
    worst = -gradient - jnp.copysign(candidate.rounding / 2, gradient)
    factor, conjugate = objective.sparsifying_penalty.scaled_conjugate(
        objective.coef(worst), objective.coef(point.x)
    )
    # A free coordinate has no gradient left, unless a constraint holds it.
    moves = point.x - jnp.where(free, candidate.x, 0)
    shrunk = conjugate + factor * dot(gradient, moves)
    shrunk += dot(candidate.rounding / 2, jnp.abs(moves))
    # `-gradient` is a subgradient at `candidate.x`, which gives the conjugate.
    exact = dot(gradient, point.x - candidate.x) - objective.penalty(candidate.x)
    factor, rest = jnp.where(by_newton, 1, factor), jnp.where(by_newton, exact, shrunk)
    trial = DualTrial(factor, candidate.dual, point.dual, candidate.change)
    bound = objective.whole_loss.gap(point.prediction, trial) + point.penalty + rest
    return jnp.where(candidate.is_settled, bound, jnp.inf)


def _held_by_rounding(objective: LinearObjective, candidate: DualPoint, goal: Array) -> Array:
    """The coordinates whose penalty is too weak to keep an error in the gradient harmless."""
    error, h = 4 * candidate.floor, objective.penalty
    longest = jnp.finfo(goal.dtype).max ** 0.75
    steps = h.max_over_blocks(jnp.minimum(divide(divide(1e3 * goal, error), error), longest))
    reach = h.prox(steps * error, steps) + jnp.abs(candidate.x)
    return (error * reach > goal / jnp.sum(reach > 0, dtype=goal.dtype)) | objective.unpenalised()


def _hidden_gain(
    objective: LinearObjective, point: Point, candidate: DualPoint, loose: Array, is_due: Array
) -> Array:
    """What the rounding in the gradient of the `loose` coordinates could be worth.

    That is much if their columns are nearly dependent, and the gradient cannot show it. Columns
    that cancel to rounding count as dependent if they are free, as a full set of dummies is.
    """
    diagonal = candidate.diagonal
    scaling = jnp.where(loose & (diagonal > 0), lax.rsqrt(diagonal), 0)
    equations = NormalEquations(objective, objective.curvature(point), scaling, jnp.array(True))
    are_free = jnp.all(objective.unpenalised(), where=loose)

    def probe(seed: Array, worst: Array) -> Array:
        error = jnp.where(loose, candidate.floor * pseudo_random(scaling, seed), 0)
        newton = equations.solve(objective.contrasts(error), _PROBE_ACCURACY * candidate.floor)
        gain = jnp.where(newton.is_solved, newton.gain, jnp.inf)
        return jnp.maximum(worst, jnp.where(are_free & newton.is_flat, 0, gain))

    count = _PROBES * is_due.astype(jnp.int32)
    return lax.fori_loop(jnp.int32(0), count, probe, jnp.zeros_like(point.value))
