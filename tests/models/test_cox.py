"""The partial likelihood against the textbook's formula, and its hard cases."""

import warnings

import jax
import numpy as np
import pytest
import statsmodels.api as sm
from scipy.optimize import approx_fprime

import jaxprox as jp
from jaxprox._src.linalg.recurrence import decayed_sums, running_maxima
from tests.models.cases import NATIVE, SOLVES, cox_value


def survival(rows=60, seed=0):
    rng = np.random.default_rng(seed)
    A = rng.normal(size=(rows, 3))
    return A, rng.exponential(np.exp(-A @ [1, -0.5, 0])), rng.random(rows) < 0.7


def native_value(loss, x):
    with warnings.catch_warnings(action="ignore", category=jp.ConvergenceWarning):
        return jp.minimize(loss, None, x, method=NATIVE, max_steps=0).value


@pytest.mark.parametrize("count", [1, 7, 257, 70_001])
def test_running_totals(count):
    rng = np.random.default_rng(0)
    factors, terms = rng.random(count) * (rng.random(count) < 0.99), rng.normal(size=count)
    sums, maxima = terms.copy(), terms.copy()
    for k in np.flatnonzero(factors[1:]) + 1:
        sums[k], maxima[k] = factors[k] * sums[k - 1] + terms[k], max(maxima[k - 1], terms[k])
    np.testing.assert_allclose(jax.jit(decayed_sums)(factors, terms), sums, atol=1e-12)
    np.testing.assert_array_equal(jax.jit(running_maxima)(np.sign(factors), terms), maxima)


@pytest.mark.cpu
@pytest.mark.parametrize("ties", ["efron", "breslow"])
def test_any_pattern_of_ties_strata_and_entry(ties):
    traced = jax.jit(lambda A, x, options: jp.Cox(A, **options, ties=ties)(x))
    for seed in range(40):
        rng = np.random.default_rng(seed)
        time = rng.integers(1, rng.choice([2, 5, 50]), 25).astype(float)
        options = {
            "time": time,
            "event": np.r_[True, rng.random(24) < rng.random()],
            "start": time - rng.integers(1, rng.choice([2, 4, 99]), 25),
            "strata": rng.integers(0, rng.choice([1, 3, 20]), 25),
            "sample_weight": np.r_[1, rng.integers(0, 4, 24)] / 3,
        }
        A, x = rng.normal(size=(25, 2)), rng.normal(size=2)
        expected = pytest.approx(cox_value(A @ x, **options, ties=ties), rel=1e-10, abs=1e-13)
        loss = jp.Cox(A, **options, ties=ties)
        assert loss(x) == expected
        assert traced(A, x, options) == expected
        assert native_value(loss, x) == expected


@pytest.mark.cpu
def test_predictions_may_lie_any_distance_apart():
    A, time, event = survival()
    x, strata = np.array([3e3, 0, 1e3]), np.arange(60) % 2
    loss, expected = (
        jp.Cox(A, time, event, strata=strata),
        cox_value(A @ x, time, event, strata=strata),
    )
    assert loss(x) == pytest.approx(expected, rel=1e-12)
    assert native_value(loss, x) == pytest.approx(expected, rel=1e-12)


def in_periods(rows=400, seed=0):
    """Rows that are each at risk for a short or a long while, with tied times."""
    rng = np.random.default_rng(seed)
    A, start = rng.normal(size=(rows, 2)), rng.integers(0, 60, rows) + 0.5
    wait, end = rng.exponential(4 * np.exp(-A @ [0.8, -0.4])), rng.choice([2, 4, 40], rows)
    return A, np.ceil(start + np.minimum(wait, end)), wait < end, start


@pytest.mark.cpu
def test_late_entry_loses_no_digits_however_far_risks_lie_apart():
    A, time, event, start = in_periods()
    loss = jp.Cox(np.c_[A, start], time, event, start=start)
    for trend in (-30, 0, 1, 30):
        x = np.array([1, -1, trend], float)
        expected = cox_value(np.c_[A, start] @ x, time, event, start=start)
        assert loss(x) == pytest.approx(expected, rel=1e-12)
        assert native_value(loss, x) == pytest.approx(expected, rel=1e-12)


@SOLVES
def test_late_entrants_may_outweigh_those_at_risk(method, dtype):
    A, time, event, start = in_periods()
    atol = 1e-5 if dtype == np.float64 else 2e-3

    def check(A, start, expected):
        fit = jp.minimize(jp.Cox(A.astype(dtype), time, event, start=start), method=method)
        assert fit.converged
        np.testing.assert_allclose(fit.x, expected, atol=atol)

    def by_statsmodels(rows, start):
        model = sm.PHReg(time[rows], A[rows], event[rows], entry=start[rows], ties="efron")
        return model.fit().params

    everyone = np.ones(len(A), bool)
    check(A, start, by_statsmodels(everyone, start))
    # Each row is at risk for one time, so a trend that all share changes nothing.
    for trend in (0, 1, 8):
        check(A + np.outer(time, [trend, 0]), time - 0.5, by_statsmodels(everyone, time - 0.5))
    # One who enters late and fails at once, at a time of their own, has an event that is certain.
    row = np.argmax(event * start)
    start[row], time[row], everyone[row] = start[row] + 0.1, start[row] + 0.2, False
    expected = by_statsmodels(everyone, start)
    A[row, 0] = 300
    check(A, start, expected)


