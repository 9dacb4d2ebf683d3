"""Solutions along a sequence of `lam`, each started from the last."""

import functools
from typing import NamedTuple

import chex
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from numpy.typing import ArrayLike

from jaxprox._src.engines import regression
from jaxprox._src.engines.choice import choose_engine, with_compact_matrix
from jaxprox._src.entry.lambda_max import null_model
from jaxprox._src.entry.plan import Plan
from jaxprox._src.entry.solve import explain_failure, make_job, solve, with_derivatives
from jaxprox._src.loop.solution import Solution, Status
from jaxprox._src.methods.base import Method
from jaxprox._src.methods.newton_sr1 import NewtonSR1
from jaxprox._src.penalties.base import Penalty
from jaxprox._src.problem.flat_term import duals_to_flat, duals_to_user
from jaxprox._src.problem.function import SmoothFunction
from jaxprox._src.problem.linear_objective import as_linear
from jaxprox._src.problem.problem import Problem
from jaxprox._src.staging.compilation import compiled
from jaxprox._src.staging.precision import no_wider_than
from jaxprox._src.support import checks, platform
from jaxprox._src.support.naming import public
from jaxprox._src.support.node import replace
from jaxprox._src.support.numerics import divide
from jaxprox._src.support.progress import Bar, progress_bar
from jaxprox._src.support.transfer import from_host
from jaxprox._src.support.trees import select
from jaxprox._src.support.types import HostOrDevice, PyTree


@public
class Path(Solution):
    """A `Solution` with a leading axis on every field, one entry for each of `lams`."""

    def __init__(self, solutions: Solution, lams: HostOrDevice) -> None:
        vars(self).update(vars(solutions))
        self.lams = lams


@public
def path(
    loss: SmoothFunction | None,
    penalty: Penalty,
    lams: ArrayLike | None = None,
    *,
    num_lams: int = 100,
    min_ratio: float = 0.01,
    x0: PyTree = None,
    args: tuple[object, ...] = (),
    method: Method | None = None,
    tol: chex.Numeric | None = None,
    max_steps: int | None = None,
    stop: str = "residual",
    progress: bool = False,
) -> Path:
    """Solves for each of `lams` in turn, with warm starts, in one call.

    Args:
        loss: As for `minimize`, like every argument not listed here.
        penalty: A penalty with a `lam`, which is replaced. In a sum, just one part may have one.
        lams: The values, solved in the order given; descending is fastest. By default they
            fall geometrically from `lambda_max`.
        num_lams: The number of default values.
        min_ratio: The last default value, over the first.

    Example:
        >>> fits = jp.path(jp.LeastSquares([[1.0]], [4.0]), jp.L1(1.0), num_lams=3, min_ratio=0.25)
        >>> print(fits.lams.round(3), fits.x[:, 0].round(3))
        [4. 2. 1.] [0. 2. 3.]
    """
    with platform.beside(loss, penalty, lams, x0, args):
        problem = Problem(loss, penalty, args)
        plan = Plan(problem, method, tol, max_steps, stop)
        problem = with_compact_matrix(problem, plan.engine)
        lams, null = choose_lams(problem, plan, lams, num_lams, min_ratio)
        start = null if x0 is None and null is not None else problem.start_from(x0)
        with progress_bar(progress, "lam", len(lams)) as bar:
            if host := plan.on_host(problem.with_lam(1.0), start, lams):
                result = from_host(Path(host.solve(bar), lams))
            else:
                values, working = jax.device_put((lams, no_wider_than((problem.loss, start), lams)))
                traced = problem.with_lam(1.0).traced(start)
                result = Path(follow(traced, plan, start, working, bar), values)
                explain_failure(problem, result)
        plan.warn_if_unconverged(result)
        return result


class Names(NamedTuple):
    """What a caller's arguments are called in messages."""

    value: str
    values: str
    length: str
    ratio: str
    without_default: str


LAM_NAMES = Names("lam", "lams", "num_lams", "min_ratio", "lams is required")


