"""The entry point: checks the input, chooses a method, and attaches derivatives."""

import warnings
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from jaxprox._src import batching, checks, driver, platform, stopping
from jaxprox._src.compilation import compiled
from jaxprox._src.derivatives import closure, implicit
from jaxprox._src.losses.base import from_shifted, to_shifted
from jaxprox._src.methods.adaptive_sr1 import AdaptiveSR1
from jaxprox._src.methods.base import Method
from jaxprox._src.methods.fista import FISTA
from jaxprox._src.methods.newton_sr1 import NewtonSR1
from jaxprox._src.node import Node
from jaxprox._src.objective import Objective
from jaxprox._src.penalties.base import Penalty
from jaxprox._src.problem import Problem
from jaxprox._src.progress import Bar, progress_bar
from jaxprox._src.solution import ConvergenceWarning, Solution, Status
from jaxprox._src.trees import Layout, PyTree, cast

_DEFAULT_STEPS = 100_000


def minimize(
    loss: Callable[..., Any],
    penalty: Penalty | None = None,
    x0: PyTree = None,
    *,
    args: tuple[Any, ...] = (),
    method: Method | None = None,
    tol: Any = None,
    max_steps: int | None = None,
    stop: str = "residual",
    history: bool = False,
    diff: str = "implicit",
    progress: bool = False,
) -> Solution:
    """Minimises `loss(x, *args) + penalty(x)`. It works under `jit`, `vmap` and `grad`.

    Args:
        loss: A built-in loss, or any smooth JAX function that returns a scalar.
        penalty: A penalty or a constraint.
        x0: The start: any pytree for a function, and zeros by default for a built-in loss.
            An infeasible one is projected first.
        args: Further arguments of a function.
        method: By default `NewtonSR1` for a built-in loss with an L1, elastic net or group
            penalty, `FISTA` when unrolling, and otherwise `AdaptiveSR1`.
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
    problem = Problem(loss, penalty, args)
    plan = Plan(problem, method, tol, max_steps, stop, history, diff)
    with progress_bar(progress and not plan.unroll, "step") as bar:
        solution = solve(problem, plan, problem._check_start(x0), bar)
    warn_if_unconverged(solution, plan)
    return solution


class Plan(Node):
    """The checked options of a solve."""

    def __init__(
        self,
        problem: Problem,
        method: Method | None,
        tol: Any,
        max_steps: int | None,
        stop: str,
        history: bool = False,
        diff: str = "implicit",
    ) -> None:
        if diff not in ("implicit", "unroll"):
            raise ValueError(f"diff must be 'implicit' or 'unroll', not {diff!r}")
        self.unroll = diff == "unroll"
        self.method = _default_method(problem, self.unroll) if method is None else method
        if not isinstance(self.method, Method):
            raise TypeError(f"method must be a method such as jaxprox.FISTA(), not {method!r}")
        if stop not in stopping.RULES:
            raise ValueError(f"stop must be one of {list(stopping.RULES)}, not {stop!r}")
        self.stop = stopping.RULES[stop](tol)
        self.method._check(problem)
        self.stop.check(problem)
        if self.unroll and max_steps is None:
            raise ValueError("max_steps is required with diff='unroll', which takes them all")
        if self.unroll and not self.method._unrolls:
            raise ValueError(
                f"diff='unroll' cannot pass through the inner iteration of the method "
                f"{self.method!r}; use diff='implicit' or another method"
            )
        steps = _DEFAULT_STEPS if max_steps is None else checks.as_count("max_steps", max_steps, 0)
        self.history = bool(history)
        # The limit is a leaf, so that changing it compiles nothing, unless it sets a shape.
        self.limit: Any = np.asarray(min(steps, 2**30), np.int32)
        self.length: Any = steps if self.history or self.unroll else None


def _default_method(problem: Problem, unroll: bool) -> Method:
    if unroll:
        return FISTA()
    return NewtonSR1() if problem._is_sparse_model else AdaptiveSR1()


@compiled
def solve(problem: Problem, plan: Plan, x0: PyTree, bar: Bar | None = None) -> Solution:
    """`minimize`, for checked input."""
    x0 = to_shifted(problem._start(x0), problem.loss._offsets)
    layout = Layout(x0)
    start = layout.flatten(x0)
    method, stop = cast(plan.method, layout.dtype), plan.stop.in_dtype(layout.dtype)
    valid = problem._is_valid() & method._is_valid() & stop._is_valid() & jnp.isfinite(start).all()
    objective = Objective(closure.open_closures(problem, x0), layout)
    if plan.unroll:
        solution = driver.unroll(objective, method, stop, start, valid, plan.length)
    else:
        job = lax.stop_gradient(batching.Job(objective, method, stop, start, valid, plan.limit))
        if isinstance(method, NewtonSR1) and platform.batches_in_turn() and bar is None:
            solution = batching.solve_in_turn(job, plan.length)
        else:
            solution = driver.solve(*job, plan.length, bar)
        solution = lax.stop_gradient(solution)
        near = (solution.status < int(Status.NONFINITE)) & stop.is_near(solution.residual)
        trusted = solution.converged | near
        x, value = implicit.differentiable(objective, solution.x, solution.value, trusted)
        solution = solution._replace(x=x, value=value)
    history = solution.history if plan.history else None
    x = from_shifted(layout.unflatten(solution.x), problem.loss._offsets)
    return solution._replace(x=x, history=history)


def warn_if_unconverged(solution: Solution, plan: Plan) -> None:
    """Warns the caller's caller, if the status can be read now."""
    if not checks.is_concrete(solution.status):
        return
    with jax.transfer_guard_device_to_host("allow"):  # Quicker than `jax.device_get`.
        worst = Status(int(np.asarray(solution.status).max()))
    # An unrolled solve is meant to stop early.
    if worst >= (Status.NONFINITE if plan.unroll else Status.MAX_STEPS):
        warnings.warn(f"{solution}: {worst.message}", ConvergenceWarning, stacklevel=3)
