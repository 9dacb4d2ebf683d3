"""Finds a table's separator and its header, from its first lines."""

import contextlib
import csv
import re
import unicodedata
from collections.abc import Collection, Iterator
from typing import NamedTuple

from jaxprox._cli.numerals import is_number, is_value

_SEPARATORS = ",;\t|"
_MOST_ROWS = 50
_DECLARATION = re.compile(r'"?sep=(.)"?[,;\t ]*\n', re.I)


class Layout(NamedTuple):
    """A row is as a spreadsheet counts it, and spans several lines if a quoted cell does."""

    separator: str
    lines_above: int
    rows_above: int


class _Row(NamedTuple):
    layout: Layout
    cells: list[str]


def spelling(name: str) -> str:
    """What names are matched by. Systems differ in whether an accent is its own character."""
    return unicodedata.normalize("NFC", name.strip())


def trimmed(cells: list[str]) -> list[str]:
    """The cells without padding, and without the empty ones that trailing separators make."""
    cells = [cell.strip() for cell in cells]
    while cells and not cells[-1]:
        cells.pop()
    return cells


def find_layout(lines: list[str], wanted: Collection[str]) -> Layout:
    """The header is the first row with most of the `wanted` names, and else the most like one."""
    declared = _DECLARATION.fullmatch(lines[0]) if lines else None
    tables = [
        list(_first_rows(lines, separator, skip=int(declared is not None)))
        for separator in (declared[1] if declared else _SEPARATORS)
    ]
    names = {spelling(name).casefold() for name in wanted}
    candidates = [(rows, index) for rows in tables for index in range(len(rows))]
    if not candidates:
        raise ValueError("the file is empty")
    rows, index = max(candidates, key=lambda pair: _likeness(pair[0], pair[1], names))
    header = rows[index]
    for row in rows[:index]:
        # Skipping this as a title would lose data.
        if len(row.cells) == len(header.cells) < 2 * sum(map(is_value, filter(None, row.cells))):
            number = row.layout.rows_above + 1
            raise ValueError(f"row {number} holds numbers, but no header above names the columns")
    return header.layout


def _first_rows(lines: list[str], separator: str, skip: int) -> Iterator[_Row]:
    reader = csv.reader(lines[skip:], delimiter=separator, skipinitialspace=True)
    above, count = skip, 0
    with contextlib.suppress(csv.Error):  # A wrong separator makes a wide row one huge cell.
        for number, row in enumerate(reader, skip):
            if cells := trimmed(row):
                yield _Row(Layout(separator, above, number), cells)
                if (count := count + 1) > _MOST_ROWS:
                    return
            above = skip + reader.line_num


def _likeness(rows: list[_Row], index: int, names: set[str]) -> tuple[int, ...]:
    cells = list(filter(None, rows[index].cells))
    found = len(names.intersection(spelling(cell).casefold() for cell in cells))
    words = sum(not is_number(cell) for cell in cells)
    fits_next = any(len(row.cells) == len(rows[index].cells) for row in rows[index + 1 : index + 4])
    return found, words > 0 and len(cells) > 1, fits_next, words, len(cells)
