"""The compiled solve that every entry point calls: in, through the loop, and out."""

import functools

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from jaxprox._src.derivatives import active_set, implicit, saddle_point
from jaxprox._src.derivatives.active_system import Ending
from jaxprox._src.derivatives.failures import isolating_failure
from jaxprox._src.derivatives.refinement import nan_unless
from jaxprox._src.engines import denoising, regression
from jaxprox._src.engines.choice import choose_engine, is_for_interior_points
from jaxprox._src.engines.request import lam_of
from jaxprox._src.entry.plan import Plan
from jaxprox._src.loop import unrolled
from jaxprox._src.loop.barrier_referee import BarrierReferee
from jaxprox._src.loop.batching import iterate
from jaxprox._src.loop.residual_referee import ResidualReferee
from jaxprox._src.loop.run import Job, Referee
from jaxprox._src.loop.solution import Solution, Status
from jaxprox._src.loop.value_referee import ValueReferee
from jaxprox._src.methods.base import Method
from jaxprox._src.methods.interior_point import InteriorPoint
from jaxprox._src.methods.primal_dual import PrimalDual
from jaxprox._src.penalties.without_prox import has_prox
from jaxprox._src.problem.flat_term import duals_to_flat, duals_to_user
from jaxprox._src.problem.objective import Objective, to_user
from jaxprox._src.problem.problem import Problem
from jaxprox._src.staging.compilation import compiled
from jaxprox._src.staging.traced import with_tested_derivatives
from jaxprox._src.support.checks import is_concrete, is_valid, on_host
from jaxprox._src.support.complex_numbers import holds_complex
from jaxprox._src.support.node import replace
from jaxprox._src.support.progress import Bar
from jaxprox._src.support.trees import cast
from jaxprox._src.support.types import PyTree


@compiled
def solve(
    problem: Problem, plan: Plan, x0: PyTree, bar: Bar | None = None, dual0: PyTree = None
) -> Solution:
    """`minimize`, for checked input."""
    job, length = make_job(problem, plan, x0, dual0), plan.history_length
    shows_steps = bar is not None or plan.unrolled_steps is not None
    engine = choose_engine(problem, job.method, job, shows_steps)
    if plan.unrolled_steps is not None:
        return _unrolled(job, plan.unrolled_steps, keeps_history=length is not None)
    in_jax = functools.partial(iterate, history_length=length)
    if engine == "jax":
        found = iterate(job, length, bar)
    elif isinstance(job.method, PrimalDual):
        found = denoising.iterate(problem, job, length, in_jax)
    else:
        stand_in = in_jax if engine == "auto" else None
        found = regression.iterate(job, lam_of(problem.penalty), length, stand_in, job)
    return with_derivatives(job, found)


def explain_failure(problem: Problem, solution: Solution) -> None:
    """Raises the error for a rule that only a point can test, such as an operator's linearity.

    Inside compiled code such a rule can only spoil the solve, and outside it says why.
    """
    may_have_one = not has_prox(problem.penalty) or holds_complex(solution.x)
    if not (may_have_one and is_concrete(solution.status) and solution.status.size):
        return
    if np.isin(on_host(solution.status), (Status.INVALID, Status.NONFINITE)).all():
        one_member = (0,) * solution.status.ndim
        problem.penalty_at(jax.tree.map(lambda leaf: jnp.zeros_like(leaf[one_member]), solution.x))


def make_job(problem: Problem, plan: Plan, x0: PyTree, dual0: PyTree = None) -> Job:
    objective = problem.objective(like=x0)
    start = objective.to_flat("x0", x0)
    method, stop = cast(plan.method, start.dtype), plan.stop.in_dtype(start.dtype)
    duals = duals_to_flat(dual0, objective.dual_layouts)
    valid = is_valid(problem, method, stop) & jnp.isfinite(start).all()
    objective = objective.prepared()
    for term, y in zip(objective.terms, duals, strict=True):
        valid &= lax.stop_gradient(term).is_valid() & jnp.isfinite(y).all()
    if plan.is_provisional and is_for_interior_points(problem, objective, method):
        method = InteriorPoint()
    objective, steps = method.prepared(objective), jnp.asarray(plan.max_steps)
    return Job(objective, method, stop, _referee_for(method), start, duals, valid, steps)


def _referee_for(method: Method) -> Referee:
    if isinstance(method, InteriorPoint):
        return BarrierReferee()
    return ResidualReferee() if isinstance(method, PrimalDual) else ValueReferee()


def with_derivatives(job: Job, solution: Solution) -> Solution:
    """Attaches the implicit derivatives to a flat solution, and gives it the user's form."""
    near = (solution.status < int(Status.NONFINITE)) & job.stop.is_near(solution.residual)
    found = _for_user(job.objective, solution)
    return isolating_failure(solution.converged | near, found, _implicit, job.objective, solution)


def _implicit(objective: Objective, solution: Solution) -> Solution:
    x, value = solution.x, solution.value
    if isinstance(solution.dual, Ending):
        x, dual, value = active_set.differentiable(objective, solution.dual, value)
        solution = replace(solution, dual=dual)
    elif objective.terms:
        x, dual, value = saddle_point.differentiable(
            objective, x, solution.dual, value, solution.num_steps
        )
        solution = replace(solution, dual=dual)
    else:
        x, value = implicit.differentiable(objective, x, value)
    if (constant := objective.constant) is not None:  # The value has it, but not its derivative.
        value += constant - lax.stop_gradient(constant)
    return _for_user(objective, replace(solution, x=x, value=value))


def _unrolled(job: Job, num_steps: int, keeps_history: bool) -> Solution:
    @jax.jit  # The two calls share a trace.
    def unroll(job: Job) -> Solution:
        solution = unrolled.unroll(with_tested_derivatives(job), num_steps)
        history = solution.history if keeps_history else None
        solution = replace(solution, history=history).raised_by(job.objective.constant)
        return _for_user(job.objective, solution)

    found = unroll(lax.stop_gradient(job))
    is_sound = (found.status != int(Status.NONFINITE)) & job.valid
    return isolating_failure(is_sound, found, unroll, job)


def _for_user(objective: Objective, solution: Solution) -> Solution:
    has_answer, duals = solution.status != int(Status.INVALID), solution.dual
    if isinstance(duals, Ending):
        duals = duals.duals(objective)
    x, duals, value = nan_unless(has_answer, (solution.x, duals, solution.value))
    x = to_user(x, objective.layout, objective.shift)
    rest = solution.status, solution.num_steps, solution.residual, solution.history
    solution = Solution(x, value, *rest)
    if objective.dual_layouts:
        solution = replace(solution, dual=duals_to_user(duals or (), objective.dual_layouts))
    return solution
