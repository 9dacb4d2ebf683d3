"""Fits to tables, their coefficient files, and `predict`, against other libraries.

The files in `stored/coefficients` were written by the command of release 665e113.
"""

import csv
import io
import json
import re
import shlex
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from scipy.special import expit, softmax
from sklearn import linear_model
from sklearn.datasets import dump_svmlight_file
from sklearn.metrics import log_loss

from jaxprox._cli.coefficients import read_coefficients
from jaxprox._cli.main import run

STORED = Path(__file__).parents[1] / "stored" / "coefficients"
NAMES = ["age", "dose", "größe", "x 4"]
PLAIN = "--no-intercept --no-standardize"
RANDOM = np.random.default_rng(0)
X = RANDOM.normal(size=(80, 4))
SCORE, OFFSET = X @ [0.8, -0.5, 0, 0.1], RANDOM.normal(size=80) / 3
WEIGHTS = RANDOM.integers(1, 4, 80)
AMOUNTS = RANDOM.gamma(2, np.exp(SCORE + OFFSET))
COUNTS = RANDOM.poisson(AMOUNTS)
NOISY = SCORE + RANDOM.normal(size=80)


@pytest.fixture(autouse=True)
def _folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def write(name="data.csv", **columns):
    pd.DataFrame(X, columns=NAMES).assign(**columns).to_csv(name, index=False)


@pytest.fixture
def printed(capsys):
    def call(line):
        assert run(shlex.split(line)) == 0
        return capsys.readouterr().out

    return call


@pytest.fixture
def fit(printed):
    return lambda line: json.loads(printed(f"{line} --json --out coef.txt"))


@pytest.fixture
def predict(printed):
    return lambda line="coef.txt data.csv": pd.read_csv(io.StringIO(printed(f"predict {line}")))


@pytest.fixture
def refusal(capsys):
    def call(line):
        assert run(shlex.split(line)) == 2
        out, err = capsys.readouterr()
        assert out == ""
        return err

    return call


def coefficients(result):
    assert list(result["coefficients"]) == NAMES
    return np.array(list(result["coefficients"].values()))


def test_a_lasso_is_shown_by_name_and_predicts_by_name(printed, predict):
    write(y=NOISY, id=[f"p{i}" for i in range(80)])
    text = printed("fit data.csv --target y --drop id --lam 0.2 --no-standardize --out coef.txt")
    peer = linear_model.Lasso(0.2, tol=1e-12).fit(X, NOISY)
    shown = dict(line.rsplit(None, 1) for line in text.split("coefficient\n")[1].splitlines())
    expected = {name: value for name, value in zip(NAMES, peer.coef_, strict=True) if value}
    assert 0 < len(expected) < 4
    expected["(intercept)"] = peer.intercept_
    assert {name: float(value) for name, value in shown.items()} == pytest.approx(expected, 1e-4)
    np.testing.assert_allclose(np.loadtxt("coef.txt", encoding="ascii"), peer.coef_, atol=1e-6)

    new = pd.read_csv("data.csv").iloc[:, ::-1].assign(y=None)
    new.to_csv("new.csv", sep=";", decimal=",", encoding="cp1252")
    found = predict("coef.txt new.csv")
    np.testing.assert_allclose(found["prediction"], peer.predict(X), atol=1e-6)
    assert printed("predict coef.txt new.csv --json --out out.json") == ""
    pd.testing.assert_frame_equal(
        pd.DataFrame(json.loads(Path("out.json").read_text())["rows"]), found
    )


@pytest.mark.parametrize(
    ("flags", "family", "y"),
    [
        ("poisson", sm.families.Poisson(), COUNTS),
        ("gamma", sm.families.Gamma(sm.families.links.Log()), AMOUNTS),
        ("tweedie --power 1.3", sm.families.Tweedie(var_power=1.3), COUNTS),
        ("negative-binomial --theta 4", sm.families.NegativeBinomial(alpha=0.25), COUNTS),
    ],
)
def test_families_with_weights_and_offsets(fit, predict, flags, family, y):
    write(y=y, w=WEIGHTS, o=OFFSET)
    result = fit(
        f"fit data.csv --target y --weights w --offset o --lam 0 --intercept --loss {flags}"
    )
    peer = sm.GLM(y, sm.add_constant(X), family, offset=OFFSET, freq_weights=WEIGHTS).fit(tol=1e-12)
    np.testing.assert_allclose([result["intercept"], *coefficients(result)], peer.params, atol=1e-4)
    np.testing.assert_allclose(predict()["prediction"], peer.fittedvalues, rtol=1e-3)


