"""Every method, and jaxopt, on the logistic loss written as a plain function of dense data."""

import bisect
import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import jaxopt
import numpy as np

import jaxprox as jp
from bench.data import ACCURACY, Case, paper_cases
from bench.measure import begin, geometric_mean, header, in_turns, ms, once, row
from bench.steps import METHODS, steps_to_accuracy

LIMIT = 3000


def logistic(x: Any, A: Any, b: Any) -> Any:
    return jnp.mean(jnp.logaddexp(0, -b * (A @ x)))


def time_method(case: Case, args: Any, method: jp.Method) -> tuple[float, float]:
    problem = jp.Problem(logistic, jp.L1(case.lam), args)
    steps_to_accuracy(case, problem, method, 0)
    # A step of ADMM is an inner solve.
    limit = LIMIT // 50 if isinstance(method, jp.ADMM) else LIMIT
    seconds, steps = once(lambda: steps_to_accuracy(case, problem, method, limit))
    return (seconds if np.isfinite(steps) else np.inf), steps


def default(case: Case, args: Any) -> tuple[float, Callable[[], Any], int]:
    """`minimize`, stopped like jaxopt at the first step that is accurate enough."""
    x0 = np.zeros(case.A.shape[1])
    solve = functools.partial(jp.minimize, logistic, jp.L1(case.lam), x0, args=args)
    steps = bisect.bisect_left(
        range(LIMIT), True, key=lambda limit: case.error(solve(max_steps=limit).x) <= ACCURACY
    )
    jax.clear_caches()
    first, solution = once(lambda: solve(max_steps=steps))
    assert case.error(solution.x) <= ACCURACY
    return first, functools.partial(solve, max_steps=steps), steps


def peer(case: Case, args: Any) -> tuple[float, Callable[[], Any], int]:
    """Stopped at the first step that is accurate enough, which no tolerance could better."""
    solver = functools.partial(jaxopt.ProximalGradient, logistic, jaxopt.prox.prox_lasso, tol=0)
    x = x0 = jnp.zeros(case.A.shape[1])
    update, state = jax.jit(solver().update), solver().init_state(x0, case.lam, *args)
    while case.error(x) > ACCURACY:
        x, state = update(x, state, case.lam, *args)
    run = jax.jit(solver(maxiter=int(state.iter_num)).run)
    call = functools.partial(run, x0, case.lam, *args)
    return once(call)[0], call, int(state.iter_num)


def main() -> None:
    begin("A plain function: time to 1e-6")
    sets = [(case, (jnp.asarray(case.dense), jnp.asarray(case.b))) for case in paper_cases()]
    header("data", "`minimize` (ms)", "first call (ms)", "jaxopt (ms)", "first call (ms)", "ratio")
    ratios = []
    for case, args in sets:
        first, our_call, own_steps = default(case, args)
        their_first, their_call, steps = peer(case, args)
        ours, theirs = in_turns(our_call, their_call, rounds=3, budget=1.0)
        ratios.append(theirs / ours)
        cells = (
            f"{ms(ours)} ({own_steps} steps)",
            ms(first),
            f"{ms(theirs)} ({steps} steps)",
            ms(their_first),
        )
        row(case, *cells, f"{ratios[-1]:.2f}")
    row("geometric mean", "", "", "", "", f"{geometric_mean(ratios):.1f}")

    header("method", *(f"{case}: ms (steps)" for case, _ in sets), "geometric mean (ms)")
    for name, method in METHODS.items():
        results = [time_method(case, args, method) for case, args in sets]
        cells = [
            f"{ms(seconds)} ({steps})" if steps <= LIMIT else "-" for seconds, steps in results
        ]
        row(name, *cells, ms(geometric_mean(seconds for seconds, _ in results)))


if __name__ == "__main__":
    main()
