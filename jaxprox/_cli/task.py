"""Turns the command's files and options into a problem."""

import argparse
from typing import TypedDict

import numpy as np
import scipy.sparse

import jaxprox as jp
from jaxprox._cli.arguments import LOSSES, METHODS, PENALTIES
from jaxprox._src.data.linear_model import Variable
from jaxprox._src.support.extras import require
from jaxprox.datasets import load_libsvm

MAX_COEFFICIENTS = 250_000_000


def _read(file: str | None) -> tuple[scipy.sparse.csr_array, np.ndarray]:
    """The data, with each column at the index that the file gives it."""
    if file is not None:
        return load_libsvm(file, zero_based=True)
    A, b = require("sklearn.datasets", "sklearn").load_breast_cancer(return_X_y=True)
    return scipy.sparse.csr_array((A - A.mean(axis=0)) / A.std(axis=0)), b


def _keep_columns(A: scipy.sparse.csr_array, indices: np.ndarray) -> scipy.sparse.csr_array:
    """`A[:, indices]`, in memory that does not grow with the width of `A`."""
    places = np.searchsorted(indices, A.indices).clip(max=indices.size - 1)
    values = np.where(indices[places] == A.indices, A.data, 0)
    return scipy.sparse.csr_array((values, places, A.indptr), (A.shape[0], indices.size))


class SolverOptions(TypedDict):
    method: jp.Method | None
    tol: float | None
    max_steps: int | None


class Task:
    """A loss on the columns that occur in the training file, a penalty, and held-out data."""

    def __init__(self, options: argparse.Namespace) -> None:
        self.options = options
        self.penalty = self._penalty()
        A, b = _read(options.file)
        self.indices, self.classes = np.unique(A.indices), np.unique(b)
        self.kind = options.loss or ("logistic" if self.classes.size == 2 else "least-squares")
        if self.kind == "logistic" and self.classes.size != 2:
            raise ValueError(f"logistic needs two labels, but the file has {self.classes.size}")
        outputs = self.classes.size if self.kind == "multinomial" else 1
        size = max(self.indices.size * options.num_lams, len(b)) * outputs
        if size > MAX_COEFFICIENTS:
            raise ValueError(f"the fit needs {size:,} numbers; the limit is {MAX_COEFFICIENTS:,}")
        self.loss = self._loss(_keep_columns(A, self.indices), b, options.file)
        self.num_entries = A.nnz
        self.test = None
        if options.test is not None:
            A, b = _read(options.test)
            A = _keep_columns(A, self.indices)
            self.test = A, b, self._loss(A, b, options.test)

    @property
    def solver_options(self) -> SolverOptions:
        name = self.options.method
        method = None if name is None else getattr(jp, METHODS[name])()
        return {"method": method, "tol": self.options.tol, "max_steps": self.options.max_steps}

    def parts(self, x: Variable) -> tuple[np.ndarray, np.ndarray | None]:
        """The coefficients and the intercept."""
        if isinstance(x, jp.LinearModel):
            return np.asarray(x.coef), np.asarray(x.intercept)
        return np.asarray(x), None

    def scores(self, x: Variable) -> dict[str, float]:
        """The held-out loss and, for labels, the held-out accuracy."""
        if self.test is None:
            return {}
        (A, b, loss), (coef, intercept) = self.test, self.parts(x)
        scores = {"test_loss": float(loss(x))}
        if self.kind in ("logistic", "multinomial"):
            z = A @ coef + (0 if intercept is None else intercept)
            guesses = z.argmax(axis=1) if z.ndim == 2 else (z > 0).astype(int)
            scores["test_accuracy"] = float(np.mean(self.classes[guesses] == b))
        return scores

    def _penalty(self) -> jp.Penalty:
        name, ratio = self.options.penalty or "l1", self.options.l1_ratio
        if ratio is not None and name != "elastic-net":
            raise ValueError("--l1-ratio needs --penalty elastic-net")
        shares = () if ratio is None else (ratio,)
        return getattr(jp, PENALTIES[name])(getattr(self.options, "lam", 1.0), *shares)

    def _loss(self, A: scipy.sparse.csr_array, b: np.ndarray, file: str) -> jp.Loss:
        extra = {"num_classes": self.classes.size} if self.kind == "multinomial" else {}
        if self.kind in ("logistic", "multinomial"):
            unknown = np.setdiff1d(b, self.classes)
            if unknown.size:
                raise ValueError(f"{file}: the label {unknown[0]:g} is not in the training file")
            b = np.searchsorted(self.classes, b)
        if self.kind == "poisson" and b.min() < 0:
            raise ValueError(
                f"{file}: poisson needs counts, but the file has the label {b.min():g}"
            )
        return getattr(jp, LOSSES[self.kind])(A, b, intercept=self.options.intercept, **extra)
