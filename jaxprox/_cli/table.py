"""Chosen columns of a CSV or TSV file, as numbers or as labels."""

import difflib
import itertools
from array import array
from collections.abc import Collection, Sequence
from typing import NamedTuple

import numpy as np

from jaxprox._cli.layout import spelling
from jaxprox._cli.names import listed, quoted
from jaxprox._cli.numerals import Numerals, is_number, is_value, why_missing
from jaxprox._cli.records import Records, open_records
from jaxprox._cli.totals import CAPTION, find_summary

_CELLS_AT_ONCE = 20_000


class Request(NamedTuple):
    """The columns to read, by name.

    Attributes:
        features: Those of the matrix. None takes every column that is not named here.
        numbers: Other columns of numbers.
        labels: Columns that may hold text or numbers.
        texts: Columns that are never read as numbers.
        dropped: Columns that must be there, and are not read.
        decimal: The decimal mark, if the user chose one.
        keep_totals: Whether a row that sums up others is read. By default it is refused.
        keep_empty: Whether a row of empty cells is read, and so refused. By default it is skipped.
    """

    features: Sequence[str] | None = None
    numbers: Sequence[str] = ()
    labels: Sequence[str] = ()
    texts: Sequence[str] = ()
    dropped: Sequence[str] = ()
    decimal: str | None = None
    keep_totals: bool = False
    keep_empty: bool = False


class Table(NamedTuple):
    """What a `Request` asked for.

    Attributes:
        matrix: The features.
        names: Those of the features.
        numbers: The other columns, including those of labels that are all numbers.
        texts: The columns of labels and of texts, as they are spelt.
        rows: Where each row is in the file.
    """

    matrix: np.ndarray
    names: list[str]
    numbers: dict[str, np.ndarray]
    texts: dict[str, np.ndarray]
    rows: np.ndarray


def place(row: int, name: str) -> str:
    return f"row {row}, column {quoted(name)}"


def read_table(path: str, request: Request) -> Table:
    """Raises a `ValueError` that names the file and, for a bad cell, its row and column."""
    others = [*request.numbers, *request.labels, *request.texts, *request.dropped]
    with open_records(path, [*others, *(request.features or ())]) as records:
        header = _Header(records.header, records.header_row)
        header.require([*others, *(request.features or ())])
        names = header.all_but(others) if request.features is None else list(request.features)
        is_all = request.features is None and "" not in request.dropped
        reader = _Reader(records, header, request, names, header.places("") if is_all else [])
        return reader.read()


class _Header:
    def __init__(self, names: list[str], row: int) -> None:
        self._names, self._row = names, row
        self._places: dict[str, list[int]] = {}
        self._caseless: dict[str, list[int]] = {}
        for index, name in enumerate(names):
            self._caseless.setdefault(spelling(name).casefold(), []).append(index)
            self._places.setdefault(spelling(name), []).append(index)

    def places(self, name: str) -> list[int]:
        """Case counts only where it tells two columns apart."""
        key = spelling(name)
        return self._places.get(key) or self._caseless.get(key.casefold(), [])

    def index(self, name: str) -> int:
        first, *others = self.places(name)
        if others:
            columns = f"columns {first + 1} and {others[0] + 1}"
            raise ValueError(f"row {self._row}: {columns} have the same name, {quoted(name)}")
        return first

    def all_but(self, names: Collection[str]) -> list[str]:
        if not names:  # No name has shown that this row is the header.
            self._require_words()
        taken = {index for name in ("", *names) for index in self.places(name)}
        if not (rest := [name for index, name in enumerate(self._names) if index not in taken]):
            raise ValueError("no column is left to serve as a feature")
        return rest

    def require(self, names: Sequence[str]) -> None:
        # With "x" and "X" both wanted, one column must not serve for the two.
        owners = {self.places(name)[0]: name for name in names if spelling(name) in self._places}
        missing = [
            name
            for name in names
            if not (places := self.places(name)) or owners.setdefault(places[0], name) != name
        ]
        if not missing:
            return
        self._require_words(f"no column is named {listed(missing)}: ")
        cause = f"no column is named {listed(missing)}; row {self._row} has {listed(self._names)}"
        unused = {name.casefold(): name for name in self._places.keys() - set(names)}
        if close := difflib.get_close_matches(missing[0].casefold()[:100], unused, 1):
            cause += f"; the closest is {quoted(unused[close[0]])}"
        raise ValueError(cause)

    def _require_words(self, opening: str = "") -> None:
        if all(map(is_value, self._names)):
            raise ValueError(f"{opening}row {self._row} holds numbers, so the header is missing")


