"""The one loop that runs every method, for one solve or for several side by side."""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxprox._src.loop.run import RUNNING, Job, Run, history_entry
from jaxprox._src.loop.solution import History, Solution
from jaxprox._src.support.branching import in_any_member, run_cheaply_if
from jaxprox._src.support.node import replace
from jaxprox._src.support.reductions import runs_often
from jaxprox._src.support.trees import select

Report = Callable[[Array, Array], None]

_STEPS_A_ROUND = 8  # Unless the method's steps are long.


class _Loop(NamedTuple):
    """A run `is_open` until a review gives it its final status."""

    run: Run
    history: History | None
    is_open: Array

    def any_runs(self) -> Array:
        return in_any_member(self.run.status == RUNNING)

    def any_is_open(self) -> Array:
        # The second implies the first, but a test of one value is slow to compile: see `repeat`.
        return in_any_member(self.is_open | (self.run.status == RUNNING))


def iterate(job: Job, history_length: int | None, report: Report | None = None) -> Solution:
    """Takes rounds of steps until a review gives the run its final status.

    Under `vmap` a member that has stopped waits for the others, and all are reviewed together.

    Args:
        job: The solve.
        history_length: Its step limit as a Python integer, to record a history; else None.
        report: Called after each round with the number of steps and the residual.
    """
    method, referee = job.method, job.referee
    first = method.first_state(job.objective, job.x0, job.duals0)

    def step(run: Run, _: None) -> tuple[Run, History]:
        is_running = run.status == RUNNING
        objective = job.objective.only_if(is_running)
        with runs_often(not method.has_long_steps):
            run = run_cheaply_if(
                is_running,
                lambda run: referee.judge(job, run, method.next_state(objective, run.state)),
                run,
            )
        return run, history_entry(run, is_running)

    def take_round(loop: _Loop) -> _Loop:
        old, history, is_open = loop
        run, entries = lax.scan(step, old, length=1 if method.has_long_steps else _STEPS_A_ROUND)
        if history_length:
            history = _recorded(history, old.num_steps, entries)
        if report is not None:
            report(run.num_steps, run.residual)
        return _Loop(run, history, is_open)

    def run_and_review(loop: _Loop) -> _Loop:
        run, history, is_open = lax.while_loop(_Loop.any_runs, take_round, loop)
        open_job = job._replace(objective=job.objective.only_if(is_open))
        run = select(is_open, referee.review(open_job, first.point, run), run)
        return _Loop(run, history, run.status == RUNNING)

    history = None
    if history_length is not None:
        history = History(*[jnp.full(history_length, jnp.nan, job.x0.dtype)] * 3)
    start = _Loop(referee.begin(job, first), history, jnp.array(True))
    run, history, _ = lax.while_loop(_Loop.any_is_open, run_and_review, start)
    return replace(referee.finish(job, run), history=history)


def _recorded(history: History | None, first_place: Array, entries: History) -> History:
    places = first_place + jnp.arange(len(entries.value), dtype=jnp.int32)
    return jax.tree.map(lambda old, new: old.at[places].set(new, mode="drop"), history, entries)
