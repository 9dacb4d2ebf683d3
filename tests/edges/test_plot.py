"""Plots show the numbers that they are given, and progress bars count."""

import sys

import matplotlib.figure
import numpy as np
import pytest

import jaxprox as jp
from jaxprox import plot
from jaxprox._src.support.node import replace
from tests.catalogue import A, b

LOSS = jp.LeastSquares(A, b)


@pytest.fixture
def ax():
    return matplotlib.figure.Figure().subplots()


def test_convergence(ax):
    solution = jp.minimize(LOSS, jp.L1(0.1), method=jp.ISTA(), history=True, max_steps=500)
    assert plot.convergence({"ISTA": solution}, ax, optimum=0.25) is ax
    values = solution.history.value[: solution.num_steps]
    np.testing.assert_allclose(ax.lines[0].get_ydata(), values / 0.25 - 1)
    assert ax.get_legend().texts[0].get_text() == "ISTA"
    with pytest.raises(ValueError, match="history=True"):
        plot.convergence(replace(solution, history=None), ax)


def test_a_sweep_marks_the_unconverged(ax):
    batch = jp.Solution(None, None, np.array([0, 1]), np.array([30, 99]), None, None)
    plot.rho_sweep([0.1, 0.2], batch, ax)
    assert ax.lines[0].get_ydata().tolist() == [30, 99]
    assert ax.collections[0].get_offsets().tolist() == [[0.2, 99]]


@pytest.mark.usefixtures("engine")
def test_a_path_with_its_bar(ax, capsys):
    fits = jp.path(LOSS, jp.L1(1), num_lams=7, min_ratio=0.3, progress=True)
    assert "7/7" in capsys.readouterr().err
    curves = [line.get_ydata() for line in plot.path(fits, ax).lines[1:]]
    np.testing.assert_array_equal(curves, fits.x.T[fits.x[-1] != 0])


def test_cross_validation(ax):
    lams, mean = np.array([4.0, 2, 1]), np.array([3.0, 2, 1.9])
    plot.cross_validation(jp.CrossValidation(lams, None, mean, mean / 9, 1.0, 2.0, None), ax)
    np.testing.assert_array_equal(ax.lines[0].get_ydata(), mean)
    assert [line.get_xdata()[0] for line in ax.lines[1:]] == [1, 2]


def test_paths_and_curves_mark_the_unconverged(ax):
    lams, status = np.array([4.0, 2, 1]), np.array([[0, 0, jp.Status.NO_MINIMUM], [0, 1, 0]])
    plot.path(jp.Path(jp.Solution(np.eye(3), None, status[0], None, None, None), lams), ax)
    assert ax.collections[-1].get_offsets().tolist() == [[1, 0]]
    plot.cross_validation(jp.CrossValidation(lams, None, 2 * lams, lams, 1.0, 2.0, status), ax)
    assert ax.collections[-1].get_offsets().tolist() == [[2, 4], [1, 2]]


def test_a_bar_counts_the_steps_and_a_second_compiles_nothing(capsys, compilations):
    jp.minimize(LOSS, jp.L1(0.1), method=jp.ISTA(), progress=True)
    before = compilations()
    solution = jp.minimize(LOSS, jp.L1(0.01), method=jp.ISTA(), progress=True)
    assert compilations() == before
    assert f"{solution.num_steps}step" in capsys.readouterr().err


def test_a_missing_extra_is_named(monkeypatch):
    monkeypatch.setitem(sys.modules, "tqdm.auto", None)
    with pytest.raises(ImportError, match="extra 'progress'"):
        jp.minimize(LOSS, progress=True)
