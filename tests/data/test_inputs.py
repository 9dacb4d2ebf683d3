"""Every form that data comes in, degenerate data, and bad input."""

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
import scipy.sparse as sp
from jax.experimental.sparse import BCOO, BCSR

import jaxprox as jp
from jaxprox._src.matrices.dense import Dense
from jaxprox._src.matrices.sparse import Sparse
from jaxprox._src.support import tuning
from tests.problems import classification, lasso, lasso_value, regression

A, b = regression()
rng = np.random.default_rng(0)
THIN = rng.normal(size=(150, 30)) * (rng.random((150, 30)) < 0.04)
THIN[:, 3] = THIN[5] = 0
THIN_B = THIN @ rng.normal(size=30) + 0.1 * rng.normal(size=150)


@pytest.mark.parametrize(
    "form",
    [np.ndarray.tolist, pd.DataFrame, jnp.asarray, np.asfortranarray, sp.csr_array, BCOO.fromdense],
)
def test_forms_of_a_dense_matrix(form):
    x = jp.minimize(jp.LeastSquares(form(A), pd.Series(b)), jp.L1(0.1)).x
    np.testing.assert_allclose(x, lasso(A, b, 0.1), atol=1e-6)


@pytest.mark.parametrize("dtype", [int, bool, np.uint8, np.float16])
def test_other_dtypes(dtype):
    counts = np.floor(abs(A)).astype(dtype)
    x = jp.minimize(jp.LeastSquares(counts, b[:, None]), jp.L1(0.1)).x
    assert x.dtype == (np.float32 if dtype == np.float16 else np.float64)
    np.testing.assert_allclose(x, lasso(counts.astype(float), b, 0.1), atol=1e-3)


def untidy_csr():
    """Each entry as two halves, with the columns of each row in descending order."""
    rows, flipped = np.nonzero(THIN[:, ::-1])
    rows, columns = np.repeat(rows, 2), np.repeat(29 - flipped, 2)
    starts = np.searchsorted(rows, np.arange(151))
    return sp.csr_matrix((THIN[rows, columns] / 2, columns, starts), THIN.shape)


@pytest.mark.parametrize("layout", ["csr", "csc", "coo", "lil", "dok", "bsr"])
def test_untidy_scipy_matrices_are_solved_and_left_alone(layout):
    matrix = untidy_csr().asformat(layout)
    before = [np.copy(getattr(matrix, name, 0)) for name in ("data", "indices", "nnz")]
    x = jp.minimize(jp.LeastSquares(matrix, THIN_B), jp.L1(1e-3)).x
    np.testing.assert_allclose(x, lasso(THIN, THIN_B, 1e-3), atol=1e-5)
    for name, saved in zip(("data", "indices", "nnz"), before, strict=True):
        np.testing.assert_array_equal(getattr(matrix, name, 0), saved)


@pytest.mark.parametrize("wrap", [lambda f: f, jax.jit])
@pytest.mark.parametrize("kind", [BCOO, BCSR])
def test_padded_jax_sparse_matrices(wrap, kind):
    solve = wrap(lambda A: jp.minimize(jp.LeastSquares(A, THIN_B), jp.L1(1e-3)).x)
    with jax.numpy_dtype_promotion("standard"):
        matrix = kind.fromdense(THIN, nse=400)
    np.testing.assert_allclose(solve(matrix), lasso(THIN, THIN_B, 1e-3), atol=1e-5)


@pytest.mark.cpu
def test_sparse_is_made_dense_only_if_full_and_small(monkeypatch):
    assert isinstance(jp.LeastSquares(sp.csr_array(THIN), THIN_B).prepared_data.matrix, Sparse)
    assert isinstance(jp.LeastSquares(sp.csr_array(A), b).prepared_data.matrix, Dense)
    monkeypatch.setattr(tuning, "DENSE_BYTES", A.nbytes - 1)
    loss = jp.LeastSquares(sp.csr_array(A), b)
    assert isinstance(loss.prepared_data.matrix, Sparse)
    assert loss(np.ones(12)) == pytest.approx(lasso_value(A, b, 0, np.ones(12)))


