"""Tells classes and strata apart by their text, since codes such as 1.1 and 1.10 are no numbers."""

import contextlib
import re
from collections.abc import Callable, Sequence
from decimal import Decimal

import numpy as np

from jaxprox._cli.layout import spelling
from jaxprox._cli.names import quoted
from jaxprox._cli.numerals import TRUTHS, is_number

_PLAIN_NUMBER = re.compile(r"[+-]?(0|[1-9]\d{0,30})(\.\d+([eE][+-]\d\d)?)?")


def identity(label: str) -> str:
    """What a label is matched by. One program writes 1 where others write 1.0, +1 or TRUE."""
    text = spelling(label)
    if text.lower() in TRUTHS:
        return f"{TRUTHS[text.lower()]:g}"
    if is_number(text):
        text = text.replace(",", ".")
    if _PLAIN_NUMBER.fullmatch(text) and (value := Decimal(text)) == int(value):
        return str(int(value))
    return text


def number_labels(
    cells: Sequence[str], place: Callable[[int], str]
) -> tuple[list[int], np.ndarray]:
    """Where each label first occurs, in their order, and the number of each cell in that order.

    `place` names the row and column of the cell at an index.
    """
    firsts: dict[str, int] = {}
    for index, cell in enumerate(cells):
        firsts.setdefault(cell, index)
    found: dict[str, int] = {}
    for cell, index in firsts.items():
        if (other := found.setdefault(identity(cell), index)) != index:
            cause = f"{quoted(cell)} and {quoted(cells[other])} may be one label or two"
            raise ValueError(f"{place(index)}: {cause}; spell them alike, or rename one")
    keys = sorted(found)
    with contextlib.suppress(ValueError):  # Numbers go by their size.
        keys.sort(key=float)
    numbers = {cells[found[key]]: number for number, key in enumerate(keys)}
    return [found[key] for key in keys], np.array([numbers[cell] for cell in cells])
