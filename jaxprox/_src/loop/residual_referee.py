"""Judges a primal-dual method by its residuals, since its objective need not fall."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxprox._src.certify import probe
from jaxprox._src.certify.infeasibility import is_infeasible
from jaxprox._src.certify.optimality import SLACK
from jaxprox._src.certify.saddle_examination import Finding, examine, recedes
from jaxprox._src.loop.run import Job, Referee, Run, first_that_holds
from jaxprox._src.loop.solution import Solution, Status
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
_ROUGHEST = 1e-2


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
    """What is kept between steps.

    Attributes:
        best: What a solve that stalls falls back on.
        aim: The residual at which the next review is due.
        progress_at: The last step at which the residual, the error or the value fell clearly.
        progress_to: What each fell to.
    """

    best: _Best
    aim: Array
    progress_at: Array
    progress_to: Array


class ResidualReferee(Referee[_Notes]):
    def begin(self, job: Job, state: State[SaddleMemory]) -> Run[_Notes]:
        unknown = jnp.full_like(state.value, jnp.inf)
        status = first_that_holds(
            (~job.valid, Status.INVALID),
            (
                ~(saddle.is_defined(state.point) & jnp.isfinite(state.gradient).all()),
                Status.NONFINITE,
            ),
            (job.max_steps <= 0, Status.MAX_STEPS),
        )
        notes = _Notes(
            _Best.at(state, unknown),
            jnp.asarray(job.stop.tol),
            jnp.int32(0),
            jnp.stack([unknown] * 3),
        )
        return Run(state, unknown, jnp.int32(0), status, notes)

    def judge(self, job: Job, run: Run[_Notes], state: State[SaddleMemory]) -> Run[_Notes]:
        memory, count = state.memory, run.num_steps + 1
        best, aim, progress_at, progress_to = run.notes
        # A curvature that has changed can make a long way look short.
        residual, is_trusted = memory.residuals.error, ~memory.has_drifted
        best = select(is_trusted & (residual < best.residual), _Best.at(state, residual), best)
        # An objective that falls as fast as its error, or creeps, leaves the residual level.
        errors = jnp.stack([residual, residual * state.point.magnitude, state.value])
        margins = jnp.stack(
            [errors[0] / 9, errors[1] / 9, epsilon(residual) ** 0.4 * state.point.magnitude]
        )
        is_closer = errors + margins < progress_to
        progress_at = jnp.where(is_closer.any(), count, progress_at)
        progress_to = jnp.where(is_closer, errors, progress_to)
        is_rounding = best.residual <= epsilon(residual) ** 0.5
        # The longer progress has taken so far, the longer the next may take.
        patience = jnp.where(
            is_rounding,
            _PATIENCE_NEAR_ROUNDING + progress_at,
            job.method.patience + 2 * progress_at,
        )

        # The multipliers of constraints that cannot hold grow for ever, so this can wait.
        is_suspect = (memory.residuals.violation > job.stop.tol) & memory.epoch.is_new
        cannot_hold = jnp.array(False)
        if any(term.may_be_infinite for term in job.objective.terms):
            cannot_hold = run_if(
                is_suspect, lambda _: is_infeasible(job.objective, state), cannot_hold
            )
        status = first_that_holds(
            (is_trusted & (residual <= aim), Status.CONVERGED),
            (cannot_hold, Status.INFEASIBLE),
            (count - progress_at >= patience, Status.STALLED),
            (count >= job.max_steps, Status.MAX_STEPS),
        )
        return Run(state, residual, count, status, _Notes(best, aim, progress_at, progress_to))

    def review(self, job: Job, first: Point, run: Run[_Notes]) -> Run[_Notes]:
        """A run that goes on gets a higher aim."""
        objective, last, best = job.objective, run.state.point, run.notes.best
        met, stalled = run.status == int(Status.CONVERGED), run.status == int(Status.STALLED)
        tol = jnp.asarray(job.stop.tol)
        if objective.constant is not None:  # Beside it, rounding can cost more than `tol` allows.
            allowed = job.stop.allowed_error(objective, first, last) / objective.size_at(last)
            tol = jnp.where(stalled, jnp.fmax(jnp.minimum(allowed, _ROUGHEST) / SLACK, tol), tol)
        is_claimed = met | (stalled & (best.residual <= SLACK * tol))
        claim = run.state, best.x, best.duals, tol
        no = jnp.array(False)
        blank = Finding(no, no, jnp.zeros_like(last.x, bool))
        finding = run_if(is_claimed, lambda _: examine(objective, *claim), blank)
        if isinstance(objective, LinearObjective):
            has_no_minimum, may_have_none = recedes(objective, last, finding)
        else:
            may_have_none = probe.only_tends_to_zero(objective, first, last)
            has_no_minimum = finding.fades | run_if(
                may_have_none, lambda _: probe.never_rises(objective, last, last.x - first.x), no
            )
        status = first_that_holds(
            (has_no_minimum, Status.NO_MINIMUM),
            (finding.is_confirmed & ~may_have_none, Status.CONVERGED),
            (stalled & ~jnp.isfinite(run.state.gradient).all(), Status.NONFINITE),
            (stalled, Status.STALLED),
            (run.num_steps >= job.max_steps, Status.MAX_STEPS),
        )
        status = jnp.where(run.status >= int(Status.NONFINITE), run.status, status)
        aim = jnp.where(best.residual > 0, best.residual / 10, -1)
        return run._replace(status=status, notes=run.notes._replace(aim=aim))

    def finish(self, job: Job, run: Run[_Notes]) -> Solution:
        best, last = run.notes.best, _Best.at(run.state, run.residual)
        falls_back = (run.status == int(Status.CONVERGED)) | (run.status == int(Status.STALLED))
        x, duals, value, residual = select(falls_back & (best.residual < jnp.inf), best, last)
        solution = Solution(x, value, run.status, run.num_steps, residual, None)
        return replace(solution, dual=duals) if duals else solution

    def without_fallback(self, run: Run[_Notes]) -> Run[_Notes]:
        trusted = jnp.where(run.state.memory.has_drifted, jnp.inf, run.residual)
        return run._replace(notes=run.notes._replace(best=_Best.at(run.state, trusted)))
