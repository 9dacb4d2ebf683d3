"""The subcommand that applies a coefficient file to new data."""

import argparse
import itertools
import os
import re
import sys
from collections.abc import Iterator

import numpy as np
import scipy.special

from jaxprox._cli import output
from jaxprox._cli.arguments import CLASSIFIERS, LOG_LINKS
from jaxprox._cli.coefficients import Coefficients, read_coefficients
from jaxprox._cli.limits import MAX_LINE
from jaxprox._cli.names import inert, inert_label, label_text
from jaxprox._cli.sample import Matrix, check_first_index, keep_columns, read_libsvm
from jaxprox._cli.table import Request, read_table
from jaxprox._text import BOM, decode_lines, decompress

_NUMBERS_AT_ONCE = 100_000
_LAM_TOLERANCE = 1e-5  # A path prints six digits.
_LIBSVM_LINE = re.compile(r"[+-]?[\d.]+([eE][+-]?\d+)?(\s+(qid|\d+):.*)?")


def run(options: argparse.Namespace) -> None:
    output.check_destinations(options.out, None, [options.coefficients, options.file])
    model = _at_lam(read_coefficients(options.coefficients), options.lam)
    model = _with_loss(model, options.loss)
    rows = _predictions(model, *_read_data(model, options))
    if options.out is None:
        sys.stdout.writelines(_as_json(model, rows) if options.json else _as_csv(model, rows))
        return
    with output.replacing(options.out) as file:
        for text in _as_json(model, rows) if options.json else _as_csv(model, rows):
            file.write(text.encode())


def _at_lam(model: Coefficients, lam: float | None) -> Coefficients:
    if lam is None:
        return model
    index = int(np.abs(np.subtract(model.lams, lam)).argmin())
    nearest, only = model.lams[index], slice(index, index + 1)
    if not abs(nearest - lam) <= _LAM_TOLERANCE * nearest:
        raise ValueError(f"--lam {lam:g} is not in the file; the nearest is {nearest:.6g}")
    intercept = None if model.intercept is None else model.intercept[only]
    return model._replace(lams=[nearest], coef=model.coef[:, only], intercept=intercept)


def _with_loss(model: Coefficients, loss: str | None) -> Coefficients:
    if loss is None:
        if model.loss is None:
            output.note(
                "the file names no loss, so this is the score; --loss poisson gives its exp"
            )
        return model
    if model.loss not in (None, loss) or (model.loss is None and loss in CLASSIFIERS):
        raise ValueError(f"--loss {loss}: the file is of a {model.loss or 'regression'} fit")
    return model._replace(loss=loss)


def _read_data(model: Coefficients, options: argparse.Namespace) -> tuple[Matrix, np.ndarray]:
    """The columns at `model.indices`, and the offsets."""
    file, dropped = options.file, options.drop + [options.target] * (options.target is not None)
    # A row that was skipped would shift every later prediction.
    request = Request(decimal=options.decimal, keep_totals=options.keep_totals, keep_empty=True)
    if model.names is not None:
        if _is_libsvm(file, strictly=True):
            raise ValueError(f"{file}: this is a LIBSVM file, but the fit needs columns by name")
        numbers = [] if model.offset is None else [model.offset]
        table = read_table(file, request._replace(features=model.names, numbers=numbers))
    elif not dropped and (not os.path.isfile(file) or _is_libsvm(file, strictly=False)):
        A = read_libsvm(file, "a table for this fit must be a regular file").matrix
        if not options.same_indices:
            check_first_index(file, A, model.indices)
        return keep_columns(A, model.indices), np.zeros(A.shape[0])
    else:
        table = read_table(file, request._replace(dropped=dropped))
        if len(table.names) != model.num_columns:
            cause = f"the fit has {model.num_columns} columns and no names"
            advice = "leave out any others with --drop"
            raise ValueError(f"{file}: {cause}, but the table has {len(table.names)}; {advice}")
        output.note("the fit has no names, so the table's columns are taken in their order")
    offsets = np.zeros(len(table.rows)) if model.offset is None else table.numbers[model.offset]
    return table.matrix[:, model.indices - model.first_index], offsets


def _is_libsvm(path: str, strictly: bool) -> bool:
    """By its first line. That may be a label alone, which `strictly` takes for a title."""
    if not os.path.isfile(path):  # A pipe can be read only once.
        return False
    with open(path, "rb") as file:
        lines = itertools.islice(decode_lines(decompress(file), longest=MAX_LINE), 10_000)
        try:
            first = next(filter(None, (n.lstrip(BOM).partition("#")[0].strip() for n in lines)), "")
        except ValueError:
            return not strictly  # Its reader will give the cause.
    return bool(_LIBSVM_LINE.fullmatch(first)) and (":" in first or not strictly)


def _headings(model: Coefficients) -> list[str]:
    if model.labels is not None:
        headings = ["label", *(f"probability_{label_text(label)}" for label in model.labels)]
    else:
        headings = ["risk_score" if model.loss == "cox" else "prediction"]
    if len(model.lams) == 1:
        return headings
    lams = [f"{lam:.6g}" for lam in model.lams]
    if len(set(lams)) < len(lams):
        lams = list(map(repr, model.lams))
    return [f"{heading}_at_{lam}" for lam in lams for heading in headings]


def _predictions(
    model: Coefficients, A: Matrix, offsets: np.ndarray
) -> Iterator[list[output.Cell]]:
    """One list for each row of `A`, in the order of `_headings`."""
    coef = model.coef.reshape(len(model.coef), -1)
    size = _NUMBERS_AT_ONCE // coef.shape[1] + 1
    for start in range(0, len(offsets), size):
        part = slice(start, start + size)
        with np.errstate(over="ignore", invalid="ignore"):
            z = (A[part] @ coef + offsets[part, None]).reshape(-1, *model.coef.shape[1:])
            cells = _respond(model, z if model.intercept is None else z + model.intercept)
        yield from cells.reshape(len(z), -1).tolist()


def _respond(model: Coefficients, z: np.ndarray) -> np.ndarray:
    if model.labels is None:
        return np.exp(z) if model.loss in LOG_LINKS else z
    if model.loss == "logistic":
        z = np.concatenate([np.zeros_like(z), z], axis=2)
    labels = np.array(model.labels, object)[z.argmax(axis=2, keepdims=True)]
    return np.concatenate([labels, scipy.special.softmax(z, axis=2)], axis=2)


def _as_csv(model: Coefficients, rows: Iterator[list[output.Cell]]) -> Iterator[str]:
    """No cell needs quotes, since `inert` leaves no separator, quote or line end."""
    yield ",".join(map(inert, _headings(model))) + "\n"
    labels = {label: inert_label(label) for label in model.labels or ()}
    for row in rows:
        yield ",".join([labels.get(cell) or repr(cell) for cell in row]) + "\n"


def _as_json(model: Coefficients, rows: Iterator[list[output.Cell]]) -> Iterator[str]:
    headings = _headings(model)
    yield '{"rows": ['
    for index, row in enumerate(rows):
        yield ", " * (index > 0) + output.as_json(dict(zip(headings, row, strict=True)))
    yield "]}\n"
