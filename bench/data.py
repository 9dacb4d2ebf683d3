"""The real problems, each with its certified optimum and an objective in plain NumPy."""

import csv
import dataclasses
import functools
import os
import sys
from pathlib import Path
from typing import Any

import numpy as np

import jaxprox as jp
from jaxprox.datasets import load_libsvm

ACCURACY = 1e-6
PAPER_SETS = ("gisette", "a9a", "leukemia")


def folder() -> Path:
    if "JAXPROX_DATA" not in os.environ:
        sys.exit("Skipped: set JAXPROX_DATA to the folder of data sets (see docs/benchmarks.md).")
    return Path(os.environ["JAXPROX_DATA"])


@functools.cache
def _load(name: str) -> tuple[Any, np.ndarray]:
    A, b = load_libsvm(folder() / f"{name}.bz2")
    if name == "news20":
        b = np.where(b <= 10, 1.0, -1.0)
    return (A.toarray() if A.nnz > A.shape[0] * A.shape[1] / 2 else A), b


def objective(A: Any, b: np.ndarray, logistic: bool, lam: float, x: Any) -> float:
    x = np.asarray(x, np.float64).ravel()
    z = A @ x
    rows = np.logaddexp(0, -b * z) if logistic else (z - b) ** 2 / 2
    return rows.mean() + lam * np.abs(x).sum()


@dataclasses.dataclass(frozen=True)
class Case:
    """One L1-penalised problem, without an intercept."""

    name: str
    logistic: bool
    lam: float
    optimum: float

    def __str__(self) -> str:
        return self.name if self.logistic else f"{self.name} (lasso)"

    @property
    def A(self) -> Any:
        return _load(self.name)[0]

    @property
    def dense(self) -> np.ndarray:
        return self.A if isinstance(self.A, np.ndarray) else self.A.toarray()

    @functools.cached_property
    def b(self) -> np.ndarray:
        b = _load(self.name)[1]
        return np.where(b == b.max(), 1.0, -1.0) if self.logistic else b

    def loss(self, dtype: Any = np.float64) -> jp.Loss:
        kind = jp.Logistic if self.logistic else jp.LeastSquares
        return kind(self.A.astype(dtype, copy=False), self.b)

    def error(self, x: Any) -> float:
        """The relative excess of the objective at `x` over the optimum."""
        return objective(self.A, self.b, self.logistic, self.lam, x) / self.optimum - 1


@functools.cache
def cases() -> list[Case]:
    with open(folder() / "optima.csv") as file:
        return [
            Case(row["data"], row["loss"] == "logistic", float(row["lam"]), float(row["objective"]))
            for row in csv.DictReader(file)
        ]


def paper_cases() -> list[Case]:
    return [next(case for case in cases() if case.name == name) for name in PAPER_SETS]