def test_a_loss_owns_its_data():
    matrix, targets = A.copy(), b.copy()
    loss = jp.LeastSquares(matrix, targets)
    matrix[:], targets[:] = 0, 0
    assert loss(np.ones(12)) == pytest.approx(lasso_value(A, b, 0, np.ones(12)))


@pytest.mark.parametrize("shape", [(1, 12), (40, 1), (1, 1)])
def test_one_row_or_column(shape):
    part, targets = A[: shape[0], : shape[1]], b[: shape[0]]
    value = jp.minimize(jp.LeastSquares(part, targets), jp.L1(0.01)).value
    assert value == pytest.approx(lasso_value(part, targets, 0.01, lasso(part, targets, 0.01)))


def test_no_penalty_with_an_empty_row_and_column():
    x = jp.minimize(jp.LeastSquares(sp.csr_array(THIN), THIN_B), jp.L1(0)).x
    np.testing.assert_allclose(x, np.linalg.lstsq(THIN, THIN_B)[0], atol=1e-5)


def test_an_empty_matrix_clears_a_warm_start():
    loss = jp.LeastSquares(sp.csr_array((40, 12)), b)
    assert not jp.minimize(loss, jp.L1(0.1), np.ones(12)).x.any()


@pytest.mark.parametrize("factor", [1, 1.5, 1e9])
def test_large_lam_gives_exact_zeros(factor):
    lam = factor * abs(b @ A).max() / 40
    assert not jp.minimize(jp.LeastSquares(A, b), jp.L1(lam)).x.any()


def test_the_intercept_is_never_penalised():
    loss = jp.Logistic(A, np.arange(40) < 32, intercept=True)
    x = jp.minimize(loss, jp.L1(1e6)).x
    assert x.intercept == pytest.approx(np.log(4))
    assert not x.coef.any()


@pytest.mark.parametrize("form", [np.asarray, sp.csr_array])
def test_integer_weights_repeat_rows(form):
    counts, labels = np.random.default_rng(0).integers(0, 4, 150), THIN_B > 0
    rows = np.repeat(np.arange(150), counts)
    weighted = jp.Logistic(form(THIN), labels, sample_weight=counts, intercept=True)
    repeated = jp.Logistic(THIN[rows], labels[rows], intercept=True)
    ours, theirs = (jp.minimize(loss, jp.L1(3e-3)).x for loss in (weighted, repeated))
    np.testing.assert_allclose(np.r_[*ours], np.r_[*theirs], atol=1e-4)


def test_label_encodings_agree_and_tiny_losses_keep_their_digits():
    A, b = classification()
    x = np.ones(12)
    for labels in (b, b > 0, (b > 0).astype(int)):
        assert jp.Logistic(A, labels)(x) == pytest.approx(np.logaddexp(0, -b * (A @ x)).mean())
    assert jp.Logistic([[50.0]], [1])([1.0]) == pytest.approx(np.exp(-50), rel=1e-12, abs=0)


def spoiled(array, value):
    array = array.copy()
    array.flat[1] = value
    return array