@pytest.mark.parametrize("ties", ["efron", "breslow"])
def test_cox_with_text_strata_and_late_entry(fit, predict, ties):
    time, event, site = np.ceil(3 / AMOUNTS), WEIGHTS > 1, np.tile(["north", "south"], 40)
    start = np.floor(time / 2) - 0.5
    write(t=time, e=np.where(event, "TRUE", "FALSE"), s=start, site=site)
    result = fit(f"fit data.csv --time t --event e --start s --strata site --ties {ties} --lam 0")
    peer = sm.PHReg(time, X, event, entry=start.clip(min=0), strata=site, ties=ties).fit()
    np.testing.assert_allclose(coefficients(result), peer.params, atol=1e-4)
    np.testing.assert_allclose(predict()["risk_score"], X @ peer.params, atol=1e-3)


@pytest.mark.parametrize(("cuts", "flags"), [([0], ""), ([-0.5, 0.5], "--loss multinomial")])
def test_text_labels(fit, predict, cuts, flags):
    y = np.array(["no", "yes", "maybe"])[np.digitize(NOISY, cuts)]
    write(y=y, w=WEIGHTS)
    pd.read_csv("data.csv").iloc[:30, ::-1].to_csv("test.tsv", sep="\t", index=False)
    problem = "--target y --weights w --penalty squared-l2 --lam 0.1 --no-standardize"
    result = fit(f"fit data.csv {problem} --test test.tsv {flags}")
    peer = linear_model.LogisticRegression(C=10 / WEIGHTS.sum(), tol=1e-12).fit(X, y, WEIGHTS)
    chances, found = peer.predict_proba(X), predict()
    assert result["labels"] == peer.classes_.tolist()
    assert result["test_accuracy"] == pytest.approx(peer.score(X[:30], y[:30], WEIGHTS[:30]))
    expected = log_loss(y[:30], chances[:30], sample_weight=WEIGHTS[:30])
    assert result["test_loss"] == pytest.approx(expected, 1e-4)
    assert found["label"].tolist() == peer.predict(X).tolist()
    np.testing.assert_allclose(
        found[[f"probability_{c}" for c in peer.classes_]], chances, atol=1e-4
    )


def test_a_path_predicts_at_every_lam_or_at_one(fit, predict, refusal):
    write(y=NOISY)
    rows = fit(f"path data.csv --target y --num-lams 3 {PLAIN}")["rows"]
    expected = linear_model.lasso_path(X, NOISY, alphas=[row["lam"] for row in rows], tol=1e-12)[1]
    np.testing.assert_allclose([coefficients(row) for row in rows], expected.T, atol=1e-6)
    np.testing.assert_allclose(predict(), X @ expected, atol=1e-5)
    one = predict(f"coef.txt data.csv --lam {rows[1]['lam']:.6g}")
    np.testing.assert_allclose(one["prediction"], X @ expected[:, 1], atol=1e-5)
    assert "the nearest is" in refusal("predict coef.txt data.csv --lam 7")


@pytest.mark.parametrize("command", ["fit --lam 0.15", "path --num-lams 4", "cv --num-lams 8"])
@pytest.mark.parametrize("penalty", ["mcp", "scad"])
def test_concave_penalties_end_at_stationary_points(fit, command, penalty):
    write(y=NOISY)
    result = fit(f"{command} data.csv --target y --penalty {penalty} --gamma 6 {PLAIN}")
    if command.startswith("path"):
        result = result["rows"][1]
    lam, x = result.get("best_lam", result.get("lam", 0.15)), coefficients(result)
    slope = np.clip((6 * lam - abs(x)) / (6 if penalty == "mcp" else 5), 0, lam)
    pull = X.T @ (NOISY - X @ x) / 80
    assert x.any() and (abs(pull) <= lam + 1e-6).all()
    np.testing.assert_allclose(pull[x != 0], (slope * np.sign(x))[x != 0], atol=1e-5)


