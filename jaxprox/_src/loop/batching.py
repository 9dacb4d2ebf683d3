"""How a batch of `NewtonSR1` solves runs where moving in lockstep would not pay.

Members of a batch share no working set, so in lockstep each would pay for every size of set and
for the longest inner solve of any. On the CPU they are far faster in turn.
"""

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxprox._src.loop import driver
from jaxprox._src.loop.run import Job
from jaxprox._src.loop.solution import Solution
from jaxprox._src.methods.projected_gradient import ProjectedGradient
from jaxprox._src.problem.linear_objective import as_linear
from jaxprox._src.support.precision import in_working_precision

_SMALL_MATRIX = 2**16  # Entries. Below this, a solve is mostly the launching of operations.
_GROUP_SIZE, _LEAST_GROUPS = 50, 2
_HEAD_START = 64

_traced_once = jax.jit(driver.iterate, static_argnums=1)


def _head_start(job: Job) -> Solution:
    """A few plain steps, which a group can share. They are all that an easy problem needs."""
    limit = jnp.minimum(job.max_steps, _HEAD_START)
    return driver.iterate(job._replace(method=ProjectedGradient(), max_steps=limit), None)


def iterate_with_vmap_rule(job: Job, history_length: int | None) -> Solution:
    """`driver.iterate`, with a rule of its own for `vmap`."""
    solve = jax.custom_batching.custom_vmap(lambda job: _traced_once(job, history_length))

    @solve.def_vmap
    @in_working_precision
    def batched(size: int, varies: list[Job], jobs: Job) -> tuple[Solution, Solution]:
        def member(index: Array) -> Job:
            return jax.tree.map(lambda x, is_batch: x[index] if is_batch else x, jobs, varies[0])

        def complete(number: Array, solutions: Solution) -> Solution:
            index = unfinished[number]
            solution = solve(member(index)._replace(x0=solutions.x[index]))
            return jax.tree.map(lambda leaf, new: leaf.at[index].set(new), solutions, solution)

        entries = sum(leaf.size for leaf in jax.tree.leaves(as_linear(jobs.objective).data.matrix))
        is_shared = not any(jax.tree.leaves(as_linear(varies[0].objective).data.matrix))
        is_many = size >= _LEAST_GROUPS * _GROUP_SIZE
        if is_shared and is_many and entries <= _SMALL_MATRIX and history_length is None:
            indices = jnp.arange(size + -size % _GROUP_SIZE) % size  # Whole groups only.
            heads = lax.map(lambda i: _head_start(member(i)), indices, batch_size=_GROUP_SIZE)
            heads = jax.tree.map(lambda leaf: leaf[:size], heads)
            unfinished = jnp.flatnonzero(~heads.converged, size=size)
            solutions = lax.fori_loop(0, jnp.sum(~heads.converged), complete, heads)
        else:
            solutions = lax.map(lambda i: solve(member(i)), jnp.arange(size))
        return solutions, jax.tree.map(lambda _: True, solutions)

    return solve(job)
