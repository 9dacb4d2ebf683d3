"""Working sets of every size, against scikit-learn and CVXPY."""

import cvxpy as cp
import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.sparse as sp
from sklearn import linear_model

import jaxprox as jp
from jaxprox._src.support import platform, tuning
from tests.catalogue import LOSSES, PENALTIES, optimum, solve, squares
from tests.problems import lasso, lasso_value, regression, solve_with_cvxpy

A, b = regression(40, 60, active=30)
THIN = A * (np.random.default_rng(1).random(A.shape) < 0.09)
WEIGHTS = np.random.default_rng(2).integers(0, 3, 40)
LABELS = np.arange(60) % 15


@pytest.fixture(autouse=True, scope="module")
def _small_capacities():
    """So that small problems outgrow their working sets."""
    with pytest.MonkeyPatch.context() as patch:
        small = tuning.current()._replace(capacities=(8, 24))
        patch.setattr(tuning, "current", lambda: small)
        yield


@pytest.mark.parametrize(
    "name",
    [
        pytest.param(name, marks=() if name == "Box" else pytest.mark.slow)
        for name in PENALTIES
        if name not in ("Separable", "NuclearNorm")
    ],
)
@pytest.mark.usefixtures("engine")
def test_every_penalty(name):
    solution = solve(name, method=jp.NewtonSR1())
    assert solution.value == pytest.approx(optimum(name)[0], rel=1e-6)
    assert solution.num_steps <= 15


@pytest.mark.parametrize("data", [A, sp.csr_array(THIN)], ids=["dense", "sparse"])
@pytest.mark.slow
@pytest.mark.usefixtures("engine")
def test_any_size_of_support_under_jit_vmap_and_grad(data):
    dense = A if data is A else THIN
    lams = abs(b @ dense).max() / 40 * np.array([2, 0.8, 0.3, 0.003])

    def value(lam):
        solution = jp.minimize(jp.LeastSquares(data, b), jp.L1(lam))
        return solution.value, solution

    slopes, batch = jax.jit(jax.vmap(jax.grad(value, has_aux=True)))(lams)
    expected = np.array([lasso(dense, b, lam) for lam in lams])
    assert np.count_nonzero(expected[-1]) > 24
    assert batch.converged.all()
    assert batch.num_steps.max() <= 25
    np.testing.assert_allclose(batch.x, expected, atol=1e-4)
    np.testing.assert_allclose(slopes, abs(expected).sum(axis=1), rtol=1e-5)


@pytest.mark.parametrize("data", [A + 1000, sp.csr_array(THIN)], ids=["far from centred", "sparse"])
@pytest.mark.slow
@pytest.mark.usefixtures("engine")
def test_a_positive_elastic_net_with_an_intercept_and_sample_weights(data):
    loss = jp.LeastSquares(data, b, sample_weight=WEIGHTS, intercept=True)
    for lam in (1.0, 0.02):
        model = linear_model.ElasticNet(lam, l1_ratio=0.8, positive=True, tol=1e-13, max_iter=10**6)
        model.fit(THIN if sp.issparse(data) else data, b, WEIGHTS)
        solution = jp.minimize(loss, jp.ElasticNet(lam, 0.8, positive=True))
        np.testing.assert_allclose(solution.x.coef, model.coef_, atol=1e-5)
        assert solution.num_steps <= 25


@pytest.mark.slow
@pytest.mark.usefixtures("engine")
def test_scattered_groups_and_one_larger_than_a_working_set():
    labels, x = np.where(LABELS < 7, 0, LABELS), cp.Variable(60)
    weights = np.r_[3, np.linspace(0, 2, 8)]
    norms = weights @ cp.hstack([cp.norm(x[labels == g]) for g in np.unique(labels)])
    for lam in (4.0, 2.0, 0.1):
        penalty = lam * (0.3 * cp.norm1(x) + 0.7 * norms)
        best = solve_with_cvxpy(cp.sum_squares(A @ x - b) / 80 + penalty)
        solution = jp.minimize(
            jp.LeastSquares(A, b), jp.SparseGroupLasso(lam, labels, 0.3, weights)
        )
        assert solution.value == pytest.approx(best, rel=1e-6)


