"""The entry point: checks the input, chooses a method, and runs the compiled solve."""

import functools
import warnings
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxprox._src import checks, driver, stopping
from jaxprox._src.methods.adaptive_sr1 import AdaptiveSR1
from jaxprox._src.methods.base import Method
from jaxprox._src.objective import Objective
from jaxprox._src.penalties.base import Penalty
from jaxprox._src.problem import Problem
from jaxprox._src.solution import ConvergenceWarning, Solution, Status
from jaxprox._src.trees import Layout, PyTree, cast


def minimize(
    loss: Callable[..., Any],
    penalty: Penalty | None = None,
    x0: PyTree = None,
    *,
    args: tuple[Any, ...] = (),
    method: Method | None = None,
    tol: Any = None,
    max_steps: int = 100_000,
    stop: str = "residual",
    history: bool = False,
) -> Solution:
    """Minimises `loss(x, *args) + penalty(x)`."""
    problem = Problem(loss, penalty, args)
    method = AdaptiveSR1() if method is None else method
    if not isinstance(method, Method):
        raise TypeError(f"method must be a method such as jaxprox.FISTA(), not {method!r}")
    if stop not in stopping.RULES:
        raise ValueError(f"stop must be one of {list(stopping.RULES)}, not {stop!r}")
    rule = stopping.RULES[stop](tol)
    max_steps = checks.as_count("max_steps", max_steps, least=0)
    method._check(problem)
    rule.check(problem)
    solution = _solve(
        problem,
        method,
        rule,
        problem._check_start(x0),
        np.int32(min(max_steps, 2**30)),
        history_length=max_steps if history else None,
    )
    if checks.is_concrete(solution.status):
        status = Status(int(jax.device_get(solution.status)))
        if status is not Status.CONVERGED:
            warnings.warn(f"{solution}: {status.message}", ConvergenceWarning, stacklevel=2)
    return solution


@functools.partial(jax.jit, static_argnames="history_length")
def _solve(problem, method, stop, x0, max_steps, history_length):
    x0 = problem._start(x0)
    layout = Layout(x0)
    start = layout.flatten(x0)
    method, stop = cast(method, layout.dtype), stop.in_dtype(layout.dtype)
    valid = problem._is_valid() & method._is_valid() & stop._is_valid() & jnp.isfinite(start).all()
    objective = Objective(problem, layout)
    solution = driver.solve(objective, method, stop, start, valid, max_steps, history_length)
    return solution._replace(x=layout.unflatten(solution.x))
