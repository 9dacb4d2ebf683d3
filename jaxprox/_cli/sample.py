"""The data of a fit, from a LIBSVM file or from a table."""

import argparse
from collections.abc import Mapping, Sequence
from typing import NamedTuple, TypeAlias

import numpy as np
import scipy.sparse

from jaxprox._cli.arguments import CLASSIFIERS, ROLES
from jaxprox._cli.table import Request, place, read_table
from jaxprox._src.support.extras import require
from jaxprox.datasets import load_libsvm

Matrix: TypeAlias = np.ndarray | scipy.sparse.csr_array


class Sample(NamedTuple):
    """A matrix, and the columns beside it by their roles, such as `"target"` and `"weights"`.

    Attributes:
        matrix: The features. From a LIBSVM file, each is at the index that the file gives it.
        numbers: The columns that hold only numbers.
        texts: The columns of a table that may hold labels, as they are spelt.
        names: Those of the features, in a table.
        headings: Those of the other columns, in a table.
        rows: Where each row is, in a table.
    """

    file: str | None
    matrix: Matrix
    numbers: Mapping[str, np.ndarray]
    texts: Mapping[str, np.ndarray] = {}
    names: list[str] | None = None
    headings: Mapping[str, str] = {}
    rows: np.ndarray | None = None

    def labels(self, role: str) -> np.ndarray:
        """As numbers if all are, so that 1 and 1.0 are one label."""
        return self.numbers[role] if role in self.numbers else self.texts[role]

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
    textual = ("strata", "target") if options.loss in (None, *CLASSIFIERS) else ("strata",)
    request = Request(
        features,
        numbers=[name for role, name in headings.items() if role not in textual],
        labels=[name for role, name in headings.items() if role in textual],
        dropped=options.drop if features is None else (),
        decimal=options.decimal,
    )
    table = read_table(file, request)
    numbers, texts = (
        {role: columns[name] for role, name in headings.items() if name in columns}
        for columns in (table.numbers, table.texts)
    )
    return Sample(file, table.matrix, numbers, texts, table.names, headings, table.rows)


def read_libsvm(file: str, advice: str) -> Sample:
    """`advice` is for a file that does not even start as LIBSVM."""
    try:
        A, b = load_libsvm(file, zero_based=True)
    except ValueError as error:
        if "expected a numeric label" in str(error) or "looks like CSV" in str(error):
            raise ValueError(f"{error}; {advice}") from None
        raise
    return Sample(file, A, {"target": b})


def keep_columns(A: scipy.sparse.csr_array, indices: np.ndarray) -> scipy.sparse.csr_array:
    """`A[:, indices]`, in memory that does not grow with the width of `A`."""
    places = np.searchsorted(indices, A.indices).clip(max=indices.size - 1)
    values = np.where(indices[places] == A.indices, A.data, 0)
    return scipy.sparse.csr_array((values, places, A.indptr), (A.shape[0], indices.size))
