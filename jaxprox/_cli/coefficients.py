"""The coefficient file. All but the numbers is in comment lines, which `numpy.loadtxt` skips."""

import itertools
import math
from array import array
from collections.abc import Iterator, Sequence
from typing import NamedTuple
from urllib.parse import unquote

import numpy as np

from jaxprox._cli.arguments import CLASSIFIERS, LOSSES
from jaxprox._cli.limits import MAX_BYTES, MAX_COEFFICIENTS
from jaxprox._cli.names import as_word, quoted
from jaxprox._cli.output import replacing
from jaxprox._text import BOM, decode_lines, decompress
from jaxprox.datasets import MAX_FEATURES

_FORMAT = "1"
_LINES_AT_ONCE = 65_536

_Notes = dict[str, list[str]]


class Coefficients(NamedTuple):
    """Fits at one or more `lam`.

    Attributes:
        indices: Ascending, the columns that `coef` covers. Others are zero. A table's start at 1.
        coef: With axes for `indices`, `lams` and outputs, of which only multinomial has several.
        intercept: With the last two of those axes.
        loss: None if the file does not say, and has no labels to tell by.
        labels: The classes: floats, or strings.
        names: Those of a table's columns.
        offset: The name of the column that is added to the score.
    """

    indices: np.ndarray
    coef: np.ndarray
    lams: Sequence[float]
    intercept: np.ndarray | None = None
    loss: str | None = None
    labels: Sequence[float] | Sequence[str] | None = None
    names: Sequence[str] | None = None
    offset: str | None = None

    @property
    def first_index(self) -> int:
        return min(int(self.indices[0]), 1)

    @property
    def num_columns(self) -> int:
        return int(self.indices[-1]) - self.first_index + 1


def write_coefficients(path: str, model: Coefficients) -> None:
    """One line a column of the data, zeros included."""
    has_text = model.labels is not None and isinstance(model.labels[0], str)
    notes = {
        "format": [_FORMAT],
        "first index": [model.first_index],
        "lam": model.lams,
        "text labels" if has_text else "labels": model.labels,
        "intercept": None if model.intercept is None else model.intercept.ravel().tolist(),
        "loss": None if model.loss is None else [model.loss],
        "columns": [model.num_columns],
        "offset": None if model.offset is None else [model.offset],
        "names": model.names,
    }
    with replacing(path) as file:
        for key, values in notes.items():
            if values is not None:
                words = (as_word(v) if isinstance(v, str) else str(v) for v in values)
                file.write(f"# {key}: {' '.join(words)}\n".encode("ascii"))
        zeros, following = b" ".join([b"0"] * model.coef[0].size) + b"\n", model.first_index
        for index, row in zip(model.indices.tolist(), model.coef, strict=True):
            for start in range(following, index, _LINES_AT_ONCE):
                file.write(zeros * min(index - start, _LINES_AT_ONCE))
            file.write(" ".join(str(v) if v else "0" for v in row.ravel().tolist()).encode())
            file.write(b"\n")
            following = index + 1


