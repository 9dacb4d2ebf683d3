"""Lasso paths of the Cox model, with Breslow's ties since all peers have those."""

import functools
import warnings
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
import skglm
import sksurv.datasets
from sksurv.linear_model import CoxnetSurvivalAnalysis
from sksurv.preprocessing import encode_categorical
from sksurv.util import Surv

import jaxprox as jp
from bench.adelie_peer import say_if_absent, time_adelie
from bench.measure import begin, header, in_turns, ms, row
from bench.rivalry import LONGEST_CALL, Contest, Table
from bench.workloads import correlated_columns

NUM_LAMS = 50


class Cohort(NamedTuple):
    A: np.ndarray
    time: np.ndarray
    event: np.ndarray

    def loss(self) -> jp.Cox:
        return jp.Cox(*self, ties="breslow")

    def objectives(self, lams: np.ndarray, xs: np.ndarray) -> np.ndarray:
        order, z = np.argsort(-self.time), self.A @ xs.T
        last_at_risk = np.searchsorted(-self.time[order], -self.time, side="right") - 1
        logs = np.logaddexp.accumulate(z[order], axis=0)[last_at_risk]
        return self.event @ (logs - z) / len(z) + lams * np.abs(xs).sum(axis=1)


def generated(rows: int, columns: int) -> Cohort:
    rng = np.random.default_rng(0)
    A = np.asfortranarray(correlated_columns(rng, rows, columns))
    signal = A[:, rng.choice(columns, 20, replace=False)] @ rng.normal(size=20)
    time, end = rng.exponential(np.exp(-signal / signal.std())), rng.exponential(2, rows)
    return Cohort(A, np.minimum(time, end), time < end)


def cohorts() -> Iterator[tuple[str, Cohort]]:
    for name in ("flchain", "breast_cancer"):
        X, y = getattr(sksurv.datasets, f"load_{name}")()
        A = encode_categorical(X.drop(columns=["chapter", "creatinine"], errors="ignore"))
        A = np.asfortranarray((A - A.mean()) / A.std(), float)
        event, time = (np.array(y[field]) for field in y.dtype.names)
        yield name, Cohort(A, time + 1, event)
    for shape in [(10_000, 200), (400, 4000)]:
        yield "generated", generated(*shape)


def compare(table: Table, name: str, cohort: Cohort) -> None:
    A, time, event = cohort
    min_ratio = 0.01 if len(A) > A.shape[1] else 0.1
    contest = Contest(cohort.loss, jp.L1(1.0), cohort.objectives, NUM_LAMS, min_ratio)

    def by_scikit_survival(tol: float) -> np.ndarray:
        model = CoxnetSurvivalAnalysis(alphas=contest.lams, l1_ratio=1.0, tol=tol**2)
        return model.fit(A, Surv.from_arrays(event, time)).coef_.T

    def by_skglm(tol: float) -> np.ndarray:
        solver = skglm.solvers.ProxNewton(tol=tol, fit_intercept=False, max_iter=100)
        y, datafit, xs = np.c_[time, event], skglm.datafits.Cox(), [np.zeros(A.shape[1])]
        datafit.initialize(A, y)
        for lam in contest.lams:
            penalty = skglm.penalties.L1(lam)
            xs.append(solver.solve(A, y, datafit, penalty, xs[-1].copy(), A @ xs[-1])[0])
        return np.array(xs[1:])

    problem = {"family": "cox", "A": A, "b": time, "event": event, "lams": contest.lams}
    adelie = time_adelie(contest.error, LONGEST_CALL, **problem)
    table.add(name, A, contest, [by_scikit_survival, by_skglm], adelie)


def growth() -> None:
    """Least squares on the same matrices shows what the caches alone do to the ratio."""

    def by_cox(cohort: Cohort) -> jp.Solution:
        return jp.minimize(jp.Cox(*cohort), jp.L1(0.01))

    def by_least_squares(cohort: Cohort) -> jp.Solution:
        return jp.minimize(jp.LeastSquares(cohort.A, np.log(cohort.time)), jp.L1(0.02))

    header("data", "ms", "ten times the rows", "ratio", "that of least squares")
    for rows, columns in [(2000, 50), (10_000, 50), (50_000, 50), (10_000, 200)]:
        pair = generated(rows, columns), generated(10 * rows, columns)
        calls = [functools.partial(fit, c) for fit in (by_cox, by_least_squares) for c in pair]
        assert all(call().converged for call in calls)
        small, large, plain, plain_large = in_turns(*calls, rounds=3)
        ratios = f"{large / small:.1f}", f"{plain_large / plain:.1f}"
        row(f"{rows:,} x {columns}", ms(small), ms(large), *ratios)
    print("\nTarget: a ratio of at most 12.")


def main() -> None:
    begin("Cox paths: time in ms")
    warnings.simplefilter("ignore")
    say_if_absent()
    with Table("scikit-survival", "skglm") as table:
        for name, cohort in cohorts():
            compare(table, name, cohort)
    growth()


if __name__ == "__main__":
    main()
