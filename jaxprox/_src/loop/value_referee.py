"""Judges a method that lowers the objective: by a stopping rule, and then by an examination."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxprox._src.certify import optimality
from jaxprox._src.certify.examination import Ending, examine
from jaxprox._src.loop.run import Job, Referee, Run, first_that_holds, is_finite
from jaxprox._src.loop.solution import Solution, Status
from jaxprox._src.problem.composite import Point
from jaxprox._src.problem.objective import Objective
from jaxprox._src.problem.slope_record import SlopeRecord
from jaxprox._src.steps.state import State
from jaxprox._src.support.branching import run_cheaply_if
from jaxprox._src.support.numerics import epsilon
from jaxprox._src.support.reductions import anywhere, reduce_together
from jaxprox._src.support.trees import select

# These call for an examination: the objective has all but vanished, or a long step gained nothing.
_VANISHING, _IDLE = -2, -3

_MOST_IDLE_STEPS = 100
_LEAST_MOVE = 0.01


class _Progress(NamedTuple):
    """The lowest value and residual so far, and the last step at which either fell clearly."""

    at_step: Array
    lowest_value: Array
    lowest_residual: Array


class _Triggers(NamedTuple):
    """The residual, the magnitude and the first idle step at which an examination is due."""

    residual: Array
    magnitude: Array
    idle_step: Array


class _Best(NamedTuple):
    """What a solve falls back on if it stalls, or leaves the finite numbers."""

    x: Array
    proposal: Array
    residual: Array

    @classmethod
    def at(cls, state: State[object], residual: Array) -> "_Best":
        return cls(state.point.x, state.proposal, residual)


class _Notes(NamedTuple):
    """`slope_record` is None for a `Loss`."""

    slope_record: SlopeRecord | None
    progress: _Progress
    triggers: _Triggers
    best: _Best


class ValueReferee(Referee[_Notes]):
    def begin(self, job: Job, state: State[object]) -> Run[_Notes]:
        slope_record = job.objective.record_slopes(state.point, state.gradient)
        residual = job.stop.measure(job.objective, None, state, slope_record)
        status = first_that_holds(
            (~job.valid, Status.INVALID),
            (~is_finite(state), Status.NONFINITE),
            (residual <= job.stop.tol, Status.CONVERGED),
            (job.max_steps <= 0, Status.MAX_STEPS),
        )
        progress = _Progress(jnp.int32(0), state.value, residual)
        vanished = epsilon(residual) * state.point.magnitude
        triggers = _Triggers(jnp.asarray(job.stop.tol), vanished, jnp.int32(0))
        best = _Best.at(state, residual)
        return Run(
            state, residual, jnp.int32(0), status, _Notes(slope_record, progress, triggers, best)
        )

    def judge(self, job: Job, run: Run[_Notes], state: State[object]) -> Run[_Notes]:
        finite = is_finite(state)
        slope_record = job.objective.record_slopes(
            state.point, state.gradient, run.notes.slope_record
        )
        residual = job.stop.measure(job.objective, run.state, state, slope_record)
        count, before = run.num_steps + 1, run.notes.progress

        largest_term, has_moved = _compare_predictions(run.state.point, state.point)
        # A search can lower the value for ever by picking the luckiest rounding of a prediction.
        rounding = 4 * epsilon(residual) * (state.point.magnitude + largest_term)
        lower = state.value < before.lowest_value - rounding
        closer = residual < 0.9 * before.lowest_residual
        progress = _Progress(
            jnp.where(lower | closer, count, before.at_step),
            jnp.where(lower, state.value, before.lowest_value),
            jnp.where(closer, residual, before.lowest_residual),
        )
        is_level = state.value <= before.lowest_value + 4 * rounding
        is_best = lower | (is_level & (has_moved | (residual < run.notes.best.residual)))
        # A method that needed many steps to get here is given longer.
        patience = jnp.minimum(job.method.patience + progress.at_step // 2, job.method.max_patience)
        # Leaving an outlier's row behind takes dozens of steps that show only in its prediction.
        patience += _MOST_IDLE_STEPS * has_moved.astype(jnp.int32)
        is_idle = ~lower & ~has_moved & ~(residual < before.lowest_residual / 2)
        is_idle &= job.method.has_long_steps and job.stop.measures_error
        status = first_that_holds(
            (~finite, Status.NONFINITE),
            (residual <= run.notes.triggers.residual, Status.CONVERGED),
            (count - progress.at_step >= patience, Status.STALLED),
            (count >= job.max_steps, Status.MAX_STEPS),
            (state.point.magnitude < run.notes.triggers.magnitude, _VANISHING),
            (is_idle & (count >= run.notes.triggers.idle_step), _IDLE),
        )
        best = select(is_best, _Best.at(state, residual), run.notes.best)
        best = select(finite, best, _Best.at(run.state, run.residual))
        notes = _Notes(slope_record, progress, run.notes.triggers, best)
        return Run(state, residual, count, status, notes)

    def review(self, job: Job, first: Point, run: Run[_Notes]) -> Run[_Notes]:
        """A run that goes on gets a higher aim."""
        met, stalled = run.status == int(Status.CONVERGED), run.status == int(Status.STALLED)
        last, residual = _last_state(job.objective, run)
        is_last_chance = (run.notes.triggers.residual < job.stop.tol) | (
            run.num_steps >= job.max_steps
        )
        is_last_chance |= not job.stop.measures_error
        idle = run.status == _IDLE
        ending = Ending(first, last, run.notes.slope_record, met, stalled, idle, is_last_chance)
        allowed = job.stop.allowed_error(job.objective, first, last.point)
        convex = job.objective.majorised_at(last.point.x)
        error, has_no_minimum = examine(convex, ending, allowed, job.stop.measures_error)
        # Rounding alone can make an error vanish.
        is_confirmed = (error <= allowed) & (met | (job.stop.tol >= 8 * epsilon(error)))
        status = first_that_holds(
            (~job.valid, Status.INVALID),
            (has_no_minimum, Status.NO_MINIMUM),
            (run.status == int(Status.NONFINITE), Status.NONFINITE),
            (is_confirmed, Status.CONVERGED),
            (stalled | (met & (not job.stop.measures_error)), Status.STALLED),
            (run.num_steps >= job.max_steps, Status.MAX_STEPS),
        )
        # The error should fall in proportion to the residual.
        aim = run.residual * jnp.clip(jnp.nan_to_num(allowed / error) / 2, 0.03, 0.5)
        aim = jnp.where(met, jnp.where(aim > 0, aim, -1), run.notes.triggers.residual)
        magnitude = jnp.where(run.status == _VANISHING, -1, run.notes.triggers.magnitude)
        idle_step = jnp.where(idle, 3 * run.num_steps // 2, run.notes.triggers.idle_step)
        return run._replace(
            state=last.with_memory(run.state.memory),
            residual=residual,
            status=status,
            notes=run.notes._replace(triggers=_Triggers(aim, magnitude, idle_step)),
        )

    def finish(self, job: Job, run: Run[_Notes]) -> Solution:
        x, value = _with_exact_zeros(job, run.state.with_memory(None))
        return Solution(x, value, run.status, run.num_steps, run.residual, None)

    def without_fallback(self, run: Run[_Notes]) -> Run[_Notes]:
        return run._replace(notes=run.notes._replace(best=_Best.at(run.state, run.residual)))


def _last_state(objective: Objective, run: Run[_Notes]) -> tuple[State[None], Array]:
    """The state to examine, and its residual."""
    falls_back = (run.status == int(Status.STALLED)) | (run.status == int(Status.NONFINITE))
    x, proposal, residual = select(falls_back, run.notes.best, _Best.at(run.state, run.residual))

    def evaluate(state: State[None]) -> State[None]:
        point = objective.evaluate(x)
        return state._replace(point=point, gradient=objective.gradient_at(point), proposal=proposal)

    # A shortened step interpolates the prediction, which can leave the error of a huge one.
    is_stale = falls_back | anywhere(x != proposal)
    return run_cheaply_if(is_stale, evaluate, run.state.with_memory(None)), residual


def _compare_predictions(old: Point, new: Point) -> tuple[Array, Array]:
    """The largest term of `dual'prediction`, and whether more than rounding has changed any."""
    sizes = jnp.abs(old.prediction)
    excess = jnp.abs(new.prediction - old.prediction) - _LEAST_MOVE * sizes
    total, term, move = reduce_together([sizes], [jnp.abs(new.dual * new.prediction), excess])
    return term, move > epsilon(sizes) ** 0.5 * total / sizes.size


def _with_exact_zeros(job: Job, last: State[None]) -> tuple[Array, Array]:
    """The sparsest form of the last iterate that is as good within the tolerance, and its value.

    After a shortened step, only the prox's own output has exact zeros. At `lambda_max`, even its
    first coefficient only tends to zero.
    """
    point = last.point
    tol = jnp.minimum(job.stop.tol, optimality.default_tolerance(point.x.dtype))
    sparse = job.objective.zero_negligible(last.proposal, point, tol)

    def prefer_sparse(answer: tuple[Array, Array]) -> tuple[Array, Array]:
        value = job.objective.evaluate(sparse).value
        allowed = jnp.maximum(tol, 4 * epsilon(value)) * point.magnitude
        return select(value <= point.value + allowed, (sparse, value), answer)

    return run_cheaply_if(anywhere(sparse != point.x), prefer_sparse, (point.x, point.value))