def read_coefficients(path: str) -> Coefficients:
    """Raises a `ValueError` that names the file, if it is damaged or newer than this reader."""
    with open(path, "rb") as file:
        try:
            lines = _whole_lines(decode_lines(decompress(file), longest=MAX_BYTES // 10))
            notes, first_line = _read_notes(lines)
            model = _read_model(notes, itertools.chain([first_line], lines), first_line[1])
            _check_agreement(model, notes)
        except ValueError as error:
            raise ValueError(f"{path}: {error}") from None
    return model


def _whole_lines(lines: Iterator[str]) -> Iterator[tuple[int, str]]:
    for number, line in enumerate(lines, 1):
        if text := line.lstrip(BOM).strip():
            if not line.endswith("\n"):
                raise ValueError("the file may be cut short; if it is whole, end its last line")
            yield number, text


def _read_notes(lines: Iterator[tuple[int, str]]) -> tuple[_Notes, tuple[int, str]]:
    """The notes, and the line after them."""
    notes: _Notes = {}
    following = None
    for number, line in lines:
        if not line.startswith("#"):
            following = number, line
            break
        key, colon, words = " ".join(line[1:].split()).partition(":")
        if not words.isprintable():
            raise ValueError(f"line {number} holds a control character, so the file is damaged")
        if colon and notes.setdefault(key, words.split()) != words.split():
            raise ValueError(f"line {number}: there is a second note {quoted(key)}")
    if "format" not in notes:
        raise ValueError("this is not a coefficient file, which starts with '# format: 1'")
    if (found := " ".join(notes["format"])) != _FORMAT:
        raise ValueError(f"its format is {quoted(found)}, not 1; it may need a newer jaxprox")
    if following is None:
        raise ValueError("there are no coefficients, so the file may be cut short")
    return notes, following


def _numbers(words: list[str], where: str) -> list[float]:
    values = []
    for word in words:
        try:
            values.append(float(word.replace("_", "?")))  # Python alone would read 1_0 as 10.
        except ValueError:
            values.append(math.nan)
        if not math.isfinite(values[-1]):
            raise ValueError(f"{where}: {quoted(word)} is not a finite number")
    return values


def _texts(notes: _Notes, key: str) -> list[str] | None:
    if key not in notes:
        return None
    texts = [unquote(word) for word in notes[key]]
    if not texts or len(set(texts)) < len(texts) or (key in ("loss", "offset") and texts[1:]):
        raise ValueError(f"the note '{key}' is damaged")
    return texts


def _read_model(notes: _Notes, lines: Iterator[tuple[int, str]], first_line: str) -> Coefficients:
    if notes.get("first index") not in (["0"], ["1"]):
        raise ValueError("the note 'first index' must be there, and be 0 or 1")
    if not (lams := _numbers(notes.get("lam", []), "the note 'lam'")):
        raise ValueError("the note 'lam' is missing")
    labels: Sequence[float] | Sequence[str] | None = _texts(notes, "text labels")
    if "labels" in notes:
        labels = _numbers(notes["labels"], "the note 'labels'")
    loss, offset = (next(iter(_texts(notes, key) or ()), None) for key in ("loss", "offset"))
    if loss is None and labels is not None:
        is_binary = len(labels) == 2 and len(first_line.split()) == len(lams)
        loss = "logistic" if is_binary else "multinomial"
    if loss not in (None, *LOSSES):
        raise ValueError(f"the loss {quoted(str(loss))} is unknown; it may need a newer jaxprox")
    count = len(set(labels or ()))
    if not (count == 2 if loss == "logistic" else count > 1 if loss in CLASSIFIERS else not count):
        raise ValueError(f"there are {count} labels, which does not suit the loss {loss}")
    shape = len(lams), count if loss == "multinomial" else 1
    names, intercept = _texts(notes, "names"), None
    if "intercept" in notes:
        if len(notes["intercept"]) != math.prod(shape):
            raise ValueError(f"the note 'intercept' must have {math.prod(shape)} numbers")
        intercept = np.reshape(_numbers(notes["intercept"], "the note 'intercept'"), shape)
    places, values = _read_numbers(lines, math.prod(shape))
    indices, coef = places + int(notes["first index"][0]), values.reshape(-1, *shape)
    return Coefficients(indices, coef, lams, intercept, loss, labels, names, offset)


def _read_numbers(lines: Iterator[tuple[int, str]], width: int) -> tuple[np.ndarray, np.ndarray]:
    """The places and values of the first line, the last, and those between that are not zero."""
    places, values, zeros, count = array("q"), array("d"), " ".join("0" * width), 0
    for number, line in lines:
        if line != zeros or not count:
            if not (words := line.partition("#")[0].split()):
                if line.startswith("# format:"):
                    raise ValueError(f"line {number}: a second coefficient file starts here")
                continue
            if len(words) != width:
                raise ValueError(f"line {number} has {len(words)} numbers, but needs {width}")
            places.append(count)
            values.fromlist(_numbers(words, f"line {number}"))
        count += 1
        if count > MAX_FEATURES or len(values) > MAX_COEFFICIENTS + width:
            limits = f"{MAX_FEATURES:,} columns and {MAX_COEFFICIENTS:,} coefficients"
            raise ValueError(f"the file is past the limits of {limits}")
    if places[-1] < count - 1:
        places.append(count - 1)
        values.fromlist([0.0] * width)
    return np.asarray(places), np.asarray(values)


def _check_agreement(model: Coefficients, notes: _Notes) -> None:
    count = model.num_columns
    if notes.get("columns", [str(count)]) != [str(count)]:
        expected = quoted(" ".join(notes["columns"]))
        raise ValueError(
            f"there are {count} lines of numbers, but the note 'columns' is {expected}"
        )
    if model.names is not None and len(model.names) != count:
        raise ValueError(f"there are {count} lines of numbers, but {len(model.names)} names")
    if model.offset is not None and model.names is None:
        raise ValueError("there is an offset, but the note 'names' is missing")
