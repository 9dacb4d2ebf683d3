"""Rows, labels and columns that a reader could take for others without a word."""

import json
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

from jaxprox._cli.main import run
from jaxprox._cli.table import Request, read_table
from jaxprox._cli.totals import find_summary

RANDOM = np.random.default_rng(3)
SALES = pd.DataFrame(
    {
        "region": np.repeat(["east", "north", "west"], 4),
        "units": RANDOM.integers(20, 900, 12),
        "change": 10 * RANDOM.normal(size=12),
        "y": RANDOM.lognormal(8, 1, 12),
    }
)


@pytest.fixture(autouse=True)
def _folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


@pytest.fixture
def call(capsys):
    def printed(line, status=0, **files):
        for name, text in files.items():
            Path(name).write_text(text)
        assert run(line.split()) == status
        return capsys.readouterr()

    return printed


def read(content, **request):
    Path("data").write_text(content if isinstance(content, str) else content.to_csv(index=False))
    return read_table("data", Request(**{"labels": ["y"], "dropped": ["region"], **request}))


def with_sums(table, rows, at, caption="?"):
    sums = table.iloc[rows, 1:].sum().to_frame().T.assign(region=caption)
    return pd.concat([table[:at], sums, table[at:]])


@pytest.mark.parametrize("caption", ["", "Insgesamt", "TOTAL"])
@pytest.mark.parametrize(
    ("rows", "at"),
    [(slice(12), 12), (slice(12), 0), (slice(12), 5), (slice(4, 8), 8), (slice(4, 8), 4)],
)
@pytest.mark.parametrize("decimals", [12, 0])
def test_totals_and_subtotals_are_refused_anywhere(caption, rows, at, decimals):
    table = with_sums(SALES, rows, at, caption).round(decimals)
    with pytest.raises(ValueError, match=f"row {at + 2} holds the totals"):
        read(table)
    assert len(read(table, keep_totals=True).rows) == 13


