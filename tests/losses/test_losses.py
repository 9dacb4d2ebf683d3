"""Every loss against CVXPY, with sample weights and an intercept."""

import cvxpy as cp
import jax
import numpy as np
import pytest

import jaxprox as jp
from tests.catalogue import CLASSES, COUNTS, LOSSES, A, b
from tests.problems import solve_with_cvxpy


@pytest.mark.parametrize(
    "method",
    [None, *(pytest.param(m, marks=pytest.mark.slow) for m in (jp.AdaptiveSR1(), jp.ADMM()))],
    ids=repr,
)
@pytest.mark.parametrize("name", LOSSES)
@pytest.mark.usefixtures("engine")
def test_agrees_with_cvxpy(name, method):
    kind, targets, rows = LOSSES[name]
    weights = np.random.default_rng(0).integers(0, 4, 40)
    x = cp.Variable((13, 3) if name == "Multinomial" else 13)
    mean = weights @ rows(np.c_[A, np.ones(40)] @ x) / weights.sum()
    best = solve_with_cvxpy(mean + 0.02 * cp.sum(cp.abs(x[:12])))
    loss = kind(A, targets, sample_weight=weights, intercept=True)
    assert jp.minimize(loss, jp.L1(0.02), method=method).value == pytest.approx(best, rel=1e-6)


@pytest.mark.usefixtures("engine")
def test_poisson_counts_include_zero():
    assert (COUNTS == 0).any()
    x = jp.minimize(jp.Poisson(A, COUNTS, intercept=True), jp.L1(100)).x
    assert x.intercept == pytest.approx(np.log(COUNTS.mean()))


@pytest.mark.parametrize(
    ("message", "build"),
    [
        ("b must be finite and nonnegative", lambda: jp.Poisson(A, b)),
        ("b must hold whole numbers", lambda: jp.Multinomial(A, b)),
        ("from 0 to 1", lambda: jp.Multinomial(A, CLASSES, num_classes=2)),
        ("delta must be", lambda: jp.Huber(A, b, delta=0)),
    ],
)
def test_bad_input_names_its_cause(message, build):
    with pytest.raises(ValueError, match=message):
        build()


def test_a_poisson_row_without_weight_has_a_derivative_but_cannot_overflow():
    def value(weights, data):
        return jp.Poisson(data, [1.0, 2.0], sample_weight=weights)(np.ones(1))

    rows, weights = np.exp([1, 2]) - [1, 4], np.array([1.0, 0.0])
    assert jax.grad(value)(weights, [[1.0], [2.0]])[1] == pytest.approx(rows[1] - rows[0])
    assert value(weights, [[1.0], [2e3]]) == pytest.approx(rows[0])
