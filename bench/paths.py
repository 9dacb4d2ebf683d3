"""Paths of 100 values down to `lambda_max / 100`, with every objective within 1e-6."""

import functools
import warnings
from typing import Any

import celer
import jax
import numpy as np
from sklearn import linear_model

import jaxprox as jp
from bench.adelie_peer import say_if_absent, time_adelie
from bench.data import Case, cases, objective, paper_cases
from bench.measure import begin, first_and_warm, geometric_mean, header, loosest, ms, row

LONGEST_CALL = 10.0


class Reference:
    """A path certified by its duality gaps, to judge the others by."""

    def __init__(self, case: Case, count: int = 100) -> None:
        self.case = case
        exact = jp.path(case.loss(), jp.L1(1.0), num_lams=count, stop="gap", tol=1e-9)
        assert exact.converged.all()
        self.lams = np.asarray(exact.lams)
        self.optima = self.values(exact.x)

    def values(self, xs: Any) -> np.ndarray:
        value = functools.partial(objective, self.case.A, self.case.b, self.case.logistic)
        return np.array(list(map(value, self.lams, np.asarray(xs))))

    def error(self, xs: Any) -> float:
        return (self.values(xs) / self.optima - 1).max() if len(xs) == len(self.lams) else np.inf

    def time_ours(self) -> tuple[float, float]:
        def solve(tol: float) -> Any:
            return jp.path(self.case.loss(), jp.L1(1.0), num_lams=len(self.lams), tol=tol).x

        return first_and_warm(solve, self.error)

    def time_vmap(self) -> tuple[float, float]:
        """The same values as one batch, in an order that gives no help."""
        order = np.random.default_rng(0).permutation(len(self.lams))
        lams = self.lams[order]

        def solve(tol: float) -> jax.Array:
            loss = self.case.loss()
            return jax.vmap(lambda lam: jp.minimize(loss, jp.L1(lam), tol=tol).x)(lams)

        return first_and_warm(solve, lambda xs: self.error(np.asarray(xs)[np.argsort(order)]))


def time_lasso_peers(reference: Reference) -> list[float]:
    A, b, lams = np.asfortranarray(reference.case.dense), reference.case.b, reference.lams
    solvers = (
        lambda tol: celer.celer_path(A, b, "lasso", alphas=lams, tol=tol)[1].T,
        lambda tol: linear_model.lasso_path(A, b, alphas=lams, tol=tol, max_iter=10**5)[1].T,
    )
    with warnings.catch_warnings(action="ignore"):
        return [loosest(solver, reference.error, LONGEST_CALL)[1] for solver in solvers]


def main() -> None:
    begin("Paths: time in ms")
    say_if_absent()
    names = "`vmap`", "over `path`", "first call"
    header("logistic", "adelie", "jaxprox", "ratio", "first call", *names)
    ratios = []
    for case in paper_cases():
        reference = Reference(case)
        first, ours = reference.time_ours()
        problem = {"family": "logistic", "A": case.dense, "b": case.b, "lams": reference.lams}
        theirs = time_adelie(reference.error, np.inf, **problem)
        first_batch, batch = reference.time_vmap()
        ratios.append(theirs / ours)
        batch_cells = ms(batch), f"{batch / ours:.2f}", ms(first_batch)
        row(case, ms(theirs), ms(ours), f"{ratios[-1]:.2f}", ms(first), *batch_cells)
    row("geometric mean", "", "", f"{geometric_mean(ratios):.2f}", "", "", "", "")
    print("\nTarget: `vmap` takes at most 1.3 times as long as `path`.")
    header("lasso", "celer", "scikit-learn", "jaxprox", "ratio", "first call")
    for case in cases():
        if not case.logistic and case.name in ("leukemia", "gisette", "riboflavin"):
            reference = Reference(case)
            (first, ours), theirs = reference.time_ours(), time_lasso_peers(reference)
            row(case.name, *map(ms, theirs), ms(ours), f"{min(theirs) / ours:.2f}", ms(first))


if __name__ == "__main__":
    main()