class _Reader:
    """Converts a batch of rows at a time, so that the text of the numbers is never held whole."""

    def __init__(
        self,
        records: Records,
        header: _Header,
        request: Request,
        names: list[str],
        blank: list[int],
    ) -> None:
        self._records, self._request, self._names, self._blank = records, request, names, blank
        self._numeric = [*names, *request.numbers]
        self._indices = [header.index(name) for name in self._numeric]
        self._label_indices = {
            name: header.index(name) for name in (*request.labels, *request.texts)
        }
        self._caption_indices = sorted(set(range(len(records.header))) - set(self._indices))
        self._numerals = Numerals(request.decimal, records.separator)

    def read(self) -> Table:
        values, rows = array("d"), array("q")
        texts: dict[str, list[str]] = {name: [] for name in self._label_indices}
        captions: dict[int, str] = {}
        source = self._records.rows(self._request.keep_empty)
        size = _CELLS_AT_ONCE // len(self._records.header) + 1
        while batch := list(itertools.islice(source, size)):
            self._check_unnamed(batch)
            values.frombytes(self._convert(batch).tobytes())
            captions |= self._captions(batch, len(rows))
            rows.extend(number for number, _ in batch)
            for name, index in self._label_indices.items():
                texts[name] += [cells[index].strip() for _, cells in batch]
        if not rows:
            raise ValueError(f"there is no data below the header in row {self._records.header_row}")
        matrix, width = np.frombuffer(values).reshape(len(rows), -1), len(self._names)
        numbers = dict(zip(self._request.numbers, matrix[:, width:].T, strict=True))
        for name, column in texts.items():
            if (converted := self._convert_labels(name, column, rows)) is not None:
                numbers[name] = converted
        self._numerals.finish()
        if not self._request.keep_totals:
            _check_totals([*matrix.T[:width], *numbers.values()], captions, rows)
        labels = {name: np.array(column, object) for name, column in texts.items()}
        return Table(matrix[:, :width], self._names, numbers, labels, np.asarray(rows))

    def _convert(self, batch: list[tuple[int, list[str]]]) -> np.ndarray:
        def locate(index: int) -> str:
            row, column = divmod(index, len(self._numeric))
            return place(batch[row][0], self._numeric[column])

        indices = self._indices
        return self._numerals.convert([cells[i] for _, cells in batch for i in indices], locate)

    def _convert_labels(
        self, name: str, cells: list[str], rows: Sequence[int]
    ) -> np.ndarray | None:
        words = [cell for cell in dict.fromkeys(cells) if not is_number(cell)]
        for word in words:
            if cause := why_missing(word):
                raise ValueError(f"{place(rows[cells.index(word)], name)}: {cause}")
        if words or name in self._request.texts:
            return None
        return self._numerals.convert(cells, lambda i: place(rows[i], name))

    def _captions(self, batch: list[tuple[int, list[str]]], first: int) -> dict[int, str]:
        indices = self._caption_indices
        distinct = {cells[i] for _, cells in batch for i in indices}
        found = {cell for cell in distinct if CAPTION.fullmatch(cell.strip())}
        rows = enumerate(batch if found else (), first)
        return {n: cells[i].strip() for n, (_, cells) in rows for i in indices if cells[i] in found}

    def _check_unnamed(self, batch: list[tuple[int, list[str]]]) -> None:
        """A column without a name is a margin if it is empty, and else often a row number."""
        for index, (number, cells) in itertools.product(self._blank, batch):
            if cells[index].strip():
                cause = f"column {index + 1} has a value in row {number}, but no name"
                raise ValueError(f'{cause}; name it, or leave it out with --drop ""')


def _check_totals(columns: list[np.ndarray], captions: dict[int, str], rows: Sequence[int]) -> None:
    if (index := find_summary(columns, captions)) is not None:
        advice = "remove it and any like it or, if it is data, pass --keep-totals"
        raise ValueError(f"row {rows[index]} holds the totals or means of other rows; {advice}")
