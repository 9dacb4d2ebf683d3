"""Steps to a known accuracy, so that no stopping rule colours a comparison of methods."""

from typing import Any

import jax
import jax.numpy as jnp

import jaxprox as jp
from bench.data import ACCURACY, Case

METHODS = {
    "AdaptiveSR1": jp.AdaptiveSR1(),
    "MemorylessSR1": jp.MemorylessSR1(),
    "MemorylessBFGS": jp.MemorylessBFGS(),
    "MemorylessBFGS, inexact": jp.MemorylessBFGS(exact=False),
    "ProximalLBFGS": jp.ProximalLBFGS(),
    "ProjectedGradient": jp.ProjectedGradient(),
    "FISTA": jp.FISTA(),
    "HeavyBall": jp.HeavyBall(),
    "ISTA": jp.ISTA(),
    "ADMM": jp.ADMM(),
}


@jax.jit
def _run(problem: jp.Problem, method: jp.Method, x0: Any, goal: Any, limit: Any) -> Any:
    return jax.lax.while_loop(
        lambda loop: (loop[0] < limit) & (loop[1].value > goal),
        lambda loop: (loop[0] + 1, method.step(problem, loop[1])),
        (0, method.init(problem, x0)),
    )


def steps_to_accuracy(case: Case, problem: jp.Problem, method: jp.Method, limit: int) -> float:
    """The steps from zero to within `ACCURACY` of the optimum, or infinity past `limit`."""
    goal = case.optimum * (1 + ACCURACY)
    count, state = _run(problem, method, jnp.zeros(case.A.shape[1]), goal, int(limit))
    return int(count) if case.error(state.x) <= ACCURACY else float("inf")


def shown(steps: float, limit: int) -> str:
    return str(steps) if steps <= limit else f"over {limit}"
