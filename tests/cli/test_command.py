"""The `jaxprox` command."""

import json
import os
import pty
import re
import signal
import subprocess
import sys
import termios
import time

import numpy as np
import pytest
from sklearn import linear_model
from sklearn.datasets import dump_svmlight_file

from jaxprox._cli.coefficients import Coefficients, write_coefficients
from jaxprox._cli.main import run
from tests.catalogue import CLASSES, A, b
from tests.problems import lasso, lasso_value


@pytest.fixture(autouse=True)
def _files(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setenv("XDG_CACHE_HOME", str(tmp_path))
    dump_svmlight_file(np.insert(A, 3, 0, axis=1), b, "numbers", zero_based=False)
    dump_svmlight_file(A, 1 + (b > 0), "labels")
    dump_svmlight_file(A, 10 * CLASSES, "classes")


@pytest.fixture
def as_json(capsys):
    def call(line):
        assert run([*line.split(), "--json"]) == 0
        return json.loads(capsys.readouterr().out)

    return call


def test_fit_prints_writes_and_plots(capsys, tmp_path):
    assert run(["fit", "numbers", "--lam", "0.1", "--out", "x.txt", "--plot", "x.png"]) == 0
    printed, x = (
        dict(line.split(None, 1) for line in capsys.readouterr().out.splitlines()),
        lasso(A, b, 0.1),
    )
    assert list(printed) == ["loss", "objective", "nonzeros", "steps", "status", "time"]
    assert printed["objective"] == f"{lasso_value(A, b, 0.1, x):#.10g}"
    np.testing.assert_allclose(np.loadtxt("x.txt"), np.insert(x, 3, 0), atol=1e-6)
    assert (tmp_path / "x.png").read_bytes().startswith(b"\x89PNG")


@pytest.mark.parametrize(
    ("file", "flags"),
    [("labels", ""), pytest.param("classes", "--loss multinomial", marks=pytest.mark.slow)],
)
def test_any_labels_and_a_test_file_that_lacks_the_outer_columns(as_json, file, flags):
    labels = 1 + (b > 0) if file == "labels" else 10 * CLASSES
    held_out = A * np.r_[0, np.ones(10), 0]
    dump_svmlight_file(held_out, labels, "test")
    result = as_json(f"fit {file} --lam 0.05 --intercept --test test --out x.txt {flags}")
    peer = linear_model.LogisticRegression(
        C=0.5, l1_ratio=1, solver="saga", tol=1e-10, max_iter=10**6
    )
    peer.fit(A, labels)
    assert result["test_accuracy"] == peer.score(held_out, labels)
    np.testing.assert_allclose(np.loadtxt("x.txt", ndmin=2), peer.coef_.T, atol=1e-4)


@pytest.mark.slow
def test_path_and_cv(as_json):
    rows = as_json("path numbers --num-lams 6 --out path.txt --plot path.svg --test numbers")[
        "rows"
    ]
    expected = [lasso(A, b, row["lam"]) for row in rows]
    np.testing.assert_allclose(np.delete(np.loadtxt("path.txt"), 3, 0).T, expected, atol=1e-6)
    assert rows[-1]["test_loss"] == pytest.approx(lasso_value(A, b, 0, expected[-1]))
    result = as_json("cv numbers --num-lams 6 --plot cv.pdf")
    lam = min(result["rows"], key=lambda row: row["cv_loss"])["lam"]
    assert result["best_lam"] == lam <= result["one_se_lam"]
    assert result["objective"] == pytest.approx(lasso_value(A, b, lam, lasso(A, b, lam)))


def test_the_sweep_needs_no_file(as_json):
    rows = as_json("sweep --plot sweep.png")["rows"]
    assert [row["rho"] for row in rows] == [k / 10 for k in range(1, 10)]
    assert np.ptp([row["objective"] for row in rows]) < 1e-6


def test_a_large_lam_is_pointed_out(capsys):
    assert run(["fit", "numbers", "--lam", "99"]) == 0
    assert (
        f"lam is too large: every coefficient is zero from lambda_max = {abs(b @ A).max() / 40:.6g}"
        in (capsys.readouterr().err)
    )


def test_unconverged_has_its_own_status(capsys):
    line = "fit numbers --lam 0.1 --loss huber --penalty ElasticNet --method FISTA --max-steps 2"
    assert run(line.split()) == 3
    assert "MAX_STEPS" in capsys.readouterr().err


@pytest.mark.parametrize(
    ("line", "message"),
    [
        ("fit absent --lam 1", "No such file"),
        ("fit numbers --lam -1", "lam must be"),
        ("fit numbers --lam 1 --loss logistic", "needs two labels"),
        ("fit numbers --lam 1 --l1-ratio 1", "needs --penalty elastic-net"),
        ("fit labels --lam 1 --test classes", "label 0 is not in the training"),
        ("fit numbers --lam 1 --out numbers", "would overwrite"),
        ("fit numbers --lam 1 --out no/where", "folder is missing"),
        ("fit numbers --lam 1 --plot x.doc", "must end in"),
        ("fit wide --lam 1", "line 1.*100,000,000"),
        ("fit table --lam 1", "line 1"),
        ("path numbers --num-lams 1000000000", "the limit is 250,000,000"),
        ("path numbers --penalty l2-norm", "needs --penalty l1"),
        ("path numbers --penalty elastic-net --l1-ratio 0", "needs --l1-ratio above 0"),
        ("fit numbers --lam 1 --loss poisson", "numbers: poisson needs counts"),
    ],
)
def test_bad_input(line, message, capsys, tmp_path):
    (tmp_path / "wide").write_text("1 1000000000000:1\n")
    (tmp_path / "table").write_text("y,a,b\n1,2,3\n")
    assert run(line.split()) == 2
    assert re.search(message, capsys.readouterr().err)


def test_a_failed_write_keeps_the_old_file(tmp_path):
    (tmp_path / "x.txt").write_text("old")
    with pytest.raises(ValueError, match="zip"):
        write_coefficients("x.txt", Coefficients(np.array([1, 2, 3]), np.ones((2, 1, 1)), [0.1]))
    assert (tmp_path / "x.txt").read_text() == "old"
    assert not list(tmp_path.glob(".*"))


@pytest.mark.slow
@pytest.mark.usefixtures("users_compiler")
def test_a_terminal_shows_a_bar_the_cache_fills_and_ctrl_c_is_quiet(tmp_path):
    command = [sys.executable, "-m", "jaxprox"]
    reader, terminal = pty.openpty()
    termios.tcsetwinsize(terminal, (24, 80))
    compiled_fit = "fit", "numbers", "--lam", "0.1", "--method", "fista"
    subprocess.run([*command, *compiled_fit], stderr=terminal, check=True)
    assert b"1/1" in os.read(reader, 10_000)
    assert list((tmp_path / "jaxprox").glob("*solve*"))
    for delay in (0.5, 4):
        long = [*command, "cv", "labels", "--num-lams", "1000000"]
        with subprocess.Popen(long, stderr=subprocess.PIPE) as process:
            time.sleep(delay)
            process.send_signal(signal.SIGINT)
            assert process.communicate(timeout=10)[1] == b""
        assert process.returncode == -signal.SIGINT
