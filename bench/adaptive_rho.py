"""`AdaptiveSR1` against the best published `rho`, and against other rules for `rho`."""

from typing import Any

import jax.numpy as jnp
import numpy as np

import jaxprox as jp
from bench.data import cases, paper_cases
from bench.measure import begin, geometric_mean, header, row
from bench.paper import RHOS
from bench.steps import shown, steps_to_accuracy

PAPER_LIMIT, OTHER_LIMIT = 20_000, 2000


class Constant(jp.AdaptiveSR1):
    def _next_rho(self, rho: Any, secant: Any, t: Any) -> Any:
        return rho


class Cosine(jp.AdaptiveSR1):
    def _next_rho(self, rho: Any, secant: Any, t: Any) -> Any:
        s, y, _ = secant
        return jnp.nan_to_num(s @ y / jnp.sqrt((s @ s) * (y @ y)))


class BestConditioned(Cosine):
    def _next_rho(self, rho: Any, secant: Any, t: Any) -> Any:
        cosine = super()._next_rho(rho, secant, t)
        return 1 / (1 + jnp.sqrt(jnp.maximum(1 - cosine**2, 0)))


RULES = {
    "default": jp.AdaptiveSR1(),
    "constant 0.8": Constant(),
    "cosine of `s` and `y`": Cosine(),
    "best-conditioned metric": BestConditioned(),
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
