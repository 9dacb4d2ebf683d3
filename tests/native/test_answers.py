"""The native engine against CVXPY, scikit-learn and the JAX engine."""

import itertools

import jax
import numpy as np
import pytest
import scipy.sparse as sp
from sklearn import linear_model

import jaxprox as jp
from tests.native.cases import FORMS, JAX, LOSSES, NATIVE, PENALTIES, Case
from tests.problems import lasso, lasso_value, regression

pytestmark = pytest.mark.cpu

PAIRS = list(itertools.product(LOSSES, PENALTIES))


@pytest.mark.parametrize(("loss", "penalty"), PAIRS)
def test_every_loss_and_penalty_agrees_with_cvxpy(loss, penalty):
    for seed, form in enumerate(FORMS):
        case = Case(loss, penalty, form, seed, intercept=seed != PENALTIES.index(penalty))
        best = case.optimum()
        solution = jp.minimize(case.loss(), case.penalty(), method=NATIVE)
        assert case.value(solution.x) == pytest.approx(best, rel=1e-6)
        assert solution.value == pytest.approx(best, rel=1e-6)
        assert solution.num_steps <= 20

        single = Case(loss, penalty, form, seed, case.intercept, np.float32)
        solution = jp.minimize(single.loss(), single.penalty(), method=NATIVE)
        assert {leaf.dtype.name for leaf in jax.tree.leaves(solution)} == {"float32", "int32"}
        assert case.value(solution.x) == pytest.approx(best, rel=1e-4)


