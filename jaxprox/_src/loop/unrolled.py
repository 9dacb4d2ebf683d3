"""A fixed number of steps, in a form that reverse mode can pass through."""

import math

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxprox._src.loop.run import Job, Run, history_entry, is_finite
from jaxprox._src.loop.solution import History, Solution, Status
from jaxprox._src.support.node import replace
from jaxprox._src.support.numerics import epsilon
from jaxprox._src.support.trees import select

_Loop = tuple[Run, Array]
"""The run, and whether it has settled."""


def unroll(job: Job, num_steps: int) -> Solution:
    """Takes exactly `num_steps` steps. Checkpoints keep about `2 sqrt(num_steps)` states."""
    chunk_length, referee = math.isqrt(num_steps) + 1, job.referee

    @jax.checkpoint
    def guarded_step(loop: _Loop, _: None) -> tuple[_Loop, History]:
        run, settled = loop
        running = (run.status < int(Status.NONFINITE)) & (run.num_steps < job.max_steps)
        new = _step(job, run, stay=settled)
        # Beyond this, a step size would be fitted to rounding errors, and derivatives diverge.
        x, move = run.state.point.x, jnp.abs(new.state.proposal - run.state.point.x)
        is_tiny = jnp.all(move <= epsilon(x) ** (2 / 3) * jnp.max(jnp.abs(x)))
        run = select(running, new, run)
        return (run, settled | job.method.adapts_step & is_tiny), history_entry(run, running)

    @jax.checkpoint
    def run_chunk(loop: _Loop, _: None) -> tuple[_Loop, History]:
        return lax.scan(guarded_step, loop, length=chunk_length)

    first = job.method.first_state(job.objective, job.x0, job.duals0)
    run = referee.begin(*lax.stop_gradient((job, first)))._replace(state=first)
    loop, num_chunks = (run, jnp.array(False)), -(-num_steps // chunk_length)
    (run, _), history = lax.scan(run_chunk, loop, length=num_chunks)
    job, start, last = lax.stop_gradient((job, first.point, run))
    solution = referee.finish(job, referee.review(job, start, last))
    history = jax.tree.map(lambda column: column.ravel()[:num_steps], history)
    if solution.dual is not None:
        solution = replace(solution, dual=run.state.memory.duals)
    return replace(solution, x=run.state.point.x, value=run.state.value, history=history)


def _step(job: Job, run: Run, stay: Array) -> Run:
    """A step that is dropped if it is not finite or if `stay` holds. It is its own best."""
    state = job.method.next_state(job.objective, run.state)
    finite = is_finite(state)
    state = select(finite & ~stay, state, run.state)
    new = job.referee.without_fallback(job.referee.judge(*lax.stop_gradient((job, run, state))))
    status = jnp.where(finite, new.status, jnp.int32(Status.NONFINITE))
    return new._replace(state=state, status=status)
