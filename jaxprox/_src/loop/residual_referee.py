"""Judges a primal-dual method by its residuals, since its objective need not fall."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxprox._src.loop import descent, recession
from jaxprox._src.loop.infeasibility import is_infeasible
from jaxprox._src.loop.run import Job, Referee, Run, first_that_holds, is_finite
from jaxprox._src.loop.solution import Solution, Status
from jaxprox._src.loop.stopping import SLACK
from jaxprox._src.problem.composite import Point
from jaxprox._src.problem.flat_term import Duals
from jaxprox._src.problem.linear_objective import LinearObjective
from jaxprox._src.steps import saddle
from jaxprox._src.steps.saddle import SaddleMemory
from jaxprox._src.steps.state import State
from jaxprox._src.support.branching import run_if
from jaxprox._src.support.node import replace
from jaxprox._src.support.numerics import epsilon
from jaxprox._src.support.trees import select

_PATIENCE_NEAR_ROUNDING = 100


class _Best(NamedTuple):
    """The point with the least residual so far."""

    x: Array
    duals: Duals
    value: Array
    residual: Array

    @classmethod
    def at(cls, state: State[SaddleMemory], residual: Array) -> "_Best":
        return cls(state.point.x, state.memory.duals, state.value, residual)


class _Notes(NamedTuple):
    """The best point, and the last step at which an error fell clearly, and to what."""

    best: _Best
    progress_at: Array
    progress_to: Array


class ResidualReferee(Referee[_Notes]):
    def first_state(self, job: Job) -> State[SaddleMemory]:
        return saddle.with_duals(super().first_state(job), job.duals0)

    def begin(self, job: Job, state: State[SaddleMemory]) -> Run[_Notes]:
        unknown = jnp.full_like(state.value, jnp.inf)
        status = first_that_holds(
            (~job.valid, Status.INVALID),
            (~is_finite(state), Status.NONFINITE),
            (job.max_steps <= 0, Status.MAX_STEPS),
        )
        notes = _Notes(_Best.at(state, unknown), jnp.int32(0), jnp.stack([unknown] * 2))
        return Run(state, unknown, jnp.int32(0), status, notes)

    def judge(self, job: Job, run: Run[_Notes], state: State[SaddleMemory]) -> Run[_Notes]:
        memory, count, (best, progress_at, progress_to) = state.memory, run.num_steps + 1, run.notes
        # A curvature that has changed can make a long way look short.
        residual, is_trusted = memory.residuals.error, ~memory.has_drifted
        best = select(is_trusted & (residual < best.residual), _Best.at(state, residual), best)
        # While the objective falls as fast as its error, only the absolute error shows progress.
        errors = jnp.stack([residual, residual * state.point.magnitude])
        is_closer = errors < 0.9 * progress_to
        progress_at = jnp.where(is_closer.any(), count, progress_at)
        progress_to = jnp.where(is_closer, errors, progress_to)
        is_rounding = best.residual <= epsilon(residual) ** 0.5
        patience = jnp.where(
            is_rounding, _PATIENCE_NEAR_ROUNDING, job.method.patience + progress_at
        )

        # The multipliers of constraints that cannot hold grow for ever, so this can wait.
        is_suspect = (memory.residuals.violation > job.stop.tol) & memory.epoch.is_new
        cannot_hold = jnp.array(False)
        if any(term.may_be_infinite for term in job.objective.terms):
            cannot_hold = run_if(
                is_suspect, lambda _: is_infeasible(job.objective, state), cannot_hold
            )
        status = first_that_holds(
            (is_trusted & (residual <= job.stop.tol), Status.CONVERGED),
            (cannot_hold, Status.INFEASIBLE),
            (count - progress_at >= patience + progress_at, Status.STALLED),
            (count >= job.max_steps, Status.MAX_STEPS),
        )
        return Run(state, residual, count, status, _Notes(best, progress_at, progress_to))

    def review(self, job: Job, first: Point, run: Run[_Notes]) -> Run[_Notes]:
        objective, last = job.objective, run.state.point
        is_accurate = run.notes.best.residual <= SLACK * job.stop.tol
        is_met = (run.status == int(Status.CONVERGED)) | (
            (run.status == int(Status.STALLED)) & is_accurate
        )
        if isinstance(objective, LinearObjective):
            has_no_minimum = recession.recedes(objective, last, is_met)
        else:
            has_no_minimum = descent.only_tends_to_zero(objective, first, last)
        has_no_minimum &= run.status < int(Status.NONFINITE)
        status = jnp.where(is_met, jnp.int32(Status.CONVERGED), run.status)
        return run._replace(status=jnp.where(has_no_minimum, jnp.int32(Status.NO_MINIMUM), status))

    def finish(self, job: Job, run: Run[_Notes]) -> Solution:
        best, last = run.notes.best, _Best.at(run.state, run.residual)
        falls_back = (run.status == int(Status.CONVERGED)) | (run.status == int(Status.STALLED))
        x, duals, value, residual = select(falls_back & (best.residual < jnp.inf), best, last)
        solution = Solution(x, value, run.status, run.num_steps, residual, None)
        return replace(solution, dual=duals) if duals else solution

    def without_fallback(self, run: Run[_Notes]) -> Run[_Notes]:
        trusted = jnp.where(run.state.memory.has_drifted, jnp.inf, run.residual)
        return run._replace(notes=run.notes._replace(best=_Best.at(run.state, trusted)))