# Every loss meets two penalties. Forms, dtypes and intercepts take turns.
@pytest.mark.parametrize(
    "turn", [pytest.param(n, marks=pytest.mark.slow if n else ()) for n in range(10)]
)
def test_the_two_engines_agree_on_random_problems(turn):
    dtype, accuracy = (np.float32, 1e-4) if turn % 3 == 2 else (np.float64, 1e-6)
    kind = LOSSES[turn % 5], PENALTIES[turn % 4], list(FORMS)[turn // 2 % 4]
    for seed in range(25):
        case = Case(*kind, seed, intercept=turn % 3 != 1, dtype=dtype)
        ours, theirs = (jp.minimize(case.loss(), case.penalty(), method=m) for m in (NATIVE, JAX))
        assert jax.tree.structure(ours) == jax.tree.structure(theirs)
        assert [*map(jax.typeof, jax.tree.leaves(ours))] == [
            *map(jax.typeof, jax.tree.leaves(theirs))
        ]
        assert ours.status == theirs.status == jp.Status.CONVERGED
        assert case.value(ours.x) == pytest.approx(case.value(theirs.x), rel=accuracy)


@pytest.mark.parametrize("shape", [(700, 900), (2400, 2300)], ids=["formed", "matrix-free"])
def test_a_working_set_of_any_size(shape):
    rng = np.random.default_rng(0)
    A, b = rng.normal(size=shape), rng.normal(size=shape[0])
    solution = jp.minimize(jp.LeastSquares(A, b), jp.ElasticNet(0.02, 0.05), method=NATIVE)
    model = linear_model.ElasticNet(0.02, l1_ratio=0.05, fit_intercept=False, tol=1e-10).fit(A, b)
    assert np.count_nonzero(solution.x) > 0.85 * shape[1]
    np.testing.assert_allclose(solution.x, model.coef_, atol=1e-6)


@pytest.mark.parametrize("density", [0.002, 0.05, 0.12])
def test_long_sparse_columns_in_every_layout(density):
    """Their Gram matrix takes several panels and strips, and a dense copy is compressed."""
    rng = np.random.default_rng(0)
    A = sp.random_array((9000, 150), density=density, rng=rng).toarray()
    b = A @ (rng.normal(size=150) * (np.arange(150) < 90)) + 0.1 * rng.normal(size=9000)
    lam = density / 100
    model = linear_model.Lasso(lam, tol=1e-12, precompute=True).fit(A, b)

    def fit(A):
        return jp.minimize(jp.LeastSquares(A, b, intercept=True), jp.L1(lam), method=NATIVE)

    for solution in (fit(sp.csr_array(A)), fit(sp.csc_array(A)), fit(A), jax.jit(fit)(A)):
        np.testing.assert_allclose(solution.x.coef, model.coef_, atol=1e-6)
        assert solution.num_steps <= 8  # A wrong Hessian would only cost steps.


def test_the_penalties_that_are_an_elastic_net_by_another_name():
    A, b = regression()
    loss = jp.LeastSquares(A, b)
    ridge = np.linalg.solve(A.T @ A / len(b) + 0.3 * np.eye(A.shape[1]), A.T @ b / len(b))
    positive = linear_model.LinearRegression(fit_intercept=False, positive=True).fit(A, b).coef_
    expected = (
        (jp.SquaredL2(0.3), ridge),
        (None, np.linalg.lstsq(A, b)[0]),
        (jp.NonNegative(), positive),
    )
    for penalty, x in expected:
        np.testing.assert_allclose(jp.minimize(loss, penalty, method=NATIVE).x, x, atol=1e-7)


@pytest.mark.parametrize("stop", ["residual", "gap", "step"])
def test_each_stopping_rule_with_its_history(stop):
    A, b = regression(40, 100, active=20)
    best = lasso_value(A, b, 0.05, lasso(A, b, 0.05))
    options = {"method": NATIVE, "stop": stop, "history": True}
    solution = jp.minimize(jp.LeastSquares(A, b), jp.L1(0.05), max_steps=30, **options)
    history, steps = solution.history, int(solution.num_steps)
    assert lasso_value(A, b, 0.05, solution.x) == pytest.approx(best, rel=1e-6)
    assert history.residual[steps - 1] == solution.residual <= 1e-7 < history.residual[0]
    assert np.isnan(history).tolist() == [[False] * steps + [True] * (30 - steps)] * 3
    if stop == "gap":
        assert (history.value[:steps] * (1 - history.residual[:steps]) <= best * (1 + 1e-12)).all()

    with pytest.warns(jp.ConvergenceWarning, match="step limit"):
        short = jp.minimize(jp.LeastSquares(A, b), jp.L1(0.05), max_steps=1, **options)
    assert short.history.value[0] == history.value[0]
    assert short.value == pytest.approx(lasso_value(A, b, 0.05, short.x))


def test_a_warm_start_at_the_answer_takes_no_step():
    case = Case("Multinomial", "SparseGroupLasso", "sparse", 0)
    first = jp.minimize(case.loss(), case.penalty(), method=NATIVE, tol=1e-10)
    assert jp.minimize(case.loss(), case.penalty(), first.x, method=NATIVE).num_steps == 0


@pytest.mark.parametrize(("loss", "penalty"), list(zip(LOSSES, itertools.cycle(PENALTIES))))
def test_a_path_begins_at_lambda_max_and_ends_at_the_optimum(loss, penalty):
    case = Case(loss, penalty, "wide", 1)
    fits = jp.path(case.loss(), case.penalty(), num_lams=40, min_ratio=0.05, method=NATIVE)
    penalised = np.asarray(fits.x.coef)[:, int("Group" not in penalty) :]
    assert not penalised[0].any()
    case.lam = 0.999 * float(fits.lams[0])
    assert jp.minimize(case.loss(), case.penalty(), method=NATIVE).x.coef[-69:].any()
    case.lam = float(fits.lams[-1])
    assert fits.value[-1] == pytest.approx(case.optimum(), rel=1e-6)


def test_a_float32_answer_is_judged_as_it_is_returned():
    """In float64 the engine fits this exactly, but rounding `x` then spoils the small targets."""
    rng = np.random.default_rng(0)
    A, b = np.float32(rng.normal(size=(20, 100))), np.float32(np.r_[1e9, rng.normal(size=19)])
    with pytest.warns(jp.ConvergenceWarning):
        solution = jp.minimize(jp.Huber(A, b), jp.L1(0.0), method=NATIVE)
    residuals = np.abs(np.float64(A) @ np.float64(solution.x) - b)
    value = np.where(residuals < 1, residuals**2 / 2, residuals - 0.5).mean()
    assert solution.value == pytest.approx(value, rel=1e-4)


def test_a_tolerance_below_float32_is_met_in_earnest():
    """The JAX engine stalls here. Sums in float64 reach it, since rounding `x` costs its square."""
    A, b = (np.float32(array)[:32] for array in regression(40))  # So the weights are exact.
    solution = jp.minimize(jp.LeastSquares(A, b), jp.L1(0.125), method=NATIVE, tol=1e-12)
    problem = np.float64(A), np.float64(b), 0.125
    best = lasso_value(*problem, lasso(*problem))
    assert lasso_value(*problem, np.float64(solution.x)) == pytest.approx(best, rel=3e-12)
