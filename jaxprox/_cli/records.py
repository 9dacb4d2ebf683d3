"""The rows of a CSV or TSV file as cells of text, within the limits on its size."""

import contextlib
import csv
import itertools
import os
import re
from collections.abc import Collection, Iterable, Iterator

from jaxprox._cli.layout import find_layout, trimmed
from jaxprox._cli.limits import MAX_BYTES, MAX_CELLS, MAX_COLUMNS, MAX_LINE
from jaxprox._cli.numerals import is_number
from jaxprox._text import BOM, decode_lines, decompress

_FIRST_LINES = 1000
_FIRST_CHARACTERS = 1_000_000
_NOT_TEXT = {
    b"PK\x03\x04": "an xlsx or ods workbook, or a zip archive",
    b"\xd0\xcf\x11\xe0": "an xls workbook",
    b"PAR1\x15": "a Parquet file",
    b"%PDF-": "a PDF file",
}
_UNDECODED = re.compile("[\udc80-\udcff]")


class Records:
    """The header, and the rows below it with their numbers. Errors do not name the file."""

    def __init__(self, path: str, lines: Iterator[str], wanted: Collection[str]) -> None:
        first = _first_lines(lines)
        self.separator, lines_above, rows_above = find_layout(first, wanted)
        self._rows = self._split(itertools.chain(first[lines_above:], lines), rows_above)
        self.header_row, header = next(self._rows)
        self.header = trimmed(header)
        if len(self.header) > MAX_COLUMNS:
            raise ValueError(f"the table has more columns than the limit of {MAX_COLUMNS:,}")
        self._check_quotes(self.header_row, header)
        self._most_lines = MAX_CELLS // len(self.header)
        if os.path.isfile(path):  # A pipe can be read only once.
            self._count_ahead(path)

    def rows(self, keep_empty: bool) -> Iterator[tuple[int, list[str]]]:
        """A blank line is a row only in a table of one column, where it needs no separator."""
        width = len(self.header)
        for number, cells in self._rows:
            if number > self._most_lines:
                raise self._too_many_cells()
            if not (text := "".join(cells)).strip():
                if width > 1 and not (keep_empty and len(cells) > 1):
                    continue
                cells = [""] * width
            if "\n" in text:
                self._check_quotes(number, cells)
            if len(cells) < width or (len(cells) > width and len(trimmed(cells)) > width):
                raise self._ragged(number, cells)
            yield number, cells

    def _split(self, lines: Iterable[str], number: int) -> Iterator[tuple[int, list[str]]]:
        # A lenient reader would let a stray quote swallow rows. A strict one allows no padding.
        padding = re.compile(rf'("[^"]*")(?: +(?={re.escape(self.separator)}|$))?')
        lines = (padding.sub(r"\1", line) if '" ' in line else line for line in lines)
        reader = csv.reader(lines, delimiter=self.separator, skipinitialspace=True, strict=True)
        try:
            for cells in reader:
                number += 1
                yield number, cells
        except csv.Error as error:
            cause = "a quote is unclosed or misplaced, or a cell is too long"
            raise ValueError(f"row {number + 1}: {cause} ({error})") from None

    def _check_quotes(self, number: int, cells: list[str]) -> None:
        """Two bare quotes, such as ditto marks, make one cell of all the rows between them."""
        for cell in cells:
            inner = cell.replace("\n", self.separator).split(self.separator)[1:-1]
            holds_a_row = "\n" in cell and cell.count(self.separator) >= len(self.header) - 1
            if holds_a_row and (self.separator == "\t" or any(map(is_number, inner))):
                cause = "a quote opens a cell that swallows the next row"
                raise ValueError(
                    f"row {number}: {cause}; remove the quote, or double and enclose it"
                )

    def _count_ahead(self, path: str) -> None:
        """Counting lines is far quicker than parsing them, so a refusal need not wait for that."""
        with open(path, "rb") as file:
            feeds = returns = 0
            for block in _within_limit(decompress(file)):
                feeds, returns = feeds + block.count(b"\n"), returns + block.count(b"\r")
                if max(feeds, returns) > self._most_lines:
                    raise self._too_many_cells()

    def _too_many_cells(self) -> ValueError:
        size = f"over {self._most_lines:,} lines of {len(self.header):,} columns"
        return ValueError(f"the table has {size}; the limit is {MAX_CELLS:,} cells")

    def _ragged(self, number: int, cells: list[str]) -> ValueError:
        width = len(self.header)
        count = len(cells) if len(cells) < width else len(trimmed(cells))
        cause = (
            f"row {number} has {count} cells, but the header in row {self.header_row} has {width}"
        )
        if count > width:
            cause += f"; a name may be missing, or a cell with {self.separator!r} may lack quotes"
        return ValueError(cause)


@contextlib.contextmanager
def open_records(path: str, wanted: Collection[str]) -> Iterator[Records]:
    """Puts the file's name on every `ValueError` that is raised while it is open."""
    with open(path, "rb") as file:
        try:
            _check_bytes(os.fstat(file.fileno()).st_size)
            for magic, kind in _NOT_TEXT.items():
                if file.peek().startswith(magic):
                    raise ValueError(f"this is {kind}; save the table as CSV")
            yield Records(path, _lines(_within_limit(decompress(file))), wanted)
        except ValueError as error:
            raise ValueError(f"{path}: {error}") from None


def _check_bytes(size: int) -> None:
    if size > MAX_BYTES:
        raise ValueError(f"the table is larger than the limit of {MAX_BYTES:,} bytes")


def _within_limit(blocks: Iterator[bytes]) -> Iterator[bytes]:
    size = 0
    for block in blocks:
        _check_bytes(size := size + len(block))
        yield block


def _lines(blocks: Iterator[bytes]) -> Iterator[str]:
    for line in decode_lines(blocks, "surrogateescape", MAX_LINE):
        if not line.isascii():
            line = line.lstrip(BOM)
            if _UNDECODED.search(line):  # Not UTF-8, so what a spreadsheet on Windows saves.
                line = line.encode(errors="surrogateescape").decode("cp1252", errors="replace")
        if "\0" in line:
            raise ValueError("this is a binary or damaged file, not text; save the table as CSV")
        yield line


def _first_lines(lines: Iterator[str]) -> list[str]:
    first, size = [], 0
    for line in itertools.islice(lines, _FIRST_LINES):
        first.append(line)
        if (size := size + len(line)) > _FIRST_CHARACTERS:
            break
    return first
