"""One solve."""

import chex

from jaxprox._src.engines.choice import with_compact_matrix
from jaxprox._src.entry.plan import Plan
from jaxprox._src.entry.solve import explain_failure, solve
from jaxprox._src.loop.solution import Solution
from jaxprox._src.methods.base import Method
from jaxprox._src.penalties.base import Penalty
from jaxprox._src.penalties.without_prox import has_prox
from jaxprox._src.problem.function import SmoothFunction
from jaxprox._src.problem.problem import Problem
from jaxprox._src.staging.compilation import split_like
from jaxprox._src.support import checks, platform
from jaxprox._src.support.naming import public
from jaxprox._src.support.node import replace
from jaxprox._src.support.progress import progress_bar
from jaxprox._src.support.transfer import from_host
from jaxprox._src.support.types import PyTree


@public
def minimize(
    loss: SmoothFunction | None,
    penalty: Penalty | None = None,
    x0: PyTree = None,
    *,
    args: tuple[object, ...] = (),
    dual0: PyTree = None,
    method: Method | None = None,
    tol: chex.Numeric | None = None,
    max_steps: int | None = None,
    stop: str = "residual",
    history: bool = False,
    diff: str = "implicit",
    progress: bool = False,
) -> Solution:
    """Minimises `loss(x, *args) + penalty(x)`. It works under `jit`, `vmap` and `grad`.

    Args:
        loss: A `Loss`, or any smooth JAX function that returns a scalar. A method or a callable
            object is solved with the state that it has now. None stands for no smooth part.
        penalty: A penalty, a constraint, or a sum of them.
        x0: The start: any pytree for a function, and zeros by default for a `Loss`, but for the
            intercept of a class without rows.
            An infeasible one is projected first. A complex one makes the unknown complex.
        args: Further arguments of a function.
        dual0: The `dual` of an earlier solution, which warm-starts a primal-dual method.
        method: By default `NewtonSR1` for a `Loss` with an L1, elastic net, group or ridge penalty,
            a box or none; `InteriorPoint` for other small problems that it takes; `PrimalDual` or
            `ThreeOperator` for a penalty without a prox; `FISTA` when unrolling; and otherwise
            `AdaptiveSR1`.
        tol: The tolerance of the stopping rule. The default gives an objective within 1e-6
            (relative) of the minimum in float64, and 1e-4 in float32.
        max_steps: The step limit, 100,000 by default.
        stop: `"residual"`, a measure of optimality that is free of units; `"step"`, the
            largest entry of the proposed step; or `"gap"`, the relative duality gap.
        history: Whether to record every step.
        diff: `"implicit"` differentiates the minimiser itself. `"unroll"` takes exactly
            `max_steps` steps and differentiates those.
        progress: Whether to show a progress bar.

    Warns:
        ConvergenceWarning: If the solve ends unconverged. Under `jit` or `vmap`, read the status.

    Example:
        >>> solution = jp.minimize(jp.LeastSquares([[1, 0], [0, 1]], [3, 0.5]), jp.L1(0.5))
        >>> print(solution.x.round(4), solution.converged)
        [2. 0.] True
    """
    with platform.beside(loss, penalty, x0, args, dual0):
        problem = Problem(loss, penalty, args)
        plan = Plan(problem, method, tol, max_steps, stop, history, diff)
        problem, start = with_compact_matrix(problem, plan.engine), problem.start_from(x0)
        dual = checks.as_numbers("dual0", dual0)
        if dual is not None and has_prox(problem.penalty):
            raise ValueError("dual0 must be None, since this penalty has a prox and so no dual")
        checks.finite("dual0", dual).enforce()
        host = plan.on_host(problem, start)
        with progress_bar(progress and plan.unrolled_steps is None, "step") as bar:
            if host:
                solution = host.solve(bar)
            else:
                solution = solve(problem.traced(start), plan, start, bar, dual)
                explain_failure(problem, solution)
        plan.warn_if_unconverged(solution)
        if host:
            return from_host(solution)
        return solution if start is None else replace(solution, x=split_like(solution.x, start))