LOSS = jp.LeastSquares(A, b)
BAD = {
    "A must be free of NaN": lambda: jp.LeastSquares(spoiled(A, np.nan), b),
    "A must be free of NaN, inf": lambda: jp.LeastSquares(jnp.asarray(spoiled(A, np.inf)), b),
    "A must be free": lambda: jp.LeastSquares(sp.csr_array(spoiled(THIN, np.inf)), THIN_B),
    "b must be free of NaN": lambda: jp.LeastSquares(A, spoiled(b, np.inf)),
    "b has shape .39,., but A has 40": lambda: jp.LeastSquares(A, b[1:]),
    "A must be a matrix": lambda: jp.LeastSquares(b, b),
    "A must be a matrix with rows": lambda: jp.LeastSquares(A[:0], b[:0]),
    "A is not a rectangular": lambda: jp.LeastSquares([[1, 2], [3]], [1, 2]),
    "A must hold real numbers": lambda: jp.Huber(A + 1j, b),
    "A must hold real": lambda: jp.Logistic(sp.csr_array(A + 1j), b > 0),
    "A has masked": lambda: jp.LeastSquares(np.ma.masked_less(A, 0), b),
    "b must hold real": lambda: jp.Logistic(A, ["yes"] * 40),
    "labels .* but holds 1, 2": lambda: jp.Logistic(A, 1 + (b > 0)),
    "but holds -1, 0, 1": lambda: jp.Logistic(A, np.arange(40) % 3 - 1),
    "sample_weight must be": lambda: jp.LeastSquares(A, b, sample_weight=b),
    "sum of sample_weight": lambda: jp.LeastSquares(A, b, sample_weight=0 * b),
    "intercept must be": lambda: jp.LeastSquares(A, b, intercept="no"),
    "lam must be finite and nonnegative .found -1": lambda: jp.L1(-1),
    "lam must be finite": lambda: jp.L1(np.nan),
    "lam must be a scalar": lambda: jp.L1([1, 2]),
    "weights must be": lambda: jp.L1(1, [1, -1]),
    "weights has shape": lambda: jp.minimize(LOSS, jp.L1(1, [1, 1])),
    "lower must not exceed upper": lambda: jp.Box([0, 2], 1),
    "lower and upper have mismatched": lambda: jp.Box([0, 0], [1, 1, 1]),
    "rho must not be 1": lambda: jp.MemorylessSR1(1),
    "beta must lie": lambda: jp.MemorylessSR1(beta=1),
    "x0 is required": lambda: jp.minimize(jnp.sum),
    "x0 has shape": lambda: jp.minimize(LOSS, None, np.zeros(3)),
    "x0 must be free": lambda: jp.minimize(LOSS, None, np.full(12, np.nan)),
    "x0 must be a pair": lambda: jp.minimize(jp.LeastSquares(A, b, intercept=True), None, A[0]),
    "loss must return a scalar": lambda: jp.minimize(jnp.sin, None, np.ones(2)),
    "loss must be": lambda: jp.minimize(A),
    "penalty must be": lambda: jp.minimize(LOSS, 0.1),
    "method must be": lambda: jp.minimize(LOSS, method="sr1"),
    "args must be a tuple": lambda: jp.minimize(jnp.dot, None, b, args=b),
    "stop must be one of": lambda: jp.minimize(LOSS, stop="never"),
    "tol must be": lambda: jp.minimize(LOSS, tol=-1),
    "max_steps must be": lambda: jp.minimize(LOSS, max_steps=1.5),
}


@pytest.mark.parametrize("message", BAD)
def test_bad_input_names_its_cause(message):
    with pytest.raises((ValueError, TypeError), match=message):
        BAD[message]()


def test_bad_traced_input_is_invalid():
    @jax.jit
    def status(labels, weights, rho, lower, tol, x0):
        loss, method = jp.Logistic(A, labels, sample_weight=weights), jp.MemorylessSR1(rho)
        return jp.minimize(loss, jp.Box(lower, 1), x0, method=method, tol=tol).status

    good = dict(labels=1.0 * (b > 0), weights=b**2, rho=0.5, lower=0.0, tol=1e-6, x0=A[0])
    bad = dict(labels=b, weights=-(b**2), rho=1.0, lower=2.0, tol=-1.0, x0=A[0] * np.nan)
    assert status(**good) == jp.Status.CONVERGED
    for name, value in bad.items():
        assert status(**{**good, name: value}) == jp.Status.INVALID, name
