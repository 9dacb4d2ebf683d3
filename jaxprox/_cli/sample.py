"""The data of a fit, from a LIBSVM file or from a table."""

import argparse
import functools
from collections.abc import Mapping, Sequence
from typing import NamedTuple, TypeAlias

import numpy as np
import scipy.sparse

from jaxprox._cli import output
from jaxprox._cli.arguments import CLASSIFIERS, ROLES
from jaxprox._cli.labels import number_labels
from jaxprox._cli.names import label_text
from jaxprox._cli.table import Request, Table, place, read_table
from jaxprox._src.support.extras import require
from jaxprox.datasets import load_libsvm

Matrix: TypeAlias = np.ndarray | scipy.sparse.csr_array


class Sample(NamedTuple):
    """A matrix, and the columns beside it by their roles, such as `"target"` and `"weights"`.

    Attributes:
        matrix: The features. From a LIBSVM file, each is at the index that the file gives it.
        numbers: The columns that hold only numbers. The strata are numbered from 0.
        texts: The target of a table as it is spelt, if it may hold labels.
        names: Those of the features, in a table.
        headings: Those of the other columns, in a table.
        rows: Where each row is, in a table.
    """

    file: str | None
    matrix: Matrix
    numbers: Mapping[str, np.ndarray]
    texts: np.ndarray | None = None
    names: list[str] | None = None
    headings: Mapping[str, str] = {}
    rows: np.ndarray | None = None

    def labels(self) -> list[str]:
        """The target as text. In a LIBSVM file it is a number, however it is spelt."""
        if self.texts is None:
            return [label_text(number) for number in self.numbers["target"]]
        return self.texts.tolist()

    def where(self, role: str, index: int) -> str:
        if self.rows is None:
            return str(self.file)
        return f"{self.file}: {place(self.rows[index], self.headings[role])}"


def read_sample(
    file: str | None, options: argparse.Namespace, features: Sequence[str] | None = None
) -> Sample:
    """A table if the options name a column. `features` are the names in the training file."""
    if file is None:
        A, b = require("sklearn.datasets", "sklearn").load_breast_cancer(return_X_y=True)
        A = scipy.sparse.csr_array((A - A.mean(axis=0)) / A.std(axis=0))
        return Sample(file, A, {"target": b})
    headings = {role: name for role in ROLES if (name := getattr(options, role)) is not None}
    if not headings:
        return read_libsvm(file, "for a table, name the column to predict with --target")
    labels = [options.target] if options.loss in (None, *CLASSIFIERS) else []
    request = Request(
        features,
        numbers=[name for name in headings.values() if name not in labels],
        labels=labels,
        texts=options.strata,
        dropped=options.drop if features is None else (),
        decimal=options.decimal,
        keep_totals=options.keep_totals,
    )
    table = read_table(file, request)
    numbers = {role: table.numbers[n] for role, n in headings.items() if n in table.numbers}
    if options.strata:
        numbers["strata"] = _crossed(file, table, options.strata)
    texts = table.texts.get(options.target)
    return Sample(file, table.matrix, numbers, texts, table.names, headings, table.rows)


def _crossed(file: str, table: Table, names: Sequence[str]) -> np.ndarray:
    """A number for each combination of the labels in these columns."""

    def where(name: str, index: int) -> str:
        return f"{file}: {place(table.rows[index], name)}"

    codes = [number_labels(table.texts[n].tolist(), functools.partial(where, n))[1] for n in names]
    return np.unique(codes, axis=1, return_inverse=True)[1].ravel()


def read_libsvm(file: str, advice: str) -> Sample:
    """`advice` is for a file that does not even start as LIBSVM."""
    try:
        A, b = load_libsvm(file, zero_based=True)
    except ValueError as error:
        if "expected a numeric label" in str(error) or "looks like CSV" in str(error):
            raise ValueError(f"{error}; {advice}") from None
        raise
    return Sample(file, A, {"target": b})


def check_first_index(file: str, A: scipy.sparse.csr_array, indices: np.ndarray) -> None:
    """Refuses a file that counts from 0 if the fit, with these `indices`, does not, or the reverse.

    Neither says how it counts, but only a zero-based file can hold the index 0.
    """
    has_zero, last = A.indices.min() == 0, A.indices.max()
    advice = "renumber one of them or, if an index means the same in both, pass --same-indices"
    if has_zero and indices[0] > 0:
        cause = "it has the index 0, so it is zero-based, but the training file had none"
        raise ValueError(f"{file}: {cause}; {advice}")
    if indices[0] == 0 and not has_zero:
        cause = "the training file was zero-based, but this one has no index 0"
        if last > indices[-1]:
            raise ValueError(f"{file}: {cause}, and goes past its last to {last}; {advice}")
        output.note(f"{file}: {cause}; it is read as zero-based, with its first column empty")


def keep_columns(A: scipy.sparse.csr_array, indices: np.ndarray) -> scipy.sparse.csr_array:
    """`A[:, indices]`, in memory that does not grow with the width of `A`."""
    places = np.searchsorted(indices, A.indices).clip(max=indices.size - 1)
    values = np.where(indices[places] == A.indices, A.data, 0)
    return scipy.sparse.csr_array((values, places, A.indptr), (A.shape[0], indices.size))
