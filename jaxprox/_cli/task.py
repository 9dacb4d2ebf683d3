"""Turns the command's files and options into a problem."""

import argparse
from collections.abc import Sequence
from typing import TypedDict

import numpy as np

import jaxprox as jp
from jaxprox._cli.arguments import CLASSIFIERS, LOG_LINKS, LOSSES, METHODS, PENALTIES
from jaxprox._cli.coefficients import Coefficients
from jaxprox._cli.limits import MAX_COEFFICIENTS
from jaxprox._cli.names import label_text, listed, quoted
from jaxprox._cli.numerals import is_number
from jaxprox._cli.sample import Sample, keep_columns, read_sample
from jaxprox._src.data.linear_model import Variable


class SolverOptions(TypedDict):
    method: jp.Method | None
    tol: float | None
    max_steps: int | None


class Task:
    """A loss on the columns that occur in the training file, a penalty, and held-out data."""

    def __init__(self, options: argparse.Namespace) -> None:
        self.options = options
        self.penalty = self._penalty()
        sample = read_sample(options.file, options)
        A, self.names = sample.matrix, sample.names
        self.indices = (
            np.arange(1, A.shape[1] + 1) if isinstance(A, np.ndarray) else np.unique(A.indices)
        )
        self.kind, self.classes = _kind_and_classes(sample, options.loss)
        outputs = self.classes.size if self.kind == "multinomial" else 1
        size = max(self.indices.size * options.num_lams, A.shape[0]) * outputs
        if size > MAX_COEFFICIENTS:
            raise ValueError(f"the fit needs {size:,} numbers; the limit is {MAX_COEFFICIENTS:,}")
        self.loss = self._loss(self._prepared(sample))
        self.num_entries = A.size
        self.test = None
        if options.test is not None:
            held_out = self._prepared(read_sample(options.test, options, self.names))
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
        return Coefficients(
            self.indices,
            np.stack(coefs, axis=1).reshape(self.indices.size, len(fits), -1),
            [lam for lam, _ in fits],
            np.reshape(intercepts, (len(fits), -1)) if self.loss.intercept else None,
            self.kind,
            self.classes.tolist() if self.kind in CLASSIFIERS else None,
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
        build = getattr(jp, PENALTIES[self.options.penalty or "l1"])
        return build(getattr(self.options, "lam", 1.0), *self._given("l1_ratio", "gamma").values())

    def _prepared(self, sample: Sample) -> Sample:
        """With the columns of the training file, and with its classes numbered from 0."""
        _check_ranges(sample, self.kind)
        if not isinstance(sample.matrix, np.ndarray):
            sample = sample._replace(matrix=keep_columns(sample.matrix, self.indices))
        if self.kind in CLASSIFIERS:
            codes = _class_numbers(sample, self.classes)
            return sample._replace(numbers={**sample.numbers, "target": codes})
        if self.kind != "cox" and "target" not in sample.numbers:
            raise _text_in_target(sample)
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
            if "strata" in sample.headings:
                extra["strata"] = np.unique(sample.labels("strata"), return_inverse=True)[1]
            return build(A, columns["time"], columns["event"], start=columns.get("start"), **extra)
        if self.kind == "multinomial":
            extra["num_classes"] = self.classes.size
        return build(A, columns["target"], intercept=self.options.intercept, **extra)


def _kind_and_classes(sample: Sample, loss: str | None) -> tuple[str, np.ndarray]:
    if loss is not None and loss not in CLASSIFIERS:
        return loss, np.empty(0)
    labels = sample.labels("target")
    classes = np.array(sorted(set(labels)), object) if labels.dtype == object else np.unique(labels)
    if loss is None:
        # Text among numbers is likelier a slip than a class.
        if classes.dtype == object and (classes.size != 2 or any(map(is_number, classes))):
            raise _text_in_target(sample)
        loss = "logistic" if classes.size == 2 else "least-squares"
    if loss == "logistic" and classes.size != 2:
        found = listed(map(label_text, classes))
        raise ValueError(f"logistic needs two labels, but the file has {classes.size}: {found}")
    return loss, classes


def _text_in_target(sample: Sample) -> ValueError:
    texts = sample.texts["target"]
    index = next(index for index, text in enumerate(texts) if not is_number(text))
    cause = f"{sample.where('target', index)}: {quoted(texts[index])} is not a number"
    advice = f"if {listed(dict.fromkeys(texts))} are classes, pass --loss multinomial or logistic"
    return ValueError(f"{cause}; {advice}")


def _class_numbers(sample: Sample, classes: np.ndarray) -> np.ndarray:
    if classes.dtype != object and "target" not in sample.numbers:
        raise _text_in_target(sample)
    labels = (sample.texts if classes.dtype == object else sample.numbers)["target"]
    numbers = np.searchsorted(classes, labels).clip(max=classes.size - 1)
    if (unknown := np.flatnonzero(classes[numbers] != labels)).size:
        index = int(unknown[labels[unknown].argmin()])
        label = labels[index]
        shown = quoted(label) if isinstance(label, str) else label_text(label)
        where = sample.where("target", index)
        raise ValueError(f"{where}: the label {shown} is not in the training file")
    return numbers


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
    if "event" in columns:
        require("event", np.isin(columns["event"], (0, 1)), "an event must be 1, 0, TRUE or FALSE")
    if "start" in columns:
        require("start", columns["start"] < columns["time"], "a start must be below its time")
