"""Tables as spreadsheets save them give the clean table's numbers, or a message with the cause."""

import gzip
import os
import threading

import pytest

from jaxprox._cli import records, table
from jaxprox._cli.table import Request, read_table

CLEAN = "größe,b,y\n1.5,-2,0.25\n1.234,1e-3,7\n0,4000,-1\n"
MATRIX, TARGET = [[1.5, -2], [1.234, 1e-3], [0, 4000]], [0.25, 7, -1]
SEMICOLONS = CLEAN.replace(",", ";")
CONTINENTAL = SEMICOLONS.replace(".", ",")


def with_quotes(text, separator, padding=""):
    rows = (line.split(separator) for line in text.splitlines())
    return "".join(",".join(f'{padding}"{cell}"{padding}' for cell in row) + "\n" for row in rows)


SPELLINGS = {
    "clean": CLEAN,
    "tabs": CLEAN.replace(",", "\t"),
    "semicolons": SEMICOLONS,
    "decimal commas": CONTINENTAL,
    "quoted decimal commas": with_quotes(CONTINENTAL, ";"),
    "padded quotes": with_quotes(CLEAN, ",", " "),
    "padding": CLEAN.replace(",", " ,  "),
    "declared separator": "sep=;\n" + CONTINENTAL,
    "title": 'Survey of 2024, part 1; draft, 5" pipes\n\n' + CLEAN,
    "title with the target's name": "y;;\nrows;3;\n;;\n" + CONTINENTAL,
    "title of two lines": '"Survey\nof 2024",,\n' + CLEAN,
    "crlf": CLEAN.replace("\n", "\r\n"),
    "cr": CLEAN.replace("\n", "\r"),
    "no final newline": CLEAN.rstrip(),
    "empty rows": CLEAN.replace("\n", "\n,,\n \n\n"),
    "trailing separators": CLEAN.replace("\n", ",,\n"),
    "margin": "".join(f",{line}\n" for line in CLEAN.splitlines()),
    "spaced thousands": CONTINENTAL.replace("4000", "4\xa0000"),
    "upper-case target": CLEAN.replace("y", "Y"),
}


@pytest.fixture
def read(tmp_path):
    def write_and_read(content, **request):
        path = tmp_path / "data.csv"
        path.write_bytes(content.encode() if isinstance(content, str) else content)
        return read_table(str(path), Request(**{"labels": ["y"], **request}))

    return write_and_read


@pytest.mark.parametrize("name", SPELLINGS)
def test_spellings_in_every_encoding(read, name, monkeypatch):
    monkeypatch.setattr(table, "_CELLS_AT_ONCE", 1)  # So that the quick conversion runs too.
    encodings = "utf-8", "utf-8-sig", "cp1252", "utf-16", "utf-16-le", "utf-16-be", "utf-32"
    contents = [SPELLINGS[name].encode(encoding) for encoding in encodings]
    for content in [*contents, gzip.compress(contents[3])]:
        found = read(content)
        assert found.names == ["größe", "b"]
        assert found.matrix.tolist() == MATRIX
        assert found.numbers["y"].tolist() == TARGET


@pytest.mark.parametrize("encoding", ["utf-16-le", "utf-16-be"])
def test_unmarked_utf16_that_starts_outside_ascii(read, encoding):
    assert read(CLEAN.replace("größe", "一年").encode(encoding)).names == ["一年", "b"]


def test_quoted_cells_hold_separators_quotes_and_newlines(read):
    found = read('"a, ""b"" ;\r\nc",note,y\n1,"x\n\n2,3",4\nTRUE,,"n, o"\n', dropped=["note"])
    assert found.names == ['a, "b" ;\nc']
    assert found.matrix.tolist() == [[1], [1]]
    assert found.texts["y"].tolist() == ["4", "n, o"]


@pytest.mark.parametrize(
    ("cells", "decimal", "expected"),
    [
        ("1,234;2", "comma", [1.234, 2]),
        ("1,234;1,234,567.5", "point", [1234, 1234567.5]),
        ("1.234;1.234,5", "comma", [1234, 1234.5]),
        ("1.234;2", "point", [1.234, 2]),
        ("1,234;0,125", None, [1.234, 0.125]),
    ],
)
def test_the_decimal_mark_is_chosen_or_confirmed(read, cells, decimal, expected):
    assert read(f"a;b;y\n{cells};1\n", decimal=decimal).matrix.tolist() == [expected]


