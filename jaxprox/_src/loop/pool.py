"""Runs a batch on a fixed number of lanes, which unfinished members take turns to fill.

A plain `vmap` of the loop would make every member take as many steps as the hardest, and would
let the discarded steps of finished ones prolong every inner loop. Here a round gathers members that
have work to do, advances them side by side, and puts them back. Spare lanes repeat those members,
so they cost no inner step and cannot mislead what the lanes agree on. As the members dwindle the
pool narrows, and the last go on alone.
"""

import functools
import itertools
import math
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxprox._src.loop import driver
from jaxprox._src.loop.batch import Batch
from jaxprox._src.loop.run import RUNNING, Job, Run, begin, finish, first_state, review, step
from jaxprox._src.loop.solution import History, Solution
from jaxprox._src.matrices.base import IN_BOUNDS
from jaxprox._src.problem.composite import Point
from jaxprox._src.support.node import replace
from jaxprox._src.support.trees import Tree, select

_STEPS_A_ROUND = 8  # Unless the method's steps are long. They share one gather and one loop test.


class _Pool(NamedTuple):
    """For every member: its run and history, whether it must go alone, and whether it has ended."""

    runs: Run
    histories: History | None
    goes_alone: Array
    is_final: Array


class _Lanes(NamedTuple):
    """The member in each lane, and the same with spare lanes sent past the end of the batch."""

    members: Array
    places: Array

    @classmethod
    def filled(cls, is_due: Array, width: int) -> "_Lanes":
        first = lax.top_k(is_due.astype(jnp.float32), width)[1]
        lanes, count = jnp.arange(width, dtype=jnp.int32), _count(is_due)
        return cls(first[lax.rem(lanes, count)], jnp.where(lanes < count, first, len(is_due)))

    def take(self, whole: Tree) -> Tree:
        return jax.tree.map(lambda leaf: leaf.at[self.members].get(**IN_BOUNDS), whole)

    def put(self, whole: Tree, part: Tree) -> Tree:
        return jax.tree.map(lambda old, new: old.at[self.places].set(new, mode="drop"), whole, part)


def iterate(batch: Batch, history_length: int | None) -> Solution:
    """`driver.iterate` for every member."""
    everyone = jnp.arange(batch.size)
    if batch.size == 0 or batch.is_spread:
        return batch.map(lambda job, _: driver.iterate(job, history_length), batch.jobs, everyone)
    widths = batch.widths()
    if widths == [1]:
        return lax.map(lambda i: driver.iterate(batch.members(i), history_length), everyone)

    def start(job: Job, _: Array) -> tuple[Point, _Pool]:
        first = first_state(job)
        history = driver.blank_history(job, history_length)
        return first.point, _Pool(begin(job, first), history, jnp.array(False), jnp.array(False))

    def run_and_review(pool: _Pool) -> _Pool:
        for width, narrower in itertools.zip_longest(widths, widths[1:], fillvalue=0):
            if width > 1:
                pool = _run_in_lanes(batch, width, narrower, pool)
            else:
                pool = _run_alone(batch, pool)
        work = functools.partial(_review, batch, firsts)
        # A review holds more vectors than a step.
        return _in_rounds(_awaits_review, -(-widths[0] // 2), 0, work, pool)

    firsts, pool = batch.map(start, batch.jobs, everyone)
    pool = lax.while_loop(lambda pool: ~jnp.all(pool.is_final), run_and_review, pool)
    return replace(batch.map(finish, batch.jobs, pool.runs), history=pool.histories)


def _count(is_due: Array) -> Array:
    return jnp.sum(is_due, dtype=jnp.int32)


def _in_rounds(
    is_due: Callable[[_Pool], Array],
    width: int,
    most_left: int,
    work: Callable[[_Lanes, _Pool], _Pool],
    pool: _Pool,
) -> _Pool:
    """Works on members that are due, `width` at a time, until at most `most_left` of them are."""
    return lax.while_loop(
        lambda pool: _count(is_due(pool)) > most_left,
        lambda pool: work(_Lanes.filled(is_due(pool), width), pool),
        pool,
    )


def _run_in_lanes(batch: Batch, width: int, narrower: int, pool: _Pool) -> _Pool:
    """Takes steps until the members that still run suit a `narrower` pool, if there is one."""
    method, is_last = batch.jobs.method, narrower == 0

    def is_due(pool: _Pool) -> Array:
        return (pool.runs.status == RUNNING) & (is_last | ~pool.goes_alone)

    def take_steps(job: Job, run: Run) -> tuple[Run, Array, History]:
        job = batch.in_lockstep(job, width, is_last)

        def guarded_step(run: Run, _: None) -> tuple[Run, History]:
            running, new = run.status == RUNNING, step(job, run)
            new = new if method.has_long_steps else select(running, new, run)
            return new, driver.history_entry(new, running)

        length = 1 if method.has_long_steps else _STEPS_A_ROUND
        run, entries = lax.scan(guarded_step, run, length=length)
        return run, job.method.must_go_alone(job.objective, run.state), entries

    def work(lanes: _Lanes, pool: _Pool) -> _Pool:
        old, histories = lanes.take(pool.runs), pool.histories
        new, leaves, entries = batch.map(take_steps, batch.members(lanes.members), old)
        if histories is not None:
            ahead = lax.broadcasted_iota(jnp.int32, entries.value.shape, 1)
            places = lanes.places[:, None], old.num_steps[:, None] + ahead
            histories = driver.recorded(histories, places, entries)
        runs, goes_alone = lanes.put((pool.runs, pool.goes_alone), (new, leaves))
        return _Pool(runs, histories, goes_alone, pool.is_final)

    # A CPU pays for each lane and an accelerator for each round. This wastes the same for both.
    return _in_rounds(is_due, width, math.isqrt(width * narrower), work, pool)


def _run_alone(batch: Batch, pool: _Pool) -> _Pool:
    def work(lanes: _Lanes, pool: _Pool) -> _Pool:
        (member,), whole = lanes.members, (pool.runs, pool.histories)
        own = jax.tree.map(lambda leaf: leaf[member], whole)
        own = driver.run_until_stopped(batch.members(member), own)
        runs, histories = jax.tree.map(lambda old, new: old.at[member].set(new), whole, own)
        return pool._replace(runs=runs, histories=histories)

    return _in_rounds(lambda pool: pool.runs.status == RUNNING, 1, 0, work, pool)


def _awaits_review(pool: _Pool) -> Array:
    return (pool.runs.status != RUNNING) & ~pool.is_final


def _review(batch: Batch, firsts: Point, lanes: _Lanes, pool: _Pool) -> _Pool:
    new = batch.map(review, batch.members(lanes.members), *lanes.take((firsts, pool.runs)))
    runs, is_final = lanes.put((pool.runs, pool.is_final), (new, new.status != RUNNING))
    return pool._replace(runs=runs, is_final=is_final)