def test_a_small_subtotal_in_a_long_table():
    small = SALES.assign(**{name: SALES[name] // 7 for name in ("units", "change", "y")})
    table = with_sums(pd.concat([SALES] * 20 + [small, SALES]), slice(240, 245), 245, "Subtotal")
    with pytest.raises(ValueError, match="row 247 holds the totals"):
        read(table)


def test_totals_that_are_rounded_or_stand_beside_means():
    exact = with_sums(SALES, slice(12), 12).reset_index(drop=True)
    rounded, mixed = exact.copy(), exact.copy()
    rounded.iloc[-1, 1:] = [float(f"{value:.3g}") for value in exact.iloc[-1, 1:]]
    mixed.iloc[-1, 1:3] /= 12
    for table in (rounded, mixed):
        with pytest.raises(ValueError, match="row 14 holds the totals"):
            read(table)


@pytest.mark.parametrize("summary", ["sum", "mean", "median"])
def test_the_margins_of_pandas_are_refused(summary):
    table = SALES.pivot_table(index="region", aggfunc=summary, margins=True)
    with pytest.raises(ValueError, match="row 5 holds the totals or means"):
        read(table.to_csv())


def test_series_and_designs_are_not_taken_for_totals():
    doubling, fibonacci = 2.0 ** np.arange(20), np.array([1.0, 1, 2, 3, 5, 8])
    for series in (np.arange(1.0, 4), np.arange(1.0, 50), np.arange(-2.0, 3), doubling, fibonacci):
        for x in (series, series[::-1]):
            assert find_summary([x, 25 * x, 0.5 * x], {}) is None
    assert find_summary([*np.eye(3).repeat(2, axis=1), np.arange(6.0)], {}) is None


def test_small_random_tables_are_not_taken_for_totals():
    random = np.random.default_rng(4)
    for rows in [3, 4, 5, 8, 30] * 20:
        shape = random.integers(2, 5), rows
        for columns in (random.poisson(3, shape) * 1.0, random.normal(size=shape).round(1)):
            assert find_summary(list(columns), {}) is None


@pytest.mark.parametrize("separator", ["\t", ",", ";"])
@pytest.mark.parametrize(
    "rows",
    [
        'region|x|y\n"a|1|2\nb"|3|4\nc|5|7\n',
        'x|region|y\n1|"|2\n3|b|4\n5|"|7\n',
        'x|y|region\n1|2|"big\n\n3|4|12"\n5|7|c\n',
    ],
)
def test_bare_quotes_merge_no_rows(rows, separator):
    with pytest.raises(ValueError, match="row 2: a quote opens a cell that swallows"):
        read(rows.replace("|", separator))


def test_inches_and_prose_are_not_bare_quotes():
    assert read('region\tx\ty\n5" pipe\t1\t2\n7"\t3\t4\n').matrix.tolist() == [[1], [3]]
    assert read('x,region,y\n1,"up, down,\nleft, right",2\n').matrix.tolist() == [[1]]


def classes(*labels):
    """Each label has its own range of x."""
    rows = (f"{10 * n + k};{label}\n" for n, label in enumerate(labels) for k in range(3))
    return "x;y\n" + "".join(rows)


@pytest.mark.parametrize(
    "labels",
    [("1.1", "1.10"), ("038", "38", "401"), ("9.50", "10.50"), ("1" * 20, "1" * 19 + "2")],
)
def test_codes_stay_as_they_are_spelt(call, labels):
    loss = "--loss multinomial" if labels[2:] else ""
    line = f"fit a --target y --lam 0.001 --test a --out m --json {loss}"
    result = json.loads(call(line, a=classes(*labels)).out)
    assert (result["labels"], result["test_accuracy"]) == (list(labels), 1)
    predicted = [row.split(",")[0] for row in call("predict m a").out.splitlines()[1:]]
    assert predicted == np.repeat(labels, 3).tolist()


@pytest.mark.parametrize(
    ("train", "test", "is_same"),
    [
        ("0 1", "0.0 +1", True),
        ("FALSE TRUE", "false 1", True),
        ("0.5 1.5", "0,5 1,5", True),
        ("1.1 2", "1.10 2", False),
        ("38 40", "038 40", False),
        ("038 40", "38 40", False),
    ],
)
def test_held_out_labels_match_only_those_that_mean_the_same(call, train, test, is_same):
    files = {"a": classes(*train.split()), "b": classes(*test.split())}
    out, err = call("fit a --target y --lam 0.01 --test b --json", 0 if is_same else 2, **files)
    assert json.loads(out)["test_accuracy"] == 1 if is_same else "not in the training file" in err


@pytest.mark.parametrize("pair", [("1", "1.0"), ("TRUE", "true")])
@pytest.mark.parametrize(
    "flags", ["--target y --loss multinomial", "--time x --event e --strata y"]
)
def test_two_spellings_that_may_be_one_label_are_refused(call, pair, flags):
    table = f"x,z,e,y\n1,5,1,0\n2,3,1,{pair[0]}\n4,9,0,{pair[1]}\n"
    err = call(f"fit a --lam 1 {flags}", 2, a=table).err
    assert f"row 4, column 'y': '{pair[1]}' and '{pair[0]}' may be one label or two" in err


def test_a_regression_takes_numbers_however_they_are_spelt(call):
    line = "fit a --target y --lam 0.1 --json"
    assert json.loads(call(line, a=classes("1", "1.0", "2.5", "2.50", "03")).out)["loss"] == (
        "least-squares"
    )


NOTES = "# format: 1\n# first index: {}\n# lam: 0\n# loss: least-squares\n"


@pytest.mark.parametrize(
    ("names", "table", "message"),
    [
        ("p q", "p,q\n,\n1,2\n", "row 2, column 'p': the cell is empty"),
        ("p q", 'p,q\n1,2\n"",""\n3,4\n', "row 3, column 'p': the cell is empty"),
        ("p q", "p\tq\n1\t2\n\t\n", "row 3, column 'p': the cell is empty"),
        ("p q", "5,6\np,q\n1,2\n", "row 1 holds numbers"),
        ("p q", "5,NA\np,q\n1,2\n", "row 1 holds numbers"),
        ("p q", "p,q\n1,2\nend\n", "row 3 has 1 cells"),
        ("p q", "p,q\n17,210\n45,332\n28,71\n90,613\n", "row 5 holds the totals"),
        ("p", "p\n1\n\n3\n", "row 3, column 'p': the cell is empty"),
        (None, "NA,1\n2,3\n", "the header is missing"),
    ],
)
def test_predict_leaves_out_no_row(call, names, table, message):
    notes = NOTES.format(1) + (f"# names: {names}\n" if names else "")
    model = notes + "1\n" * len((names or "p q").split())
    assert message in call("predict m a", 2, m=model, a=table).err


def test_titles_and_blank_lines_are_not_rows_of_a_wider_table(call):
    model = NOTES.format(1) + "# names: p q\n1\n10\n"
    out = call("predict m a", m=model, a="Title\n,\np,q\n1,2\n\n3,4\n\n").out
    assert out.split() == ["prediction", "21.0", "43.0"]


@pytest.mark.parametrize("first", [0, 1])
def test_files_that_count_from_different_indices_are_not_mixed(call, first):
    files = {name: f"4 {i}:1\n9 {i + 1}:1\n0\n" for name, i in (("a", first), ("b", 1 - first))}
    assert "zero-based" in call("fit a --lam 0 --test b", 2, **files).err
    call("fit a --lam 0 --test b --same-indices --out m")
    assert "zero-based" in call("predict m b", 2).err
    predicted = np.float64(call("predict m b --same-indices").out.split()[1:])
    np.testing.assert_allclose(predicted, [0, 4, 0] if first else [9, 0, 0])


def test_a_file_that_could_count_either_way_is_pointed_out(call):
    out, err = call("predict m a", m=NOTES.format(0) + "4\n9\n", a="0 1:1\n")
    assert out.split()[1:] == ["9.0"] and "read as zero-based" in err