@pytest.mark.cpu
@pytest.mark.slow
def test_a_fit_with_late_entry_has_its_derivative_in_float32():
    A, time, event, start = in_periods(120)
    change = np.random.default_rng(1).normal(size=A.shape)

    def fit(A):
        return jp.minimize(jp.Cox(A, time, event, start=start), method=NATIVE).x

    def by_statsmodels(A):
        return sm.PHReg(time, A, event, entry=start, ties="efron").fit().params

    expected = (by_statsmodels(A + 1e-4 * change) - by_statsmodels(A - 1e-4 * change)) / 2e-4
    found = jax.jit(jax.jacrev(fit))(A.astype(np.float32))
    np.testing.assert_allclose(np.tensordot(found, change), expected, rtol=1e-3, atol=1e-5)


@pytest.mark.parametrize("ties", ["efron", "breslow"])
def test_a_weight_of_zero_has_a_derivative(ties):
    (A, time, event), x = survival(), np.array([1.0, 0, -1])
    weights = 1.0 * (np.arange(60) % 5 > 0) + (time == time.max())

    def check(**options):
        def by_the_textbook(w):
            return cox_value(A @ x, time, event, sample_weight=w, **options)

        slopes = jax.jit(jax.grad(lambda w: jp.Cox(A, time, event, sample_weight=w, **options)(x)))
        expected = approx_fprime(weights, by_the_textbook)
        np.testing.assert_allclose(slopes(weights), expected, atol=1e-6)

    check(ties=ties)
    check(ties=ties, start=time / 2 * (np.arange(60) % 3 == 0) * (time < time.max()))


def test_what_changes_nothing():
    A, time, event = survival()
    expected = jp.minimize(jp.Cox(A, time, event), jp.L1(0.02)).x
    halves = {"start": np.r_[0 * time, time / 2], "event": np.r_[0 * event, event]}
    twice, no_events = np.vstack([A, A]), np.r_[event, 0 * event]
    same = [
        (jp.Cox(A + np.array([2e9, 0, 1990]), time, event), 0.02),
        (jp.Cox(A, np.log(time), event, offset=np.full(60, 1e3)), 0.02),
        (jp.Cox(twice, np.r_[time / 2, time], **halves), 0.01),
        (jp.Cox(twice, np.r_[time, time], no_events, strata=["a"] * 60 + ["b"] * 60), 0.01),
        (
            jp.Cox(
                twice, np.r_[time, time], np.r_[event, event], sample_weight=[5] * 60 + [0] * 60
            ),
            0.02,
        ),
    ]
    for loss, lam in same:
        np.testing.assert_allclose(jp.minimize(loss, jp.L1(lam)).x, expected, atol=2e-6)


def test_breslows_weights_repeat_rows():
    A, time, event = survival()
    counts = np.arange(60) % 4
    repeated = jp.Cox(*(np.repeat(a, counts, axis=0) for a in (A, time, event)), ties="breslow")
    weighted = jp.Cox(A, time, event, ties="breslow", sample_weight=counts)
    assert jp.minimize(weighted).value == pytest.approx(
        float(jp.minimize(repeated).value), rel=1e-12
    )


@pytest.mark.cpu
@pytest.mark.parametrize(
    "engine", ["auto", pytest.param("jax", marks=pytest.mark.slow)], indirect=True
)
def test_a_monotone_likelihood_has_no_minimum(engine):
    for seed in range(5):
        A, time, event = survival(seed=seed)
        early, all_events = time < np.median(time), np.ones(60, bool)
        one_survivor = np.arange(60) == np.argmax(time * ~event)
        for column, died in [
            (~event, event),
            (one_survivor, event),
            (early, all_events),
            (-time, event),
        ]:
            loss = jp.Cox(np.c_[column, A], time, died)
            for penalty in (jp.L1(0.0, np.ones(4)), jp.L1(0.05, np.r_[0, 1, 1, 1])):
                with pytest.warns(jp.ConvergenceWarning, match="no minimum"):
                    jp.minimize(loss, penalty)
            assert jp.minimize(loss, jp.L1(1e-3, np.ones(4))).converged
        # Columns that the loss cannot see leave its minimum as it is.
        expected = float(jp.minimize(jp.Cox(A[:, :2], time, event), method=NATIVE).value)
        dummies = np.c_[A[:, :2], np.ones(60), A[:, 0] - 5]
        solution = jp.minimize(jp.Cox(dummies, time, event), jp.L1(0.0, np.ones(4)))
        assert solution.value == pytest.approx(expected, rel=1e-9)
