"""Poisson, Gamma and Tweedie lassos with an offset and an intercept, beside glum."""

import functools
import warnings
from collections.abc import Iterator
from typing import NamedTuple

import glum
import numpy as np
import scipy.sparse
import statsmodels.api as sm
from threadpoolctl import threadpool_limits

import jaxprox as jp
from bench.measure import (
    begin,
    best_time,
    geometric_mean,
    header,
    in_turns,
    ms,
    once,
    row,
    sufficient,
)
from bench.workloads import correlated_columns

Matrix = np.ndarray | scipy.sparse.csc_array
Model = tuple[np.ndarray, float]

POWERS = {"Poisson": 1.0, "Gamma": 2.0, "Tweedie": 1.5}
SHARE_OF_LAMBDA_MAX = 0.02


class Fit(NamedTuple):
    family: str
    A: Matrix
    b: np.ndarray
    offset: np.ndarray

    def loss(self) -> jp.Loss:
        return getattr(jp, self.family)(self.A, self.b, offset=self.offset, intercept=True)

    def objective(self, lam: float, model: Model) -> float:
        coef, b = np.asarray(model[0]), self.b
        z = self.A @ coef + float(model[1]) + self.offset
        rows = {
            "Poisson": lambda: np.exp(z) - b * z,
            "Gamma": lambda: b * np.exp(-z) + z,
            "Tweedie": lambda: 2 * (np.exp(z / 2) + b * np.exp(-z / 2)),
        }[self.family]()
        return rows.mean() + lam * np.abs(coef).sum()


def _claims(family: str, A: Matrix, rng: np.random.Generator) -> Fit:
    """A fifth of the columns matter. Counts and amounts follow the family's own law."""
    signal = A @ (rng.normal(size=A.shape[1]) * (rng.random(A.shape[1]) < 0.2))
    offset = np.log(rng.uniform(0.1, 1, A.shape[0]))
    means = np.exp(0.6 * (signal - signal.mean()) / signal.std() + offset)
    b = {
        "Poisson": lambda: 1.0 * rng.poisson(means),
        "Gamma": lambda: rng.gamma(2, 500 * means),
        "Tweedie": lambda: rng.gamma(rng.poisson(np.sqrt(means)), 100 * np.sqrt(means)),
    }[family]()
    return Fit(family, A, b, offset)


def fits(family: str) -> Iterator[tuple[str, Fit]]:
    rng = np.random.default_rng(0)
    for shape in [(20_000, 50), (20_000, 300)]:
        A = np.asfortranarray(correlated_columns(rng, *shape))
        yield "dense, {:,} x {}".format(*shape), _claims(family, A, rng)
    levels = rng.integers(0, 20, (100_000, 10)) + 20 * np.arange(10)
    dummies = (np.ones(levels.size), levels.ravel(), np.arange(0, levels.size + 1, 10))
    yield "dummies, 100,000 x 200", _claims(family, scipy.sparse.csr_array(dummies).tocsc(), rng)
    visits = sm.datasets.randhie.load_pandas()
    A, b = visits.exog.to_numpy(), visits.endog.to_numpy()
    A, b = (A[b > 0], b[b > 0]) if family == "Gamma" else (A, b)
    A = np.asfortranarray(A / A.std(axis=0))
    yield f"RAND visits, {len(b):,} x 9", Fit(family, A, b, np.zeros(len(b)))


def compare(fit: Fit) -> tuple[float, float, float]:
    """glum's time, ours, and that of our first call."""
    A = scipy.sparse.csc_matrix(fit.A) if scipy.sparse.issparse(fit.A) else fit.A
    first, loss = once(fit.loss)
    lam = SHARE_OF_LAMBDA_MAX * float(jp.lambda_max(loss, jp.L1(1.0)))
    first += once(lambda: jp.minimize(loss, jp.L1(lam)))[0]
    best = fit.objective(lam, jp.minimize(loss, jp.L1(lam), stop="gap", tol=1e-10).x)

    def ours(tol: float) -> Model:
        return jp.minimize(fit.loss(), jp.L1(lam), tol=tol).x

    def theirs(tol: float) -> Model:
        family = glum.TweedieDistribution(POWERS[fit.family])
        model = glum.GeneralizedLinearRegressor(
            alpha=lam, l1_ratio=1, family=family, link="log", gradient_tol=tol
        ).fit(A, fit.b, offset=fit.offset)
        return model.coef_, model.intercept_

    def error(model: Model) -> float:
        return abs(fit.objective(lam, model) / best - 1)

    calls = [functools.partial(solve, sufficient(solve, error)) for solve in (theirs, ours)]
    on_all_cores, own = in_turns(*calls, rounds=3)
    with threadpool_limits(1):  # Its threads can cost more than they gain.
        return min(on_all_cores, best_time(calls[0])), own, first


def main() -> None:
    begin("Generalised linear models: time in ms")
    warnings.simplefilter("ignore")
    header("family", "data", "glum", "jaxprox", "ratio", "first call")
    for family in POWERS:
        ratios = []
        for name, fit in fits(family):
            theirs, ours, first = compare(fit)
            ratios.append(theirs / ours)
            row(family, name, ms(theirs), ms(ours), f"{ratios[-1]:.1f}", ms(first))
        row(family, "geometric mean", "", "", f"{geometric_mean(ratios):.1f}", "")
    print("\nTarget: a ratio of 8.")


if __name__ == "__main__":
    main()