@pytest.mark.slow
@pytest.mark.usefixtures("engine")
def test_multinomial_with_a_group_for_each_column():
    kind, classes, rows = LOSSES["Multinomial"]
    x = cp.Variable((61, 3))
    mean = cp.sum(rows(np.c_[A, np.ones(40)] @ x)) / 40
    loss, groups = kind(A, classes, intercept=True), np.arange(60)[:, None]
    for lam in (0.18, 0.02):
        best = solve_with_cvxpy(mean + lam * cp.sum(cp.norm(x[:60], axis=1)))
        assert jp.minimize(loss, jp.GroupLasso(lam, groups)).value == pytest.approx(best, rel=1e-6)


@pytest.mark.slow
@pytest.mark.usefixtures("engine")
def test_wild_starts_scales_and_a_free_coordinate():
    scales, weights = np.logspace(-8, 8, 60), np.r_[0, np.ones(59)]
    x = cp.Variable(60)
    rows = cp.logistic(cp.multiply(-np.sign(b), A @ x))
    best = solve_with_cvxpy(cp.sum(rows) / 40 + 0.05 * cp.norm1(x[1:]))
    for factors, start in ((scales, 0), (scales, 1), (1e-25, 0), (1e25, 0), (1, 100)):
        loss, penalty = jp.Logistic(A * factors, b > 0), jp.L1(0.05, weights * factors)
        solution = jp.minimize(loss, penalty, start * np.ones(60) / factors)
        assert solution.value == pytest.approx(best, rel=1e-6)


@pytest.mark.slow
@pytest.mark.usefixtures("engine")
def test_float32_with_duplicated_columns():
    doubled = np.float32(np.c_[A, A])
    x = jp.minimize(jp.LeastSquares(doubled, b), jp.L1(1.0)).x
    best = lasso_value(A, b, 1.0, lasso(A, b, 1.0))
    assert lasso_value(doubled, b, 1.0, x) == pytest.approx(best, rel=1e-4)


def test_a_subclass_with_its_own_prox_gets_no_working_set():
    class Halved(jp.L1):
        def __call__(self, x):
            return super().__call__(x) / 2

        def prox(self, v, step):
            return super().prox(v, step / 2)

    x = jp.minimize(jp.LeastSquares(A, b), Halved(2.0), method=jp.NewtonSR1()).x
    np.testing.assert_allclose(x, lasso(A, b, 1.0), atol=1e-5)


@pytest.mark.parametrize("size", [3, pytest.param(103, marks=pytest.mark.slow)])
@pytest.mark.usefixtures("jax_engine")
def test_a_batch_on_one_cpu(size, monkeypatch):
    """The few have a matrix each, and are solved in turn. The many share theirs."""
    monkeypatch.setattr(platform, "is_one_cpu", lambda: True)
    data, lams = A[:, :11], np.r_[np.nan, np.geomspace(0.01, 1, size - 1)]
    given, axis = (np.tile(data, (3, 1, 1)), 0) if size == 3 else (data, None)

    def value(lam, data):
        solution = jp.minimize(jp.LeastSquares(data, b), jp.L1(lam))
        return solution.value, solution

    slopes, batch = jax.jit(jax.vmap(jax.grad(value, has_aux=True), (0, axis)))(lams, given)
    assert batch.status.tolist() == [jp.Status.INVALID] + [jp.Status.CONVERGED] * (size - 1)
    expected = np.array([lasso(data, b, lam) for lam in lams[1:]])
    np.testing.assert_allclose(batch.x[1:], expected, atol=1e-6)
    np.testing.assert_allclose(slopes[1:], abs(expected).sum(axis=1), rtol=1e-5)


def test_a_plain_function_is_refused():
    with pytest.raises(TypeError, match="needs the columns of a built-in loss"):
        jp.minimize(squares, None, jnp.zeros(60), args=(A, b), method=jp.NewtonSR1())
