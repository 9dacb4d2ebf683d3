"""Wide numbers in a float32 solve: the answer of float64, or an error that names float32."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.sparse as sp
import statsmodels.api as sm

import jaxprox as jp
import jaxprox.sklearn as js

rng = np.random.default_rng(0)
X = rng.normal(size=(200, 2))
SECONDS = rng.integers(0, 60, 200)
Y = X[:, 0] + 0.05 * SECONDS + 0.1 * rng.normal(size=200)
TIMES = rng.exponential(np.exp(-Y))
EVENTS = np.ones(200, bool)
STAMPS = 1_700_000_000 + SECONDS
FORMS = [np.asarray, np.asfortranarray, sp.csr_array, sp.csc_matrix, sp.coo_array]


@pytest.fixture(autouse=True)
def _default_precision():
    with jax.enable_x64(False):
        yield


def misfit(x, seen):
    return jnp.sum((x - seen) ** 2) / 2


@pytest.mark.parametrize("form", FORMS)
@pytest.mark.parametrize("intercept", [False, True])
@pytest.mark.parametrize("column", [STAMPS, -1000 * STAMPS, 1 + 1e-9 * SECONDS])
def test_a_column_that_would_be_erased_is_refused(form, intercept, column):
    A = np.c_[SECONDS % 2, column]
    with pytest.raises(ValueError, match=r"column 1 of A .* float32"):
        jp.Logistic(form(A), Y > 1, intercept=intercept)


def test_other_input_that_would_be_erased_is_refused():
    years, weights = 1e9 * (1 + np.abs(X[:, 1])), np.arange(200) % 2
    for name, call in [
        ("b", lambda: jp.LeastSquares(X, 1e9 + Y, intercept=True)),
        ("b", lambda: jp.Huber(X, STAMPS, intercept=True)),
        ("b", lambda: jp.LeastSquares(X, weights * STAMPS, sample_weight=weights)),
        ("column 1 of b", lambda: jp.LeastSquares(X, np.c_[Y, 1e9 + Y])),
        ("offset", lambda: jp.Poisson(X, SECONDS, offset=1e8 + Y, intercept=True)),
        ("b - offset", lambda: jp.LeastSquares(X, years + Y, offset=years)),
        ("column 0 of A", lambda: jp.LeastSquares(jnp.asarray(STAMPS[:, None]), Y)),
        ("args", lambda: jp.Problem(misfit, args=(1e9 + Y,))),
        ("args", lambda: jp.Problem(misfit, args=(np.c_[X, STAMPS],))),
        ("args", lambda: jp.Problem(misfit, args=(sp.csr_array(np.c_[X, STAMPS]),))),
        ("args", lambda: jp.Problem(misfit, args=(1000 * STAMPS,))),
        ("shift", lambda: jp.Composed(jp.L1(1.0), X, STAMPS)),
        ("operator", lambda: jp.Composed(jp.L1(1.0), np.c_[X, STAMPS])),
        ("y", lambda: js.Lasso().fit(X.astype(np.float32), 1e9 + Y)),
    ]:
        with pytest.raises(ValueError, match=f"^{name} (varies|holds) .*float32"):
            call()


@pytest.mark.parametrize("form", FORMS)
def test_a_column_that_would_be_coarsened_is_shifted_first(form):
    column = 1e6 + SECONDS / 7
    b = column - 1e6 + X[:, 0] + 1e-3 * X[:, 1]
    expected = np.linalg.lstsq(np.c_[X[:, 0], column - 1e6, np.ones(200)], b)[0]
    loss = jp.LeastSquares(form(np.c_[X[:, 0], column]), b, intercept=True)
    # An intercept of a million is too coarse for a noise of 1e-3, and the status says so.
    with pytest.warns(jp.ConvergenceWarning):
        x = jp.minimize(loss).x
    np.testing.assert_allclose(x.coef, expected[:2], rtol=1e-5)
    np.testing.assert_allclose(x.intercept, expected[2] - 1e6 * expected[1], rtol=1e-5)


@pytest.mark.parametrize("form", FORMS)
def test_cox_has_no_intercept_to_hold_and_so_gives_the_answer(form):
    A, offset = np.c_[X[:, 0], SECONDS], X[:, 1] / 5
    expected = sm.PHReg(TIMES, A, offset=offset).fit().params
    ranks = TIMES.argsort().argsort()
    for time in (1.7e9 + ranks / 10, 1_700_000_000_000_000_000 + ranks):
        loss = jp.Cox(
            form(A + np.array([0, 1.7e12])), time, EVENTS, start=time - 200, offset=1e9 + offset
        )
        np.testing.assert_allclose(jp.minimize(loss).x, expected, rtol=1e-3)


def test_traced_strata_make_no_ties_of_known_times():
    def value(strata, time):
        return jp.Cox(X, time, EVENTS, strata=strata)(np.ones(2))

    traced = jax.jit(lambda strata: value(strata, 1.7e9 + TIMES.argsort().argsort()))
    np.testing.assert_allclose(traced(SECONDS % 2), value(SECONDS % 2, TIMES), rtol=1e-5)


def test_ordinary_data_is_taken_as_it_is():
    shares = rng.dirichlet(np.ones(5), 200).sum(axis=1)
    steps = np.diff(0.1 * np.arange(1000, 1201))
    edge = 1 + np.exp(-np.add.outer(*[np.linspace(-5, 5, 30) ** 2] * 2))
    for column in (
        shares,
        steps,
        2000 + SECONDS,
        4e6 + SECONDS,
        1.7e9 + 3e7 * X[:, 1],
        40.7 + Y / 99,
    ):
        A = np.c_[X[:, 0], column]
        x = jp.minimize(jp.LeastSquares(A, X[:, 0], intercept=True), jp.L1(0.1)).x
        np.testing.assert_allclose(x.coef[0], 1 - 0.1 / X[:, 0].var(), rtol=1e-2)
        jp.LeastSquares(A, column, offset=column / 2)
        jp.Problem(misfit, args=(A, column, edge, STAMPS, np.array(1e9 + 0.1), np.zeros((0, 2))))
