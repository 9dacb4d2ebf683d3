"""A class without weight costs `Multinomial` little, and changes nothing for the others."""

import warnings

import numpy as np
import pytest
from sklearn.linear_model import LogisticRegression

import jaxprox as jp
from tests.models.cases import NATIVE, SOLVES

_rng = np.random.default_rng(0)
A = _rng.normal(size=(300, 6))
LABELS = np.argmax(np.c_[A[:, :3], np.zeros(300)] + _rng.gumbel(size=(300, 4)), axis=1)


def fit(weights, method, dtype, lam=1e-3):
    loss = jp.Multinomial(A.astype(dtype), LABELS, sample_weight=weights, intercept=True)
    with warnings.catch_warnings(action="ignore", category=jp.ConvergenceWarning):
        return jp.minimize(loss, jp.ElasticNet(lam, 0.0), method=method)


def by_sklearn(weights, lam):
    kept = weights > 0
    model = LogisticRegression(C=1 / (lam * weights.sum()), solver="newton-cg", tol=1e-12)
    return model.fit(A[kept], LABELS[kept], sample_weight=weights[kept])


@SOLVES
def test_an_absent_class_takes_no_more_steps(method, dtype):
    weights = 1.0 * (LABELS < 3)
    whole, part = fit(np.ones(300), method, dtype), fit(weights, method, dtype)
    assert part.status == jp.Status.NO_MINIMUM
    assert part.num_steps <= 2 * whole.num_steps
    assert part.x.intercept[3] > -40  # No work went into chasing it.
    expected = by_sklearn(weights, 1e-3)
    chances = np.exp(A @ np.asarray(part.x.coef) + np.asarray(part.x.intercept))
    np.testing.assert_allclose(
        chances / chances.sum(axis=1, keepdims=True),
        np.c_[expected.predict_proba(A), np.zeros(300)],
        atol=1e-3,
    )


@SOLVES
def test_a_rare_class_leaves_the_classes_centred(method, dtype):
    weights = np.where(LABELS < 3, 1, 0.02)
    for lam in (1e-3, 1e-9):
        solution, expected = fit(weights, method, dtype, lam), by_sklearn(weights, lam)
        assert solution.converged
        np.testing.assert_allclose(solution.x.coef, expected.coef_.T, atol=1e-2)
        np.testing.assert_allclose(solution.x.intercept, expected.intercept_, atol=1e-2)


@pytest.mark.cpu
def test_without_an_intercept_the_penalty_gives_a_minimum():
    columns, labels = np.c_[A, np.ones(300)], np.minimum(LABELS, 2)
    loss = jp.Multinomial(columns, labels, num_classes=5)
    solution = jp.minimize(loss, jp.L1(1e-3), method=NATIVE)
    chances = np.exp(columns @ solution.x)
    slopes = columns.T @ (chances / chances.sum(axis=1, keepdims=True) - np.eye(5)[labels]) / 300
    assert solution.converged
    np.testing.assert_allclose(
        slopes, np.where(solution.x, -1e-3 * np.sign(solution.x), slopes), atol=1e-6
    )
    assert np.abs(slopes).max() < 1.001e-3