def test_names_stay_inert_and_round_trip(printed, predict):
    names = ['=HYPERLINK("x")', "a\n1.5", "b,=1;+2\t@3 -4", "-\x1b[2J\x85\u2028\u202e%41 é#"]
    labels = ["=1+1", "x,@y\n-z"]
    frame = pd.DataFrame(X, columns=names).assign(y=np.array(labels)[(NOISY > 0) * 1])
    frame.to_csv("data.csv", index=False, quoting=csv.QUOTE_ALL)
    shown = printed("fit data.csv --target y --lam 0.001 --out coef.txt")
    stored, predicted = Path("coef.txt").read_text("ascii"), printed("predict coef.txt data.csv")
    for text in (shown, stored, predicted):
        assert text.replace("\n", "").isprintable()
        cells = [cell.strip(' "') for cell in re.split("[,;\t\n]", text)]
        assert all(
            re.fullmatch(r"-[\d.e-]+", cell) for cell in cells if cell.startswith(tuple("=+-@"))
        )
    assert np.loadtxt("coef.txt").shape == (4,) and len(predicted.splitlines()) == 81
    model = read_coefficients("coef.txt")
    assert (model.names, model.labels) == (names, labels)
    rows = json.loads(printed("predict coef.txt data.csv --json"))["rows"]
    assert {row["label"] for row in rows} == set(labels)


@pytest.mark.parametrize("data", ["data.svm", "data.csv --drop id"])
def test_released_files(predict, data):
    write(id=range(80))
    dump_svmlight_file(np.c_[X, NOISY], COUNTS, "data.svm", zero_based=False)

    def stored(name):
        note = re.search("# intercept: (.*)", (STORED / name).read_text())
        intercept = np.array(note[1].split(), float) if note else 0
        return f"{shlex.quote(str(STORED / name))} {data}", X @ np.loadtxt(
            STORED / name
        ) + intercept

    line, z = stored("logistic.txt")
    found = predict(line)
    np.testing.assert_allclose(found["probability_2"], expit(z))
    assert found["label"].tolist() == (1 + (z > 0)).tolist()
    line, z = stored("path.txt")
    np.testing.assert_allclose(predict(line), z)
    np.testing.assert_allclose(predict(f"{line} --loss poisson"), np.exp(z))
    line, z = stored("multinomial.txt")
    found = predict(f"{line} --lam 0.0722222")
    np.testing.assert_allclose(found.iloc[:, 1:], softmax(z[:, 3:], axis=1))
    assert found["label"].tolist() == np.array([1, 2, 5])[z[:, 3:].argmax(axis=1)].tolist()


@pytest.mark.parametrize("zero_based", [False, True])
def test_a_libsvm_fit_predicts_a_file_that_lacks_its_outer_columns(fit, predict, zero_based):
    inner = X * [0, 1, 1, 0]
    dump_svmlight_file(X, COUNTS, "train", zero_based=zero_based)
    dump_svmlight_file(inner, COUNTS, "new", zero_based=zero_based)
    assert "coefficients" not in fit("fit train --loss poisson --lam 0.01")
    expected = np.exp(inner @ np.loadtxt("coef.txt"))
    np.testing.assert_allclose(predict("coef.txt new")["prediction"], expected)