@pytest.mark.parametrize(
    "cell", ["", " ", "NA", "nan", "-inf", "#N/A", "1e999", "1_0", "red", "5%"]
)
def test_a_bad_cell_is_named(read, cell, monkeypatch):
    monkeypatch.setattr(table, "_CELLS_AT_ONCE", 1)
    with pytest.raises(ValueError, match=r"data\.csv: row 5, column 'b': "):
        read(f"Title\na,b,y\n0.5,2,3\n\n4,{cell},6\n")


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("a;y\n1,234;1\n987;2\n", "row 2, column 'a': '1,234' is ambiguous.*--decimal"),
        ("a;y\n987;1\n1.234;2\n", "row 3, column 'a': '1.234' is ambiguous"),
        ('a,y\n1,"1,234"\n', "column 'y': '1,234' is ambiguous"),
        ("a;y\n1.234,5;1\n", "'1.234,5' has thousands separators"),
        ("a;y\n0,5;1\n1.234;2\n", "row 3, .*mixes points and commas.*row 2"),
        ("a,y\n1,NA\n", "row 2, column 'y': 'NA' is a missing"),
        ("a,y\n1,\n", "row 2, column 'y': the cell is empty"),
        ("a,a,y\n1,2,3\n", "columns 1 and 2 have the same name, 'a'"),
        (",a,y\n0,2,3\n", "column 1 has a value in row 2, but no name"),
        ("a,y\n1,2\n1,5,3\n", "row 3 has 3 cells, but the header in row 1 has 2"),
        ("a,b,y\n1,2\n1,2,3\n", "row 2 has 2 cells"),
        ("y,a,b\nn,1,\ny,3,4\nn,5,6\n", "row 2, column 'b': the cell is empty"),
        ('a,y\n1,"no\n2,yes\n3,"no"\n', "row 2: a quote is unclosed"),
        ("1,2\n3,4\n", "the header is missing"),
        ("1,2\n3,4\na,y\n5,6\n", "row 1 holds numbers"),
        ("a,yy\n1,2\n", "no column is named 'y'; row 1 has 'a', 'yy'; the closest is 'yy'"),
        ("y\n1\n", "no column is left"),
        ("a,y\n", "no data below the header"),
        ("\n \n", "the file is empty"),
        ("a,y\n1,2\n\x1b[2J,3\n", r"'\\x1b\[2J' is not a number"),
        (b"PK\x03\x04\x14\0\6\0", "an xlsx"),
        (bytes(range(256)), "binary"),
        (gzip.compress(CLEAN.encode(), mtime=0)[:-9], "truncated"),
    ],
)
def test_refusals_name_the_cause(read, content, message):
    with pytest.raises(ValueError, match=rf"data\.csv: .*({message})"):
        read(content)


def test_a_row_of_totals_is_not_data(read):
    content = "id,a,y\np,1,2\nq,3,4\nTotal,{},{}\n"
    with pytest.raises(ValueError, match="row 4 holds the totals"):
        read(content.format(4, 6), dropped=["id"])
    assert len(read(content.format(5, 5), dropped=["id"]).rows) == 3


def test_an_unnamed_index_can_be_dropped(read):
    assert read(",a,y\n0,2,3\n", dropped=[""]).matrix.tolist() == [[2]]


def test_names_that_differ_in_case_need_a_column_each(read):
    assert read("X,x,y\n1,2,3\n", features=["x", "X"]).matrix.tolist() == [[2, 1]]
    with pytest.raises(ValueError, match="no column is named 'x'"):
        read("X,y\n1,3\n", features=["x", "X"])


def test_a_table_of_one_column(read):
    assert read("a\n1,5\n2,5\n", labels=[], features=["a"]).matrix.tolist() == [[1.5], [2.5]]
    for rest in ('""\n2\n', "\n2\n", " \n2\n", "\n"):
        with pytest.raises(ValueError, match="row 3, column 'a': the cell is empty"):
            read(f"a\n1\n{rest}", labels=[], features=["a"])


@pytest.mark.parametrize("pack", [bytes, gzip.compress])
@pytest.mark.parametrize(
    ("limit", "size"), [("MAX_BYTES", 4004), ("MAX_CELLS", 2002), ("MAX_COLUMNS", 2)]
)
def test_limits_are_exact_and_come_before_any_cell(read, monkeypatch, limit, size, pack):
    content = b"a,y\n" + b"1,2\n" * 1000
    monkeypatch.setattr(records, limit, size)
    assert len(read(pack(content)).rows) == 1000
    monkeypatch.setattr(records, limit, size - 1)
    with pytest.raises(ValueError, match=f"limit (of|is) {size - 1:,}"):
        read(pack(content.replace(b"1", b"?")))


def test_an_endless_line_is_refused(read):
    with pytest.raises(ValueError, match="longer than the limit of 10,000,000"):
        read(gzip.compress(b"1," * 6_000_000))


def test_a_pipe_is_read_once(tmp_path):
    os.mkfifo(pipe := tmp_path / "pipe")
    threading.Thread(target=pipe.write_bytes, args=[CLEAN.encode()], daemon=True).start()
    assert read_table(str(pipe), Request(labels=["y"])).matrix.tolist() == MATRIX
