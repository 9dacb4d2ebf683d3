"""Solutions along a sequence of `lam`, each started from the last."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxprox._src import checks
from jaxprox._src.bounds import null_model
from jaxprox._src.compilation import compiled
from jaxprox._src.methods.base import Method
from jaxprox._src.minimize import Plan, solve, warn_if_unconverged
from jaxprox._src.numerics import divide
from jaxprox._src.penalties.base import Penalty
from jaxprox._src.problem import Problem
from jaxprox._src.progress import Bar, progress_bar
from jaxprox._src.solution import Solution, Status
from jaxprox._src.trees import Layout, PyTree, select


class Path(Solution):
    """A `Solution` with a leading axis on every field, one entry for each of `lams`."""

    def __init__(self, solutions: Solution, lams: Array) -> None:
        vars(self).update(vars(solutions))
        self.lams = lams


def path(
    loss: Callable[..., Any],
    penalty: Penalty,
    lams: Any = None,
    *,
    num_lams: int = 100,
    min_ratio: float = 0.01,
    x0: PyTree = None,
    args: tuple[Any, ...] = (),
    method: Method | None = None,
    tol: Any = None,
    max_steps: int | None = None,
    stop: str = "residual",
    progress: bool = False,
) -> Path:
    """Solves for each of `lams` in turn, with warm starts, in one compiled loop.

    Args:
        loss: As for `minimize`, like every argument not listed here.
        penalty: A penalty with a `lam`, which is replaced.
        lams: The values, solved in the order given; descending is fastest. By default they
            fall geometrically from `lambda_max`.
        num_lams: The number of default values.
        min_ratio: The last default value, over the first.

    Example:
        >>> fits = jp.path(jp.LeastSquares([[1.0]], [4.0]), jp.L1(1.0), num_lams=3, min_ratio=0.25)
        >>> print(fits.lams.round(3), fits.x[:, 0].round(3))
        [4. 2. 1.] [0. 2. 3.]
    """
    problem = Problem(loss, penalty, args)
    plan = Plan(problem, method, tol, max_steps, stop)
    lams, null = choose_lams(problem, lams, num_lams, min_ratio)
    start = null if x0 is None and null is not None else problem._check_start(x0)
    with progress_bar(progress, "lam", len(lams)) as bar:
        result = Path(follow(problem, plan, start, lams, bar), jax.device_put(lams))
    warn_if_unconverged(result, plan)
    return result


def choose_lams(problem: Problem, lams: Any, num_lams: int, min_ratio: Any) -> tuple[Any, PyTree]:
    """The checked or the default values and, for the default, the solution at the first."""
    loss: Any = problem.loss
    if not isinstance(vars(problem.penalty).get("lam"), (float, np.ndarray, Array)):
        raise TypeError(f"penalty must have a lam to vary, but is {problem.penalty!r}")
    if lams is not None:
        lams = checks.as_floats("lams", checks.as_array("lams", lams))
        if lams.ndim != 1 or not lams.size:
            raise ValueError(f"lams must be a nonempty vector, but has shape {lams.shape}")
        checks.nonnegative("lams", lams).enforce()
        return lams, None
    min_ratio = checks.as_scalar("min_ratio", min_ratio)
    checks.fraction("min_ratio", min_ratio).enforce()
    powers = np.linspace(0, 1, checks.as_count("num_lams", num_lams))
    null, largest = null_model(loss, problem.penalty, "a path without lams")
    message = "lams is required, since no lam makes every coefficient zero"
    checks.Rule(message, largest, lambda lam: lam < np.inf).enforce()
    return _geometric(largest, min_ratio, powers), null


@compiled
def _geometric(first: Array, ratio: Any, powers: Any) -> Array:
    return first * jnp.asarray(ratio, first.dtype) ** powers.astype(first.dtype)


def _extrapolate(last: Array, before: Array, share: Array) -> Array:
    """Continues the line through two solutions, but leaves zeros and stops at zero."""
    ahead = last + share.astype(last.dtype) * (last - before)
    return jnp.where(ahead * last > 0, ahead, 0)


@compiled
def follow(
    problem: Problem,
    plan: Plan,
    x0: PyTree,
    lams: Array,
    bar: Bar | None = None,
) -> Solution:
    """`path`, for checked input."""
    x0 = problem._start(x0)
    lams = lams.astype(Layout(x0).dtype)
    changes = jnp.diff(lams, prepend=lams[0])
    shares = jnp.clip(divide(changes, jnp.roll(changes, 1)), 0, 1).at[:2].set(0)

    def advance(history: tuple[PyTree, PyTree], step: tuple[Array, ...]) -> tuple[Any, Solution]:
        (last, before), (lam, share, number) = history, step
        guess = jax.tree.map(lambda a, b: _extrapolate(a, b, share), last, before)
        # Only a built-in loss is sure to be defined at the guess.
        start = guess if problem._is_sparse_model else last
        solution = solve(problem._replace(penalty=problem.penalty._replace(lam=lam)), plan, start)
        if bar is not None:
            bar(number + 1, solution.residual)
        good = solution.status < int(Status.NONFINITE)
        return (select(good, lax.stop_gradient(solution.x), last), last), solution

    steps = lams, lax.stop_gradient(shares), jnp.arange(lams.size)
    return lax.scan(advance, lax.stop_gradient((x0, x0)), steps)[1]
