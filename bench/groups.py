"""Multitask lassos and paths of the group lasso, on least squares."""

import warnings
from collections.abc import Iterator

import numpy as np
import skglm
from sklearn.linear_model import MultiTaskLasso

import jaxprox as jp
from bench.adelie_peer import say_if_absent, time_adelie
from bench.data import cases
from bench.measure import begin
from bench.rivalry import LONGEST_CALL, Contest, Table
from bench.workloads import correlated_columns

NUM_TASKS, GROUP_SIZE, NUM_LAMS = 10, 5, 50


def standardised(A: np.ndarray) -> np.ndarray:
    A = A[:, A.std(axis=0) > 0]
    return np.asfortranarray((A - A.mean(axis=0)) / A.std(axis=0))


def problems() -> Iterator[tuple[str, np.ndarray, np.ndarray]]:
    """Data and targets. Those of real data are its own, and then its first columns."""
    for name in ("leukemia", "gisette"):
        case = next(case for case in cases() if case.name == name)
        both = standardised(np.c_[case.b, case.dense])
        yield name, np.asfortranarray(both[:, NUM_TASKS:]), both[:, :NUM_TASKS]
    rng = np.random.default_rng(0)
    for rows, columns in [(300, 5000), (5000, 500)]:
        A = standardised(correlated_columns(rng, rows, columns))
        used = np.isin(np.arange(columns) // GROUP_SIZE, rng.choice(columns // GROUP_SIZE, 8))
        signals = A[:, used] @ rng.normal(size=(used.sum(), NUM_TASKS))
        yield "generated", A, standardised(signals + signals.std() * rng.normal(size=signals.shape))


def multitask(table: Table, name: str, A: np.ndarray, B: np.ndarray) -> None:
    def objectives(lams: np.ndarray, xs: np.ndarray) -> np.ndarray:
        x = xs.reshape(A.shape[1], -1)
        return np.sum((A @ x - B) ** 2) / 2 / len(B) + lams * np.linalg.norm(x, axis=1).sum()

    rows = jp.GroupLasso(1.0, np.arange(A.shape[1])[:, None])
    contest = Contest(lambda: jp.LeastSquares(A, B), rows, objectives, 1, 0.2)
    options = {"alpha": contest.lams[0], "fit_intercept": False, "max_iter": 10_000}
    peers = [
        lambda tol, kind=kind: kind(**options, tol=tol).fit(A, B).coef_.T[None]
        for kind in (MultiTaskLasso, skglm.MultiTaskLasso)
    ]
    problem = {"family": "multitask", "A": A, "b": B, "lams": contest.lams}
    table.add(name, A, contest, peers, time_adelie(contest.error, LONGEST_CALL, **problem))


def group_path(table: Table, name: str, A: np.ndarray, b: np.ndarray) -> None:
    A = A[:, : A.shape[1] // GROUP_SIZE * GROUP_SIZE]
    groups = np.arange(A.shape[1]) // GROUP_SIZE

    def objectives(lams: np.ndarray, xs: np.ndarray) -> np.ndarray:
        norms = np.linalg.norm(xs.reshape(len(xs), -1, GROUP_SIZE), axis=2)
        return np.mean((xs @ A.T - b) ** 2, axis=1) / 2 + lams * norms.sum(axis=1)

    penalty = jp.GroupLasso(1.0, groups)
    contest = Contest(lambda: jp.LeastSquares(A, b), penalty, objectives, NUM_LAMS, 0.05)

    def by_skglm(tol: float) -> np.ndarray:
        model = skglm.GroupLasso(GROUP_SIZE, tol=tol, fit_intercept=False, warm_start=True)
        return np.array(
            [model.set_params(alpha=lam).fit(A, b).coef_.copy() for lam in contest.lams]
        )

    problem = {"family": "gaussian", "A": A, "b": b, "groups": groups, "lams": contest.lams}
    table.add(name, A, contest, [by_skglm], time_adelie(contest.error, LONGEST_CALL, **problem))


def main() -> None:
    begin("Multitask fits, and then paths of the group lasso: time in ms")
    warnings.simplefilter("ignore")
    say_if_absent()
    with Table("scikit-learn", "skglm") as table:
        for name, A, B in problems():
            multitask(table, name, A, B)
    with Table("skglm") as table:
        for name, A, B in problems():
            group_path(table, name, A, B[:, 0].copy())


if __name__ == "__main__":
    main()
