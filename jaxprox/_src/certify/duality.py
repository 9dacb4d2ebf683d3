"""The duality gap of a `Loss` with a sparsifying penalty: a certificate of accuracy.

For any `dual`, with `gradient = A' dual`, the objective at `x` exceeds the minimum by at most

    [phi(A x) + phi*(dual) - dual'A x] + [h(x) + h*(-gradient) + gradient'x].

Both terms are nonnegative, so neither hides the rounding of the other. The second is made finite
by shrinking `dual`, which is cheap, or by Newton steps, which also serve if `lam` is tiny.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jaxprox._src.certify.dual_point import MOST_ROUNDS, Correction, DualPoint, settle
from jaxprox._src.losses.formula import has_conjugate
from jaxprox._src.losses.whole_loss import DualTrial
from jaxprox._src.problem.composite import Point
from jaxprox._src.problem.linear_objective import LinearObjective
from jaxprox._src.problem.objective import Objective
from jaxprox._src.problem.problem import Problem
from jaxprox._src.steps.normal_equations import NormalEquations
from jaxprox._src.support.branching import run_cheaply_if
from jaxprox._src.support.numerics import divide, dot, pseudo_random
from jaxprox._src.support.reductions import anywhere
from jaxprox._src.support.trees import select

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
    candidate = settle(objective, point, gradient, jnp.array(False))
    bound = _bound(objective, point, candidate, jnp.array(False))
    # Zero is always a dual point.
    zero = DualTrial(0.0, point.dual, point.dual, jnp.zeros_like(point.dual))
    trivial = objective.whole_loss.gap(point.prediction, zero) + point.penalty
    return jnp.maximum(jnp.fmin(bound, trivial), 0)


class _Search(NamedTuple):
    """`bound` is the least so far, and `hidden_gain` the most that a probe has found."""

    stage: Array
    num_rounds: Array
    num_probes: Array
    bound: Array
    hidden_gain: Array
    candidate: DualPoint


def certify(
    objective: LinearObjective,
    point: Point,
    gradient: Array,
    goal: Array,
    is_thorough: Array,
) -> Array:
    """A bound on `f(x) - min f` that allows for rounding, with no more work than `goal` needs.

    Each trip solves Newton's equations once: to correct the candidate or, if its bound is small
    enough, to probe what the rounding of the gradient could be worth.

    Args:
        objective: The problem.
        point: The point, whose prediction must be `A x` and no interpolation.
        gradient: `A' point.dual`.
        goal: A bound that is small enough.
        is_thorough: Whether the stages that read the data again may be tried.
    """
    free, none, zero = objective.unpenalised(), jnp.int32(0), jnp.zeros_like(goal)
    start = _Search(none + _SHRINK, none, none, zero + jnp.inf, zero, DualPoint.at(point, gradient))

    def trip(old: _Search) -> _Search:
        by_newton = old.stage == _NEWTON
        step = Correction.of(objective, point, old.candidate, free | by_newton, old.stage > _SHRINK)
        measured = step.candidate
        bound = _bound(objective, point, measured, by_newton)
        bound = jnp.fmin(bound + objective.cost_of_rounding(point.x, measured.diagonal), old.bound)
        loose = jnp.where(by_newton, _held_by_rounding(objective, measured, goal), free)
        is_probe = (bound <= goal) & objective.uses_columns(loose)
        stage = jnp.where(bound <= goal, _NEWTON, old.stage) + 1

        def solve(moved_on: _Search) -> _Search:
            _, equations, descent, floor = _as_probe(is_probe, step, point, loose, old.num_probes)
            newton = equations.solve(descent, floor, jnp.where(is_probe, jnp.inf, goal))
            gain = jnp.where(newton.is_solved, newton.gain, jnp.inf)
            # Columns that cancel to rounding count as dependent if they are free, as dummies are.
            gain = jnp.where(newton.is_flat & ~anywhere(loose & ~free), 0, gain)
            probed = old._replace(
                stage=jnp.where(old.num_probes + 1 < _PROBES, old.stage, stage),
                num_probes=old.num_probes + 1,
                bound=bound,
                hidden_gain=jnp.maximum(old.hidden_gain, gain),
            )
            corrected = old._replace(num_rounds=old.num_rounds + 1, candidate=step.applied(newton))
            goes_on = newton.is_solved & (corrected.num_rounds < MOST_ROUNDS)
            return select(is_probe, probed, select(goes_on, corrected, moved_on))

        moved_on = start._replace(stage=stage, bound=bound)
        return run_cheaply_if(is_probe | ~measured.is_settled, solve, moved_on)

    last_stage, is_active = jnp.where(is_thorough, _NEWTON, _SHRINK), objective.lockstep.is_active
    last = lax.while_loop(lambda search: is_active & (search.stage <= last_stage), trip, start)
    return last.bound + last.hidden_gain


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


def _as_probe(
    is_probe: Array, step: Correction, point: Point, loose: Array, seed: Array
) -> Correction:
    """Where it `is_probe`, the equations for a rounding error in the `loose` coordinates.

    Their gain is large if those columns are nearly dependent, and the gradient cannot show it.
    """
    (objective, _, scaling, uses_columns, times_hessian, _), old = step.equations, step.candidate
    on_loose = jnp.where(loose & (old.diagonal > 0), lax.rsqrt(old.diagonal), 0)
    error = objective.contrasts(jnp.where(loose, old.floor * pseudo_random(old.x, seed), 0))
    scaling, descent, floor = select(
        is_probe,
        (on_loose, error, _PROBE_ACCURACY * old.floor),
        (scaling, step.descent, step.floor),
    )
    equations = NormalEquations(
        objective,
        objective.curvature(point).on_rows(old.is_movable | is_probe),
        scaling,
        uses_columns | is_probe,
        lambda d: jnp.where(is_probe, 0, times_hessian(d)),
    )
    return Correction(old, equations, descent, floor)
