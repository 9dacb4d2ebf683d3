"""Turns a table's cells into numbers, with one decimal mark for the whole file."""

import contextlib
import math
import re
from collections.abc import Callable, Sequence

import numpy as np

from jaxprox._cli.names import quoted

MARKS = {"point": ".", "comma": ","}
TRUTHS = {"true": 1.0, "false": 0.0}

_OTHER = {".": ",", ",": "."}
_SIGNS = str.maketrans("\u2212\uff0d\uff0b\uff0e", "--+.")  # Typeset and full-width.
_NUMBER = re.compile(r"[+-]?(?:\d+(?:\.\d*|,\d+)?|[.,]\d+)(?:[eE][+-]?\d+)?")
_GROUPED = re.compile(r"[+-]?[1-9]\d{0,2}([.,' \xa0\u2009\u202f\u2019])\d{3}(?:\1\d{3})*([.,]\d+)?")
_MISSING = re.compile(r"n/?a|<na>|null|\?|[+-]?(nan|inf|infinity)|#(n/a|[a-z/0]+[!?])", re.I)
_ADVICE = "say which mark is decimal, with --decimal point or --decimal comma"


def _tidy(cell: str) -> str:
    return cell.strip() if cell.isascii() else cell.strip().translate(_SIGNS)


def is_number(cell: str) -> bool:
    """Whether it is one under some convention."""
    text = _tidy(cell)
    return bool(_NUMBER.fullmatch(text) or _GROUPED.fullmatch(text))


def why_missing(cell: str) -> str | None:
    """The cause, if the cell stands for no value."""
    if not (text := cell.strip()):
        return "the cell is empty; fill it in, or remove the row"
    if _MISSING.fullmatch(text):
        return f"{quoted(text)} is a missing or infinite value; fill it in, or remove the row"
    return None


def is_value(cell: str) -> bool:
    """Whether it could stand in a column of numbers, and so is neither a name nor prose."""
    return is_number(cell) or cell.strip().lower() in TRUTHS or why_missing(cell) is not None


class Numerals:
    """Reads `1,234` as a fraction, and `finish` objects unless another cell has confirmed that.

    Args:
        decimal: A key of `MARKS`, if the user chose. The other mark may then group thousands.
        separator: That of the table. Between commas, a point is taken to be decimal.
    """

    def __init__(self, decimal: str | None, separator: str) -> None:
        self._chosen = None if decimal is None else MARKS[decimal]
        self._mark = self._chosen
        self._is_certain = decimal is not None
        self._trusts_points = separator == ","
        self._first = ""

    def convert(self, cells: Sequence[str], place: Callable[[int], str]) -> np.ndarray:
        """`place` names the row and column of the cell at an index."""
        # Python alone would read 1_0 as 10.
        doubtful = "_" + (_OTHER[self._mark] if self._mark and self._is_certain else ".,")
        joined = "".join(cells)
        if not any(letter in joined for letter in doubtful):
            plain = [cell.replace(",", ".") for cell in cells] if "," in joined else cells
            with contextlib.suppress(ValueError):
                if np.isfinite(values := np.array(plain, float)).all():
                    return values
        known = {}
        for cell in dict.fromkeys(cells):
            try:
                known[cell] = self._parse(cell)
            except ValueError as error:
                raise ValueError(f"{place(cells.index(cell))}: {error}") from None
            if self._mark and not self._first and self._mark in cell:
                self._first = f"{place(cells.index(cell))}: {quoted(cell.strip())}"
        return np.array([known[cell] for cell in cells])

    def finish(self) -> None:
        if self._mark and not self._is_certain:
            cause = "is ambiguous, since its mark may be decimal or separate thousands"
            raise ValueError(f"{self._first} {cause}; {_ADVICE}")

    def _parse(self, cell: str) -> float:
        text = _tidy(cell)
        if text.lower() in TRUTHS:
            return TRUTHS[text.lower()]
        if grouped := _GROUPED.fullmatch(text):
            group = grouped[1]
            if group not in _OTHER or (
                _OTHER[group] == self._chosen and group not in (grouped[2] or "")
            ):
                text = text.replace(group, "")
            elif self._chosen is None and not _NUMBER.fullmatch(text):
                raise ValueError(f"{quoted(text)} has thousands separators; {_ADVICE}")
        if not _NUMBER.fullmatch(text):
            advice = "correct it, or leave the column out of the fit with --drop"
            raise ValueError(why_missing(text) or f"{quoted(text)} is not a number; {advice}")
        for mark in _OTHER:
            if mark in text:
                self._note(mark, text, could_group=bool(grouped and grouped[1] == mark))
        if not math.isfinite(value := float(text.replace(",", "."))):
            raise ValueError(f"{quoted(text)} is too large for float64")
        return value

    def _note(self, mark: str, text: str, could_group: bool) -> None:
        if self._chosen not in (None, mark):
            raise ValueError(f"{quoted(text)} does not have the mark that --decimal names")
        if self._mark not in (None, mark):
            cause = f"the file mixes points and commas: {quoted(text)} here, and at {self._first}"
            raise ValueError(f"{cause}; if one separates thousands, {_ADVICE}")
        self._mark = mark
        self._is_certain |= not could_group or (mark == "." and self._trusts_points)
