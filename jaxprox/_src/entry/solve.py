"""The compiled solve that every entry point calls: in, through the loop, and out."""

import functools

import jax.numpy as jnp
from jax import lax

from jaxprox._src.derivatives.implicit import differentiable
from jaxprox._src.entry.plan import Plan
from jaxprox._src.loop import batching, driver
from jaxprox._src.loop.run import Job
from jaxprox._src.loop.solution import Solution, Status
from jaxprox._src.native import primitive as native
from jaxprox._src.native.request import lam_of
from jaxprox._src.problem.objective import to_user
from jaxprox._src.problem.problem import Problem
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
    job, length = make_job(problem, plan, x0), plan.history_length
    if plan.unrolled_steps is not None:
        solution = driver.unroll(with_tested_derivatives(job), plan.unrolled_steps)
        return _for_user(
            job, replace(solution, history=None if length is None else solution.history)
        )
    if not plan.is_native_when_traced(bar is not None):
        return with_derivatives(job, _iterate(job, length, bar))
    stand_in = functools.partial(_iterate, history_length=length) if plan.engine == "auto" else None
    return with_derivatives(
        job, native.iterate(job, lam_of(problem.penalty), length, stand_in, job)
    )


def make_job(problem: Problem, plan: Plan, x0: PyTree) -> Job:
    objective = problem.objective(like=x0)
    start = objective.to_flat("x0", x0)
    method, stop = cast(plan.method, start.dtype), plan.stop.in_dtype(start.dtype)
    valid = is_valid(problem, method, stop) & jnp.isfinite(start).all()
    return Job(
        objective.open_closures(start).prepared(),
        method,
        stop,
        start,
        valid,
        jnp.asarray(plan.max_steps),
    )


def _iterate(job: Job, history_length: int | None, bar: Bar | None = None) -> Solution:
    """Runs the loop, which no derivative passes through."""
    job = lax.stop_gradient(job)
    if bar is not None:
        return lax.stop_gradient(driver.iterate(job, history_length, bar))
    return lax.stop_gradient(batching.iterate(job, history_length))


def with_derivatives(job: Job, solution: Solution) -> Solution:
    """Attaches the implicit derivatives to a flat solution, and gives it the user's form."""
    near = (solution.status < int(Status.NONFINITE)) & job.stop.is_near(solution.residual)
    x, value = differentiable(job.objective, solution.x, solution.value, solution.converged | near)
    return _for_user(job, replace(solution, x=x, value=value))


def _for_user(job: Job, solution: Solution) -> Solution:
    x = to_user(solution.x, job.objective.layout, job.objective.shift)
    return replace(solution, x=x).raised_by(job.objective.constant)
