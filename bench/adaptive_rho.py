"""`AdaptiveSR1` against the best published `rho`, and against other rules for `rho`."""

from collections.abc import Callable

import jax.numpy as jnp
import numpy as np
from jax import Array

import jaxprox as jp
from bench.data import cases, paper_cases
from bench.measure import begin, geometric_mean, header, row
from bench.paper import RHOS
from bench.steps import shown, steps_to_accuracy
from jaxprox._src.problem.objective import Objective
from jaxprox._src.steps.secant import Secant
from jaxprox._src.steps.sr1_step import SR1Memory, bounded, sr1_step
from jaxprox._src.steps.state import State

PAPER_LIMIT, OTHER_LIMIT = 20_000, 2000


class WithRule(jp.AdaptiveSR1):
    """The rule maps `rho`, the new secant and the line search's `t` to the next `rho`."""

    def __init__(self, next_rho: Callable[[Array, Secant, Array], Array]) -> None:
        self.next_rho = next_rho
        super().__init__()

    def advance(self, objective: Objective, state: State[SR1Memory]) -> State[SR1Memory]:
        new = sr1_step(objective, state)
        rho = self.next_rho(state.memory.rho, new.memory.secant, new.step_size)
        return new.with_memory(new.memory._replace(rho=bounded(rho)))


def constant(rho: Array, secant: Secant, t: Array) -> Array:
    return rho


def cosine(rho: Array, secant: Secant, t: Array) -> Array:
    s, y, _ = secant
    return jnp.nan_to_num(s @ y / jnp.sqrt((s @ s) * (y @ y)))


def best_conditioned(rho: Array, secant: Secant, t: Array) -> Array:
    return 1 / (1 + jnp.sqrt(jnp.maximum(1 - cosine(rho, secant, t) ** 2, 0)))


RULES = {
    "default": jp.AdaptiveSR1(),
    "constant 0.8": WithRule(constant),
    "cosine of `s` and `y`": WithRule(cosine),
    "best-conditioned metric": WithRule(best_conditioned),
    "`AdaptiveSR1(0.8)`": jp.AdaptiveSR1(0.8),
}


def main() -> None:
    begin("Choosing rho: steps to 1e-6")
    header("data", "best published `rho`", *RULES)
    ratios = []
    for case in paper_cases() + [case for case in cases() if case not in paper_cases()]:
        problem = jp.Problem(case.loss(), jp.L1(case.lam))
        limit = PAPER_LIMIT if case in paper_cases() else OTHER_LIMIT
        best = np.inf
        for rho in RHOS[::-1]:
            method = jp.MemorylessSR1(rho)
            best = min(best, steps_to_accuracy(case, problem, method, min(best, limit)))
        tried = RULES if case in paper_cases() else ["default"]
        counts = [steps_to_accuracy(case, problem, RULES[name], limit) for name in tried]
        row(
            case,
            *(shown(count, limit) for count in (best, *counts)),
            *[""] * (len(RULES) - len(tried)),
        )
        if case in paper_cases():
            ratios.append(np.array(counts) / best)
    means = (f"{geometric_mean(column):.2f}" for column in np.transpose(ratios))
    row("first three, over the best published", 1, *means)


if __name__ == "__main__":
    main()