def choose_lams(
    problem: Problem,
    plan: Plan,
    lams: ArrayLike | None,
    num_lams: int,
    min_ratio: chex.Numeric,
    names: Names = LAM_NAMES,
) -> tuple[HostOrDevice, PyTree]:
    """The checked or the default values and, for the default, the solution at the first."""
    if problem.penalty.with_lam_replaced(1.0) is None:
        raise TypeError(
            f"penalty must have a lam to vary, and only one, but is {problem.penalty!r}"
        )
    if lams is not None:
        given = checks.as_floats(names.values, checks.as_array(names.values, lams))
        if given.ndim != 1 or not given.size:
            raise ValueError(
                f"{names.values} must be a nonempty vector, but has shape {given.shape}"
            )
        checks.nonnegative(names.values, given).enforce()
        return given, None
    min_ratio = checks.as_scalar(names.ratio, min_ratio)
    checks.fraction(names.ratio, min_ratio).enforce()
    powers = np.linspace(0, 1, checks.as_count(names.length, num_lams))
    null, largest = null_model(problem, "a path without lams", plan.method)
    message = f"{names.without_default}, since no {names.value} makes every coefficient zero"
    checks.Rule(message, largest, lambda lam: lam < np.inf).enforce()
    if isinstance(largest, np.ndarray) and isinstance(min_ratio, float):
        return largest * (min_ratio**powers).astype(largest.dtype), null
    return _geometric(largest, min_ratio, powers.astype(largest.dtype)), null


@compiled
def _geometric(first: HostOrDevice, ratio: chex.Numeric, powers: np.ndarray) -> Array:
    return jnp.asarray(ratio, first.dtype) ** powers.astype(first.dtype) * first


def _extrapolate(last: Array, before: Array, share: Array) -> Array:
    """Continues the line through two solutions, but leaves zeros and stops at zero."""
    ahead = last + share.astype(last.dtype) * (last - before)
    return jnp.where(ahead * last > 0, ahead, 0)


def _warm_start(problem: Problem, last: PyTree, before: PyTree, share: Array) -> PyTree:
    """A guess, if that suits the penalty and the loss is finite there; else the last solution."""
    # With a concave penalty, the line through a jump could lead to another local minimum.
    if not problem.is_sparse_regression or problem.penalty.concavity_bound() is not None:
        return last
    guess = jax.tree.map(lambda a, b: _extrapolate(a, b, share), last, before)
    if as_linear(problem.objective(like=guess)).formula.always_finite:
        return guess
    return select(jnp.isfinite(problem.require_sparse_regression("a guess")(guess)), guess, last)


@compiled
def follow(
    problem: Problem,
    plan: Plan,
    x0: PyTree,
    lams: Array,
    bar: Bar | None = None,
) -> Solution:
    """`path`, for checked input."""
    engine = choose_engine(problem, plan.method, shows_steps=bar is not None)
    if type(plan.method) is NewtonSR1:  # Only a whole path goes to the native engine.
        plan = replace(plan, method=NewtonSR1("jax"))
    if engine == "jax":
        return _follow_in_jax(problem, plan, x0, lams, bar)
    job = make_job(problem.with_lam(1.0), plan, x0)
    lams = jnp.asarray(lams, job.x0.dtype)
    stand_in = _flat_in_jax if engine == "auto" else None
    flat = regression.iterate(job, lams, None, stand_in, problem, plan, x0, lams)

    def finish(member: tuple[Array, Solution]) -> Solution:
        lam, solution = member
        return with_derivatives(
            job._replace(objective=problem.with_lam(lam).objective(x0)), solution
        )

    return lax.map(finish, (lams, flat))


def _flat_in_jax(problem: Problem, plan: Plan, x0: PyTree, lams: Array) -> Solution:
    solutions = _follow_in_jax(problem, plan, x0, lams, None)
    objective = problem.objective(like=x0)
    return replace(solutions, x=jax.vmap(functools.partial(objective.to_flat, "x"))(solutions.x))


def _follow_in_jax(
    problem: Problem, plan: Plan, x0: PyTree, lams: Array, bar: Bar | None
) -> Solution:
    objective = problem.objective(like=x0)
    x0 = objective.as_variable("x0", x0)
    lams = jnp.asarray(lams, objective.layout.dtype)
    changes = jnp.diff(lams, prepend=lams[0])
    shares = jnp.clip(divide(changes, jnp.roll(changes, 1)), 0, 1).at[:2].set(0)

    def advance(history: tuple[PyTree, ...], step: tuple[Array, ...]) -> tuple[PyTree, Solution]:
        (last, dual, before), (lam, share, number) = history, step
        start = _warm_start(problem, last, before, share)
        solution = solve(problem.with_lam(lam), plan, start, None, dual)
        if bar is not None:
            bar(number + 1, solution.residual)
        good = solution.status < int(Status.NONFINITE)
        good |= solution.status == int(Status.NO_MINIMUM)
        found = lax.stop_gradient((solution.x, solution.dual))
        return (*select(good, found, (last, dual)), last), solution

    steps: tuple[Array, ...] = lams, lax.stop_gradient(shares), jnp.arange(lams.size)
    layouts = objective.dual_layouts
    dual0 = duals_to_user(duals_to_flat(None, layouts), layouts)
    return lax.scan(advance, lax.stop_gradient((x0, dual0, x0)), steps)[1]
