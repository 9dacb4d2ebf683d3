"""The one loop that runs every method, and its unrolled form."""

import functools
import math
from collections.abc import Callable

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxprox._src.loop.run import RUNNING, Job, Run, begin, finish, review, step
from jaxprox._src.loop.solution import History, Solution, Status
from jaxprox._src.support import platform
from jaxprox._src.support.node import replace
from jaxprox._src.support.numerics import epsilon, run_if
from jaxprox._src.support.trees import select

_Loop = tuple[Run, History | None]


def iterate(
    job: Job, history_length: int | None, report: Callable[[Array, Array], None] | None = None
) -> Solution:
    """Runs the method, in chunks of steps, until a status is reached.

    Args:
        job: The solve.
        history_length: Its step limit as a Python integer, to record a history; else None.
        report: Called with the number of steps and the residual after each chunk.
    """
    # A method with little patience takes few, costly steps, and needs no chunks.
    chunk_length = platform.tuning().chunk_length
    chunk_length = chunk_length if job.method.patience >= chunk_length else 1

    def guarded_step(run: Run, _: None) -> tuple[Run, History]:
        running, advance = run.status == RUNNING, functools.partial(step, job)
        run = advance(run) if chunk_length == 1 else run_if(running, advance, run)
        return run, _history_entry(run, running)

    def run_chunk(loop: _Loop) -> _Loop:
        (run, history), place = loop, loop[0].num_steps
        run, entries = lax.scan(guarded_step, run, length=chunk_length)
        if report is not None:
            report(run.num_steps, run.residual)
        if history is not None:
            write = functools.partial(lax.dynamic_update_slice, start_indices=(place,))
            history = jax.tree.map(write, history, entries)
        return run, history

    def is_running(loop: _Loop) -> Array:
        return loop[0].status == RUNNING

    def run_and_review(reviewed: tuple[Array, _Loop]) -> tuple[Array, _Loop]:
        run, history = lax.while_loop(is_running, run_chunk, reviewed[1])
        run = review(job, first, run)
        return run.status, (run, history)

    history = None
    if history_length is not None:
        history = History(*[jnp.full(history_length + chunk_length, jnp.nan, job.x0.dtype)] * 3)
    first = job.method.first_state(job.objective, job.x0)
    start = jnp.int32(RUNNING), (begin(job, first), history)
    run, history = lax.while_loop(lambda reviewed: reviewed[0] == RUNNING, run_and_review, start)[1]
    history = jax.tree.map(lambda column: column[:history_length], history)
    return replace(finish(job, run), history=history)


def unroll(job: Job, num_steps: int) -> Solution:
    """Takes exactly `num_steps` steps, in a way that reverse mode can pass through.

    Checkpoints keep about `2 sqrt(num_steps)` states in memory.
    """
    chunk_length = math.isqrt(num_steps) + 1

    @jax.checkpoint
    def guarded_step(loop: tuple[Run, Array], _: None) -> tuple[tuple[Run, Array], History]:
        run, settled = loop
        running = (run.status < int(Status.NONFINITE)) & (run.num_steps < job.max_steps)
        new = step(job, run, stay=settled)
        # Beyond this, a step size would be fitted to rounding errors, and derivatives diverge.
        x, move = run.state.point.x, jnp.abs(new.state.proposal - run.state.point.x)
        is_tiny = jnp.all(move <= epsilon(x) ** (2 / 3) * jnp.max(jnp.abs(x)))
        run = select(running, new, run)
        return (run, settled | job.method.adapts_step & is_tiny), _history_entry(run, running)

    @jax.checkpoint
    def run_chunk(loop: tuple[Run, Array], _: None) -> tuple[tuple[Run, Array], History]:
        return lax.scan(guarded_step, loop, length=chunk_length)

    first = job.method.first_state(job.objective, job.x0)
    run = begin(*lax.stop_gradient((job, first)))._replace(state=first)
    loop, num_chunks = (run, jnp.array(False)), -(-num_steps // chunk_length)
    (run, _), history = lax.scan(run_chunk, loop, length=num_chunks)
    last = run._replace(best=run.state.with_memory(None), best_residual=run.residual)
    job, first, last = lax.stop_gradient((job, first, last))
    solution = finish(job, review(job, first, last))
    history = jax.tree.map(lambda column: column.ravel()[:num_steps], history)
    return replace(solution, x=run.state.point.x, value=run.state.value, history=history)


def _history_entry(run: Run, running: Array) -> History:
    entry = History(run.state.value, run.residual, run.state.step_size)
    return jax.tree.map(lambda figure: jnp.where(running, figure, jnp.nan), entry)
