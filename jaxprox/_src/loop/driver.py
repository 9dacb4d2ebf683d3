"""The one loop that runs every method, and its unrolled form."""

import math
from collections.abc import Callable

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxprox._src.loop.run import (
    RUNNING,
    Job,
    Run,
    begin,
    differentiable_step,
    finish,
    first_state,
    review,
    step,
)
from jaxprox._src.loop.solution import History, Solution, Status
from jaxprox._src.support.branching import run_if
from jaxprox._src.support.node import replace
from jaxprox._src.support.numerics import epsilon
from jaxprox._src.support.trees import select

Loop = tuple[Run, History | None]
Report = Callable[[Array, Array], None]

_STEPS_A_REPORT = 16


def iterate(job: Job, history_length: int | None, report: Report | None = None) -> Solution:
    """Runs the method until a status is reached.

    Args:
        job: The solve.
        history_length: Its step limit as a Python integer, to record a history; else None.
        report: Called now and then with the number of steps and the residual.
    """

    def run_and_review(reviewed: tuple[Array, Loop]) -> tuple[Array, Loop]:
        run, history = run_until_stopped(job, reviewed[1], report)
        run = review(job, first.point, run)
        return run.status, (run, history)

    first = first_state(job)
    start = jnp.int32(RUNNING), (begin(job, first), blank_history(job, history_length))
    run, history = lax.while_loop(lambda reviewed: reviewed[0] == RUNNING, run_and_review, start)[1]
    return replace(finish(job, run), history=history)


def run_until_stopped(job: Job, loop: Loop, report: Report | None = None) -> Loop:
    """Takes steps until one calls for a review."""

    def advance(loop: Loop) -> Loop:
        (old, history), run = loop, step(job, loop[0])
        if report is not None:
            period = 1 if job.method.has_long_steps else _STEPS_A_REPORT
            is_due = (run.num_steps % period == 0) | (run.status != RUNNING)
            run_if(is_due, lambda _: report(run.num_steps, run.residual), None)
        if history is not None:
            history = recorded(history, (old.num_steps,), history_entry(run, jnp.array(True)))
        return run, history

    return lax.while_loop(lambda loop: loop[0].status == RUNNING, advance, loop)


def blank_history(job: Job, length: int | None) -> History | None:
    return None if length is None else History(*[jnp.full(length, jnp.nan, job.x0.dtype)] * 3)


def history_entry(run: Run, running: Array) -> History:
    entry = History(run.state.value, run.residual, run.state.step_size)
    return jax.tree.map(lambda figure: jnp.where(running, figure, jnp.nan), entry)


def recorded(history: History, places: tuple[Array, ...], entries: History) -> History:
    """The history with these entries, but for any whose place is past its end."""
    if history.value.size == 0:  # JAX refuses any index into it.
        return history
    return jax.tree.map(lambda old, new: old.at[places].set(new, mode="drop"), history, entries)


def unroll(job: Job, num_steps: int) -> Solution:
    """Takes exactly `num_steps` steps, in a way that reverse mode can pass through.

    Checkpoints keep about `2 sqrt(num_steps)` states in memory.
    """
    chunk_length = math.isqrt(num_steps) + 1

    @jax.checkpoint
    def guarded_step(loop: tuple[Run, Array], _: None) -> tuple[tuple[Run, Array], History]:
        run, settled = loop
        running = (run.status < int(Status.NONFINITE)) & (run.num_steps < job.max_steps)
        new = differentiable_step(job, run, stay=settled)
        # Beyond this, a step size would be fitted to rounding errors, and derivatives diverge.
        x, move = run.state.point.x, jnp.abs(new.state.proposal - run.state.point.x)
        is_tiny = jnp.all(move <= epsilon(x) ** (2 / 3) * jnp.max(jnp.abs(x)))
        run = select(running, new, run)
        return (run, settled | job.method.adapts_step & is_tiny), history_entry(run, running)

    @jax.checkpoint
    def run_chunk(loop: tuple[Run, Array], _: None) -> tuple[tuple[Run, Array], History]:
        return lax.scan(guarded_step, loop, length=chunk_length)

    first = first_state(job)
    run = begin(*lax.stop_gradient((job, first)))._replace(state=first)
    loop, num_chunks = (run, jnp.array(False)), -(-num_steps // chunk_length)
    (run, _), history = lax.scan(run_chunk, loop, length=num_chunks)
    job, start, last = lax.stop_gradient((job, first.point, run))
    solution = finish(job, review(job, start, last))
    history = jax.tree.map(lambda column: column.ravel()[:num_steps], history)
    if solution.dual is not None:
        solution = replace(solution, dual=run.state.memory.duals)
    return replace(solution, x=run.state.point.x, value=run.state.value, history=history)