GOOD = (
    "# format: 1\n# first index: 1\n# lam: 0.1\n# intercept: 1\n# loss: poisson\n# columns: 2\n"
    "# names: age dose\n0.25\n-1.5\n"
)


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ("format: 1", "format: 2", "newer jaxprox"),
        ("poisson", "probit", "newer jaxprox"),
        ("# format: 1\n", "", "not a coefficient file"),
        ("# lam: 0.1\n", "", "'lam' is missing"),
        ("index: 1", "index: 2", "'first index'"),
        ("intercept: 1", "intercept: 1 2", "'intercept' must have 1"),
        ("poisson", "logistic", "0 labels"),
        ("age dose", "age", "but 1 names"),
        ("age dose", "age age", "'names' is damaged"),
        ("age dose", "age\0 dose", "control character"),
        ("0.25", "nan", "line 8: 'nan' is not a finite"),
        ("0.25", "0.25 1", "line 8 has 2 numbers"),
        ("-1.5\n", "-1.5\n" + GOOD, "a second coefficient file"),
        ("age dose", "age weight", "data.csv: no column is named 'weight'"),
        ("# names", "# offset: exposure\n# names", "no column is named 'exposure'"),
        ("# names: age dose\n", "", "the fit has 2 columns and no names, but the table has 4"),
    ],
)
def test_predict_refuses(refusal, old, new, message):
    write()
    Path("coef.txt").write_text(GOOD.replace(old, new))
    assert message in refusal("predict coef.txt data.csv")


def test_a_file_cut_anywhere_is_refused(predict, refusal):
    write()
    for size in range(len(GOOD)):
        Path("coef.txt").write_text(GOOD[:size])
        assert "coef.txt: " in refusal("predict coef.txt data.csv")
    Path("coef.txt").write_text(GOOD, encoding="utf-16", newline="\r\n")
    np.testing.assert_allclose(predict()["prediction"], np.exp(1 + X[:, :2] @ [0.25, -1.5]))
    assert "would overwrite" in refusal("predict coef.txt data.csv --out coef.txt")
    assert "of a poisson fit" in refusal("predict coef.txt data.csv --loss huber")
    Path("data.svm").write_text("1 1:2 2:3\n")
    assert "needs columns by name" in refusal("predict coef.txt data.svm")


@pytest.mark.parametrize(
    ("flags", "message"),
    [
        ("", "name the column to predict with --target"),
        ("--target a", "row 2, column 'kind': 'p' is not a number.*--drop"),
        ("--target kind", "row 2, column 'kind': .*--loss multinomial"),
        ("--target kind --loss logistic", "two labels, but the file has 3: 'p', 'q', 'r'"),
        ("--target kind --loss multinomial --test new.csv", "row 2, .*label 's' is not in"),
        ("--target a --drop kind --loss gamma", "row 3, column 'a': gamma needs"),
        ("--target a --drop kind --weights b", "row 4, column 'b': a weight"),
        ("--time a --event b --drop kind", "row 3, column 'b': an event"),
        ("--time a --event c --start b --drop kind", "row 2, column 'b': a start"),
        ("--time a", "--time and --event"),
        ("--time a --event c --intercept", "no --intercept"),
        ("--target a --strata kind", "--strata needs --loss cox"),
        ("--target a --power 1.2", "--power needs --loss tweedie"),
        ("--target a --gamma 3", "--gamma needs --penalty mcp or scad"),
        ("--target a --weights a", "both name the column 'a'"),
        ("--target a --drop absent", "no column is named 'absent'"),
        ("--target kind --loss multinomial --offset a", "no --offset"),
        ("--weights a", "--weights needs a table"),
    ],
)
def test_fit_refuses(refusal, flags, message):
    Path("data.csv").write_text("a,b,c,d,kind\n1,1,1,1,p\n0,2,0,2,q\n3,-1,1,3,r\n")
    Path("new.csv").write_text("a,b,c,d,kind\n1,1,1,1,s\n")
    assert re.search(message, refusal(f"fit data.csv --lam 1 {flags}"))


@pytest.mark.slow
def test_the_sweep_takes_a_table(printed):
    write(y=NOISY)
    rows = json.loads(printed(f"sweep data.csv --target y --lam 0.1 --json {PLAIN}"))["rows"]
    x = linear_model.Lasso(0.1, fit_intercept=False, tol=1e-12).fit(X, NOISY).coef_
    expected = np.mean((X @ x - NOISY) ** 2) / 2 + 0.1 * abs(x).sum()
    assert [row["objective"] for row in rows] == pytest.approx([expected] * 9)
