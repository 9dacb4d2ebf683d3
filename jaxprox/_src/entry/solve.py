"""The compiled solve that every entry point calls: in, through the loop, and out."""

import jax.numpy as jnp
from jax import lax

from jaxprox._src.derivatives.implicit import differentiable
from jaxprox._src.entry.plan import Plan
from jaxprox._src.loop import batching, driver
from jaxprox._src.loop.run import Job
from jaxprox._src.loop.solution import Solution, Status
from jaxprox._src.problem.objective import to_user
from jaxprox._src.problem.problem import Problem
from jaxprox._src.support import platform
from jaxprox._src.support.checks import is_valid
from jaxprox._src.support.compilation import compiled
from jaxprox._src.support.node import replace
from jaxprox._src.support.progress import Bar
from jaxprox._src.support.traced import with_tested_derivatives
from jaxprox._src.support.trees import cast
from jaxprox._src.support.types import PyTree


@compiled
def solve(problem: Problem, plan: Plan, x0: PyTree, bar: Bar | None = None) -> Solution:
    """`minimize`, for checked input."""
    job = _job(problem, plan, x0)
    if plan.unrolled_steps is None:
        solution = _with_implicit_derivatives(job, _iterate(job, plan.history_length, bar))
    else:
        solution = driver.unroll(with_tested_derivatives(job), plan.unrolled_steps)
    x = to_user(solution.x, job.objective.layout, job.objective.shift)
    return replace(solution, x=x, history=None if plan.history_length is None else solution.history)


def _job(problem: Problem, plan: Plan, x0: PyTree) -> Job:
    objective = problem.objective(like=x0)
    start = objective.to_flat("x0", x0)
    method, stop = cast(plan.method, start.dtype), plan.stop.in_dtype(start.dtype)
    valid = is_valid(problem, method, stop) & jnp.isfinite(start).all()
    return Job(
        objective.open_closures(start), method, stop, start, valid, jnp.asarray(plan.max_steps)
    )


def _iterate(job: Job, history_length: int | None, bar: Bar | None) -> Solution:
    """Runs the loop, which no derivative passes through."""
    job = lax.stop_gradient(job)
    if job.method.prefers_batch_in_turn and platform.batches_in_turn() and bar is None:
        # Outside `vmap`, this is `driver.iterate` too.
        return lax.stop_gradient(batching.iterate_with_vmap_rule(job, history_length))
    return lax.stop_gradient(driver.iterate(job, history_length, bar))


def _with_implicit_derivatives(job: Job, solution: Solution) -> Solution:
    near = (solution.status < int(Status.NONFINITE)) & job.stop.is_near(solution.residual)
    x, value = differentiable(job.objective, solution.x, solution.value, solution.converged | near)
    return replace(solution, x=x, value=value)
