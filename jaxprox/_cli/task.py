"""Turns the command's files and options into a problem."""

import argparse
from collections.abc import Sequence
from typing import TypedDict

import numpy as np

import jaxprox as jp
from jaxprox._cli.arguments import CLASSIFIERS, LOG_LINKS, LOSSES, METHODS, PENALTIES
from jaxprox._cli.coefficients import Coefficients
from jaxprox._cli.limits import MAX_COEFFICIENTS
from jaxprox._cli.offsets import check_offset
from jaxprox._cli.sample import Sample, check_first_index, keep_columns, read_sample
from jaxprox._cli.targets import class_numbers, default_loss, find_classes, text_in_target
from jaxprox._columns import Columns
from jaxprox._src.data.linear_model import Variable


class SolverOptions(TypedDict):
    method: jp.Method | None
    tol: float | None
    max_steps: int | None


class Task:
    """A loss on the columns that occur in the training file, a penalty, and held-out data.

    The losses are in the units of the penalty, and `coefficients` returns to those of the data.
    """

    def __init__(self, options: argparse.Namespace) -> None:
        self.options = options
        sample = read_sample(options.file, options)
        A, self.names = sample.matrix, sample.names
        self.indices = (
            np.arange(1, A.shape[1] + 1) if isinstance(A, np.ndarray) else np.unique(A.indices)
        )
        self.kind = options.loss or default_loss(sample)
        self.classes = find_classes(sample, self.kind) if self.kind in CLASSIFIERS else []
        outputs = len(self.classes) if self.kind == "multinomial" else 1
        size = max(self.indices.size * options.num_lams, A.shape[0]) * outputs
        if size > MAX_COEFFICIENTS:
            raise ValueError(f"the fit needs {size:,} numbers; the limit is {MAX_COEFFICIENTS:,}")
        sample = self._prepared(sample)
        self._columns = self._measure(sample)
        self.loss = self._loss(self._scaled(sample))
        self.penalty = self._penalty()
        self.num_entries = A.size
        self.test = None
        if options.test is not None:
            held_out = read_sample(options.test, options, self.names)
            if not (isinstance(held_out.matrix, np.ndarray) or options.same_indices):
                check_first_index(options.test, held_out.matrix, self.indices)
            held_out = self._scaled(self._prepared(held_out))
            self.test = held_out, self._loss(held_out)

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

    def coefficients(self, fits: Sequence[tuple[float, Variable]]) -> Coefficients:
        """Of fits, each with its `lam`."""
        coefs, intercepts = zip(*(self.parts(x) for _, x in fits), strict=True)
        scaled = np.stack(coefs, axis=1).reshape(self.indices.size, len(fits), -1)
        return Coefficients(
            self.indices,
            self._columns.unscale_coef(scaled.T).T,
            [lam for lam, _ in fits],
            np.reshape(intercepts, (len(fits), -1)) if self.loss.intercept else None,
            self.kind,
            self.classes or None,
            self.names,
            self.options.offset,
        )

    def scores(self, x: Variable) -> dict[str, float]:
        """The held-out loss and, for labels, the held-out accuracy."""
        if self.test is None:
            return {}
        (sample, loss), (coef, intercept) = self.test, self.parts(x)
        scores = {"test_loss": float(loss(x))}
        if self.kind in CLASSIFIERS:
            z = sample.matrix @ coef + (0 if intercept is None else intercept)
            z = z + sample.numbers.get("offset", 0)
            is_right = (z.argmax(axis=1) if z.ndim == 2 else z > 0) == sample.numbers["target"]
            weights = sample.numbers.get("weights")
            scores["test_accuracy"] = float(np.average(is_right, weights=weights))
        return scores

    def _given(self, *names: str) -> dict[str, float | str]:
        """Those of the options that the user set. The library has the defaults."""
        return {name: value for name in names if (value := getattr(self.options, name)) is not None}

    def _penalty(self) -> jp.Penalty:
        name = self.options.penalty or "l1"
        factors = self._columns.penalty_options(self.loss.output_shape)
        if factors and name in ("squared-l2", "l2-norm"):
            cause = f"{name} cannot leave a constant column unpenalised"
            raise ValueError(f"{cause}; pass --intercept, or --no-standardize")
        lam, given = getattr(self.options, "lam", 1.0), self._given("l1_ratio", "gamma")
        return getattr(jp, PENALTIES[name])(lam, **given, **factors)

    def _measure(self, sample: Sample) -> Columns:
        columns = Columns(*(np.full(self.indices.size, v, float) for v in (1, -np.inf, np.inf)))
        if self.options.standardize:
            weights = sample.numbers.get("weights", np.ones(sample.matrix.shape[0]))
            absorbs_constants = self.options.intercept or self.kind == "cox"
            columns.standardize(sample.matrix, weights, absorbs_constants)
        return columns

    def _scaled(self, sample: Sample) -> Sample:
        return sample._replace(matrix=self._columns.scale_matrix(sample.matrix))

    def _prepared(self, sample: Sample) -> Sample:
        """With the columns of the training file, and with its classes numbered from 0."""
        _check_ranges(sample, self.kind)
        if self.kind in LOG_LINKS:
            check_offset(sample)
        if not isinstance(sample.matrix, np.ndarray):
            sample = sample._replace(matrix=keep_columns(sample.matrix, self.indices))
        if self.kind in CLASSIFIERS:
            codes = class_numbers(sample, self.classes)
            return sample._replace(numbers={**sample.numbers, "target": codes})
        if self.kind != "cox" and "target" not in sample.numbers:
            raise text_in_target(sample)
        return sample

    def _loss(self, sample: Sample) -> jp.Loss:
        A, columns = sample.matrix, sample.numbers
        extra: dict[str, object] = {
            "sample_weight": columns.get("weights"),
            "offset": columns.get("offset"),
            **self._given("power", "theta", "ties"),
        }
        build = getattr(jp, LOSSES[self.kind])
        if self.kind == "cox":
            extra |= {"start": columns.get("start"), "strata": columns.get("strata")}
            return build(A, columns["time"], columns["event"], **extra)
        if self.kind == "multinomial":
            extra["num_classes"] = len(self.classes)
        return build(A, columns["target"], intercept=self.options.intercept, **extra)


def _check_ranges(sample: Sample, kind: str) -> None:
    """The library has the same rules, but knows no file, row or column to name."""
    columns = sample.numbers

    def require(role: str, is_valid: np.ndarray, rule: str) -> None:
        for index in np.flatnonzero(~is_valid)[:1]:
            found = f"{'the label ' * (role == 'target')}{columns[role][index]:g}"
            raise ValueError(f"{sample.where(role, index)}: {rule}, but the file has {found}")

    if kind == "gamma":
        require("target", columns["target"] > 0, "gamma needs amounts above 0")
    elif kind in LOG_LINKS:
        needs = "amounts of 0 or more" if kind == "tweedie" else "counts"
        require("target", columns["target"] >= 0, f"{kind} needs {needs}")
    if "weights" in columns:
        require("weights", columns["weights"] >= 0, "a weight must be 0 or more")
        if not columns["weights"].any():
            raise ValueError(f"{sample.file}: every weight is 0")
    if "event" in columns:
        require("event", np.isin(columns["event"], (0, 1)), "an event must be 1, 0, TRUE or FALSE")
    if "start" in columns:
        require("start", columns["start"] < columns["time"], "a start must be below its time")
