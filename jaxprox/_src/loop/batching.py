"""The rule by which a solve answers `vmap`: it takes the whole batch, a few lanes at a time.

A plain `vmap` would make every member take as many steps as the hardest, and would hold the
vectors of all of them at once.
"""

import functools

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxprox._src.loop import driver
from jaxprox._src.loop.batch import Batch
from jaxprox._src.loop.run import Job
from jaxprox._src.loop.solution import Solution
from jaxprox._src.staging.precision import working_precision
from jaxprox._src.staging.program import names_an_axis


def iterate(job: Job, history_length: int | None, report: driver.Report | None = None) -> Solution:
    """`driver.iterate` with that rule, for the user's whole objective, and with no derivative."""
    job = lax.stop_gradient(job)
    alone = functools.partial(driver.iterate, history_length=history_length, report=report)
    solve = jax.custom_batching.custom_vmap(alone)

    @solve.def_vmap
    def batched(size: int, varies: list[Job], jobs: Job) -> tuple[Solution, Solution]:
        return _all_batched(_iterate_batch(Batch(jobs, varies[0], size), history_length))

    # Members that may depend on each other, or share a progress bar, must stay in place.
    solution = alone(job) if report is not None or names_an_axis(job) else solve(job)
    return lax.stop_gradient(solution.raised_by(job.objective.constant))


def _iterate_batch(batch: Batch, history_length: int | None) -> Solution:
    """A further `vmap` adds to the members, so that folds by `lam` are one batch too."""

    @jax.custom_batching.custom_vmap
    def solve(jobs: Job) -> Solution:
        return _in_lanes(batch._replace(jobs=jobs), history_length)

    @solve.def_vmap
    def batched(size: int, varies: list[Job], jobs: Job) -> tuple[Solution, Solution]:
        outer = Batch(jobs, varies[0], size)
        merged = batch.within(outer)
        if merged is None:
            members = jnp.arange(size, dtype=jnp.int32)
            return _all_batched(lax.map(lambda i: solve(outer.members(i)), members))
        flat = _iterate_batch(merged, history_length)
        return _all_batched(jax.tree.map(lambda x: x.reshape(size, batch.size, *x.shape[1:]), flat))

    with working_precision(batch.jobs):
        return solve(batch.jobs)


def _in_lanes(batch: Batch, history_length: int | None) -> Solution:
    solve = functools.partial(driver.iterate, history_length=history_length)
    if batch.size == 0 or batch.is_spread:
        return batch.side_by_side(solve, batch.jobs, batch.size)
    lams = batch.lams_of_path() if history_length is None else None
    num_turns = -(-batch.size // batch.most_lanes(is_path=lams is not None))
    num_lanes = -(-batch.size // num_turns)

    def in_lockstep(batch: Batch, jobs: Job) -> Solution:
        return batch.side_by_side(
            lambda job: solve(batch.in_lockstep(job, num_lanes)), jobs, num_lanes
        )

    if num_lanes == 1:
        return lax.map(lambda i: solve(batch.members(i)), jnp.arange(batch.size))
    if num_turns == 1:
        return in_lockstep(batch, batch.jobs)
    # Spare lanes repeat the last member.
    places = jnp.minimum(jnp.arange(num_turns * num_lanes), batch.size - 1)
    if lams is None:
        turns = places.reshape(num_turns, -1)
        solutions = lax.map(lambda members: in_lockstep(batch, batch.members(members)), turns)
        return jax.tree.map(lambda x: lax.collapse(x, 0, 2)[: batch.size], solutions)

    def follow(starts: Array, members: Array) -> tuple[Array, Solution]:
        warm = batch._replace(varies=batch.varies._replace(x0=True))  # type: ignore[arg-type]
        found = in_lockstep(warm, batch.members(members)._replace(x0=starts))
        return jnp.where(found.converged[:, None], found.x, starts), found

    # Each lane follows its own stretch of the path, from the largest `lam` down.
    order, starts = jnp.argsort(-lams), lax.broadcast(batch.jobs.x0, (num_lanes,))
    solutions = lax.scan(follow, starts, order[places].reshape(num_lanes, -1).T)[1]
    ranks = jnp.argsort(order)
    return jax.tree.map(lambda x: x[ranks % num_turns, ranks // num_turns], solutions)


def _all_batched(solutions: Solution) -> tuple[Solution, Solution]:
    return solutions, jax.tree.map(lambda _: True, solutions)
