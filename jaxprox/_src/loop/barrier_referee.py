"""Judges interior points, whose every step surveys its own start."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxprox._src.certify.barrier_examination import has_lower_point, has_run_off
from jaxprox._src.certify.optimality import SLACK
from jaxprox._src.certify.probe import only_tends_to_zero
from jaxprox._src.certify.recession import recedes
from jaxprox._src.derivatives.active_system import Ending
from jaxprox._src.loop.run import Job, Referee, Run, first_that_holds
from jaxprox._src.loop.solution import Solution, Status
from jaxprox._src.problem.composite import Point
from jaxprox._src.problem.linear_objective import LinearObjective
from jaxprox._src.steps.barrier import evaluate
from jaxprox._src.steps.barrier_snap import on_its_kinks
from jaxprox._src.steps.barrier_step import BarrierMemory
from jaxprox._src.steps.state import State
from jaxprox._src.support.branching import run_if
from jaxprox._src.support.node import replace
from jaxprox._src.support.numerics import epsilon
from jaxprox._src.support.reductions import largest_size
from jaxprox._src.support.trees import select

_CALM_AFTER_BENDS, _CALM = 3, 6
_STREAK = 4


class _Trail(NamedTuple):
    """The last streak of persistent moves, unless the solve has plainly got past it.

    Attributes:
        length: That of the streak in progress, if one is.
        fall: What its last move would gain. Zero stands for no streak.
        is_endless: That of its last move.
    """

    length: Array
    fall: Array
    is_endless: Array


class _Notes(NamedTuple):
    """What is kept between steps.

    Attributes:
        calm: For how many steps the error has been small.
        trail: Where the slope may have been lost in rounding, and not brought to zero.
        progress_at: The last step at which the error or the value fell clearly.
        progress_to: What each fell to.
    """

    calm: Array
    trail: _Trail
    progress_at: Array
    progress_to: Array


class BarrierReferee(Referee[_Notes]):
    def begin(self, job: Job, state: State[BarrierMemory]) -> Run[_Notes]:
        unknown, none = state.memory.survey.error, jnp.int32(0)
        status = first_that_holds(
            (~job.valid, Status.INVALID),
            (~jnp.isfinite(state.value + state.gradient.sum()), Status.NONFINITE),
            (job.max_steps <= 0, Status.MAX_STEPS),
        )
        trail = _Trail(none, jnp.zeros_like(unknown), jnp.array(False))
        notes = _Notes(none, trail, none, jnp.stack([unknown] * 3))
        return Run(state, unknown, none, status, notes)

    def judge(self, job: Job, run: Run[_Notes], state: State[BarrierMemory]) -> Run[_Notes]:
        count, tol, eps = run.num_steps + 1, job.stop.tol, epsilon(state.value)
        memory, found, scales = state.memory, state.memory.survey, state.memory.scales
        calm, trail, progress_at, progress_to = run.notes
        trail = _followed(trail, state, tol)
        is_steady = ~found.is_persistent | (found.error == 0)
        is_calm = is_steady & (found.error <= SLACK * tol) & (state.step_size > 0.1)
        calm = jnp.where(found.error == jnp.inf, calm, jnp.where(is_calm, calm + 1, 0))
        # `x` is right to the root of the fall. An outlier can hide behind a small one for a while.
        is_sharp = found.fall <= tol ** jnp.where(memory.has_bent, 2.25, 1.5) * found.size
        is_met = (is_sharp | (found.error == 0)) & (found.error <= tol) & found.is_clear
        is_met &= memory.is_trusted & (calm >= jnp.where(memory.has_bent, _CALM_AFTER_BENDS, 1))
        has_ended = is_met | (calm >= jnp.where(found.is_clear, _CALM, 3 * _CALM))

        errors = jnp.stack([found.error, found.error * found.size, state.value])
        margins = jnp.stack([errors[0] / 4, errors[1] / 4, eps**0.4 * found.size])
        is_closer = errors + margins < progress_to
        progress_at = jnp.where(is_closer.any(), count, progress_at)
        has_stalled = count - progress_at >= job.method.patience

        extent = largest_size(memory.at.w / scales.columns)
        is_still = largest_size(memory.last_move.w / scales.columns) <= 1e-3 * extent
        is_over = has_stalled | (count >= job.max_steps) | is_still & (state.step_size > 0.5)
        has_faded = trail.is_endless & ((trail.fall <= eps**1.5 * found.size) | (found.error == 0))
        is_lost = has_ended & (trail.fall > 0) & ((found.error > 0) | has_faded)
        runs_off = (state.value < -scales.gain / eps**2) & (found.violation <= 64 * eps)
        runs_off |= (trail.length >= _STREAK) & (extent > jnp.finfo(extent.dtype).max ** 0.4)
        status = first_that_holds(
            (memory.is_infeasible & is_over, Status.INFEASIBLE),
            (runs_off | is_lost & has_faded, Status.NO_MINIMUM),
            (has_ended & ~is_lost, Status.CONVERGED),
            (is_lost | has_stalled, Status.STALLED),
            (count >= job.max_steps, Status.MAX_STEPS),
        )
        notes = _Notes(calm, trail, progress_at, jnp.where(is_closer, errors, progress_to))
        return Run(state, found.error, count, status, notes)

    def review(self, job: Job, first: Point, run: Run[_Notes]) -> Run[_Notes]:
        """Asks if there is a minimum and, of a `Loss`, if an outlier hides a lower point."""
        objective, last = job.objective, run.state.point
        is_claimed = run.status == int(Status.CONVERGED)
        has_none = only_tends_to_zero(objective, first, last) & run.state.memory.has_bent
        is_refuted = jnp.array(False)
        if not isinstance(objective, LinearObjective):
            has_none |= is_claimed & has_run_off(objective, run.state)
        elif objective.least_squares_form() is None:
            has_none |= recedes(objective, last, is_claimed)
            is_refuted = run_if(
                is_claimed & (run.residual > 0),
                lambda _: has_lower_point(objective, run.state, job.stop.tol),
                is_refuted,
            )
        status = first_that_holds(
            (run.status > int(Status.STALLED), run.status),
            (has_none, Status.NO_MINIMUM),
            (is_refuted, Status.STALLED),
            (~is_refuted, run.status),
        )
        return run._replace(status=status)

    def finish(self, job: Job, run: Run[_Notes]) -> Solution:
        """Its `dual` is the `Ending`, which derivatives need."""
        objective, memory, value = job.objective, run.state.memory, run.state.value
        found = memory.survey
        exact = on_its_kinks(objective, memory)
        exact_value = evaluate(objective, exact)[0].value
        allowed = job.stop.tol * found.size + memory.scales.negligible
        is_as_good = job.stop.is_near(run.residual) & (exact_value <= value + allowed)
        w, value = select(is_as_good, (exact, exact_value), (memory.at.w, value))
        end = Ending.at(objective.kinks, w, memory)
        solution = Solution(w[: job.x0.size], value, run.status, run.num_steps, run.residual, None)
        return replace(solution, dual=end)


def _followed(trail: _Trail, state: State[BarrierMemory], tol: float | Array) -> _Trail:
    found = state.memory.survey
    has_moved = (state.step_size > 0).astype(jnp.int32)
    length = jnp.where(found.is_persistent, trail.length + has_moved, 0)
    is_past = found.fall + found.left_out < trail.fall / 100
    is_past |= found.fall > 1e3 * tol * found.size
    old = trail._replace(length=length, fall=jnp.where(is_past, 0, trail.fall))
    return select(length >= _STREAK, _Trail(length, found.fall, found.is_endless), old)
