"""The rule by which a solve answers `vmap`: it takes the whole batch, and runs it in a pool."""

import functools

import jax
import jax.numpy as jnp
from jax import lax

from jaxprox._src.loop import driver, pool
from jaxprox._src.loop.batch import Batch
from jaxprox._src.loop.run import Job
from jaxprox._src.loop.solution import Solution
from jaxprox._src.staging.precision import in_working_precision
from jaxprox._src.staging.program import names_an_axis


def iterate(job: Job, history_length: int | None) -> Solution:
    """`driver.iterate`, with that rule."""
    alone = functools.partial(driver.iterate, history_length=history_length)
    # Members that may depend on each other must stay in place.
    if names_an_axis(job):
        return alone(job)
    solve = jax.custom_batching.custom_vmap(alone)

    @solve.def_vmap
    @in_working_precision
    def batched(size: int, varies: list[Job], jobs: Job) -> tuple[Solution, Solution]:
        return _all_batched(_iterate_batch(Batch(jobs, varies[0], size), history_length))

    return solve(job)


def _iterate_batch(batch: Batch, history_length: int | None) -> Solution:
    """A further `vmap` adds to the members, so that folds by `lam` are one batch too."""

    def run(jobs: Job) -> Solution:
        return pool.iterate(batch._replace(jobs=jobs), history_length)

    solve = jax.custom_batching.custom_vmap(run)

    @solve.def_vmap
    @in_working_precision
    def batched(size: int, varies: list[Job], jobs: Job) -> tuple[Solution, Solution]:
        outer = Batch(jobs, varies[0], size)
        merged = batch.within(outer)
        if merged is None:
            return _all_batched(lax.map(lambda i: solve(outer.members(i)), jnp.arange(size)))
        flat = _iterate_batch(merged, history_length)
        return _all_batched(jax.tree.map(lambda x: x.reshape(size, batch.size, *x.shape[1:]), flat))

    return solve(batch.jobs)


def _all_batched(solutions: Solution) -> tuple[Solution, Solution]:
    return solutions, jax.tree.map(lambda _: True, solutions)
