"""Read data sets in the LIBSVM (SVMlight) text format."""

import math
import numbers
import os
from array import array
from collections.abc import Iterator

import numpy as np
import scipy.sparse
from numpy.typing import NDArray

from jaxprox._src.data.numbering import note_first_index
from jaxprox._text import BOM, decode_lines, decompress

__all__ = ["MAX_FEATURES", "load_libsvm"]

MAX_FEATURES = 100_000_000
"""The most columns a file may have: one stray index would otherwise size every solver vector."""


def load_libsvm(
    path: str | os.PathLike[str],
    num_features: int | None = None,
    *,
    zero_based: bool | None = None,
) -> tuple[scipy.sparse.csr_array, NDArray[np.float64]]:
    r"""Reads a file whose lines are ``label index:value index:value ...``.

    Compression (gzip, bzip2, xz) and encoding (UTF-8, UTF-16, UTF-32) are detected from the
    content. Indices may come in any order, and a label alone is a row of zeros. Blank lines,
    ``#`` comments and a ``qid:`` field after the label are skipped.

    Args:
        path: The file to read.
        num_features: The number of columns; by default, as many as the file uses. Give a test
            file the width of its training file, since its last columns may never occur.
        zero_based: Whether indices start at 0. By default they start at 1 unless a 0 occurs,
            so pass ``True`` for a zero-based file whose first column may be empty, and
            always say which for a data set that is split over several files.

    Returns:
        ``(A, b)``: a float64 CSR array with sorted indices (int32 where they fit), and the
        float64 labels.

    Raises:
        ValueError: If the file is empty, truncated or malformed, holds NaN or infinity, repeats
            an index within a row, or is wider than ``num_features`` or ``MAX_FEATURES``. The
            message names the file, the line and the cause.

    Examples:
        >>> import pathlib, tempfile
        >>> from jaxprox.datasets import load_libsvm
        >>> with tempfile.TemporaryDirectory() as folder:
        ...     path = pathlib.Path(folder, "tiny.svm")
        ...     _ = path.write_text("+1 1:0.5 3:2\n-1 2:1\n")
        ...     A, b = load_libsvm(path, num_features=4)
        >>> A.toarray().tolist()
        [[0.5, 0.0, 2.0, 0.0], [0.0, 1.0, 0.0, 0.0]]
        >>> b.tolist()
        [1.0, -1.0]
    """
    if zero_based not in (None, False, True):
        raise TypeError(f"zero_based must be True, False or None, got {zero_based!r}")
    if num_features is None:
        limit, limit_name = MAX_FEATURES, f"the limit MAX_FEATURES = {MAX_FEATURES:,}"
    elif isinstance(num_features, bool) or not isinstance(num_features, numbers.Integral):
        raise TypeError(f"num_features must be an integer or None, got {num_features!r}")
    elif 1 <= num_features <= MAX_FEATURES:
        limit, limit_name = int(num_features), f"num_features = {num_features}"
    else:
        raise ValueError(f"num_features must be from 1 to {MAX_FEATURES:,}, got {num_features}")

    path = os.fspath(path)
    labels, values, indices, row_starts = array("d"), array("d"), array("q"), array("q", [0])
    base = 0 if zero_based else 1
    largest, largest_line = -1, 0
    for number, label, row in _read_rows(path):
        if 0 in row:
            if zero_based is not None and not zero_based:
                raise _error(path, number, "index 0 occurs, but zero_based=False")
            base = 0
        columns = sorted(row)
        if columns and columns[-1] > largest:
            largest, largest_line = columns[-1], number
        # Checked on every row, because a late 0 widens the rows before it.
        if largest - base >= limit:
            cause = f"index {largest} (counting from {base}) is past {limit_name}"
            raise _error(path, largest_line, cause)
        labels.append(label)
        indices.fromlist(columns)
        values.fromlist([row[column] for column in columns])
        row_starts.append(len(values))

    if not labels:
        raise ValueError(f"{path}: the file is empty, or holds only comments and blank lines")
    if not values and num_features is None:
        raise ValueError(f"{path}: no line has an index:value pair; if intended, pass num_features")
    note_first_index(path, base if zero_based is None else None)
    shape = len(labels), largest - base + 1 if num_features is None else limit
    dtype = np.int32 if max(len(values), *shape) < 2**31 else np.int64
    csr = np.asarray(values), np.array(indices, dtype) - base, np.array(row_starts, dtype)
    return scipy.sparse.csr_array(csr, shape=shape), np.asarray(labels)


def _error(path: str, number: int, cause: object) -> ValueError:
    return ValueError(f"{path}, line {number}: {cause}")


def _read_rows(path: str) -> Iterator[tuple[int, float, dict[int, float]]]:
    """Yields the line number, label and entries of each row."""
    with open(path, "rb") as file:
        number = 1
        try:
            # Comments may be in any code page; elsewhere, a replaced byte fails to parse.
            for line in decode_lines(decompress(file)):
                # Concatenated files carry byte-order marks past the first line.
                if fields := line.lstrip(BOM).partition("#")[0].split():
                    yield number, *_parse_row(fields)
                number += 1
        except ValueError as error:
            raise _error(path, number, error) from None


def _parse_row(fields: list[str]) -> tuple[float, dict[int, float]]:
    first, *pairs = fields
    try:
        label = float(first.replace("_", "?"))  # Python alone would read 1_0 as 10.
    except ValueError:
        raise _malformed("a numeric label", first, fields) from None
    if not math.isfinite(label):
        raise ValueError(f"the label {first!r} is not finite")
    if pairs and pairs[0].startswith("qid:") and pairs[0][4:].removeprefix("-").isdecimal():
        del pairs[0]

    row: dict[int, float] = {}
    for pair in pairs:
        left, _, right = pair.replace("_", "?").partition(":")
        try:
            index, value = int(left), float(right)
        except ValueError:
            raise _malformed("index:value", pair, fields) from None
        if index < 0:
            raise ValueError(f"index {index} is negative")
        if index in row:
            raise ValueError(f"duplicate index {index}")
        if not math.isfinite(value):
            raise ValueError(f"the value in {pair!r} is not finite")
        row[index] = value
    return label, row


def _malformed(expected: str, found: str, fields: list[str]) -> ValueError:
    """Describes a bad field, with a guess at what kind of file it came from."""
    line = " ".join(fields)
    if not line.isprintable() or "\ufffd" in line:
        hint = "; this is not text, or is compressed with something other than gzip, bzip2 or xz"
    elif ":" not in line and (len(fields) > 2 or "," in line or ";" in line):
        hint = "; this looks like CSV or another table, not 'label index:value ...'"
    elif "," in found:
        hint = "; decimal commas, comma separators and multiple labels are not supported"
    else:
        hint = ""
    return ValueError(f"expected {expected}, found {found[:40]!r}{hint}")
