"""What a solve asks of an accelerator: full products, and no float64 beside float32 data."""

import re

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.sparse as sp
from jax.experimental.sparse import BCOO

import jaxprox as jp
from jaxprox._src.matrices.dense import Dense
from jaxprox._src.support import platform
from tests import catalogue
from tests.problems import lasso

A, b = np.float32(catalogue.A), np.float32(catalogue.b)
ZEROS = np.zeros(12, np.float32)
ROTATION = np.float32(np.linalg.qr(A[:12])[0])
ISTA = jp.ISTA()


def cases(names, *quick):
    return [pytest.param(n, marks=() if n in quick else pytest.mark.slow) for n in names]


def misfit(x, b, precision=None):
    residual = jnp.matmul(A, catalogue.flat(x), precision=precision) - b
    return jnp.mean(jnp.where(residual > 9, 0.0, residual) ** 2) / 2


class RotatedL1(jp.Penalty):
    def __call__(self, x):
        return jnp.abs(ROTATION @ x).sum() / 10

    def prox(self, v, step):
        return v - ROTATION.T @ jnp.clip(ROTATION @ v, -step / 10, step / 10)


class Mixed(jp.Loss):
    output_shape = (2,)

    def row_loss(self, prediction, target):
        return jnp.sum((prediction @ ROTATION[:2, :2] - target[:, None]) ** 2, axis=1)


def one_step(b):
    problem = jp.Problem(jp.LeastSquares(A, b), RotatedL1())
    return ISTA.step(problem, ISTA.init(problem)).x


USERS = {
    "function": lambda b: jp.minimize(misfit, jp.L1(0.1), ZEROS, args=(b,), method=ISTA).x,
    "penalty": lambda b: jp.minimize(jp.LeastSquares(A, b), RotatedL1(), method=ISTA).x,
    "loss": lambda b: jp.minimize(Mixed(A, b), jp.L1(0.1), method=ISTA).x,
    "unroll": lambda b: jp.minimize(Mixed(A, b), diff="unroll", max_steps=3).x,
    "path": lambda b: jp.path(misfit, jp.L1(1), [1, 0.1], x0=ZEROS, args=(b,), method=ISTA).x,
    "scaled_prox": lambda b: jp.scaled_prox(RotatedL1(), b[:12], 1.0, b[:12] / 99, 1),
    "step": one_step,
    "value": lambda b: jp.Problem(misfit, RotatedL1(), (b,))(b[:12]),
}
ENTRIES = {
    "default": lambda b: jp.minimize(jp.LeastSquares(A, b), jp.L1(0.1), tol=1e-4).x,
    "path": lambda b: jp.path(jp.LeastSquares(A, b, intercept=True), jp.L1(1.0), num_lams=3).x.coef,
    "lams": lambda b: jp.path(jp.LeastSquares(A, b), jp.L1(1.0), [1, 0.1], method=ISTA).x,
    "cross_validate": lambda b: (
        jp.cross_validate(jp.Huber(A, b), jp.L1(1.0), [1, 0.1], folds=2, method=ISTA).mean
    ),
    "gap": lambda b: jp.duality_gap(jp.LeastSquares(A, b), jp.L1(0.1), np.zeros(12)),
    "stop": lambda b: jp.minimize(jp.Huber(A, b), jp.L1(0.1), stop="gap", history=True).x,
    "sparse": lambda b: jp.minimize(jp.Huber(sp.eye_array(40, 600, dtype="f4"), b), jp.L1(0.1)).x,
    "bcoo": lambda b: jp.LeastSquares(BCOO((b, np.c_[:40, :40]), shape=(40, 40)), b)(b),
    "weights": lambda b: jp.LeastSquares(A * b[:, None], b, sample_weight=b * b)(ZEROS),
    "vmap": jax.vmap(lambda t: jp.minimize(jp.LeastSquares(A, b), jp.L1(t * t)).x),
    "sweep": lambda b: jp.sweep(lambda t: jp.minimize(jp.Huber(A, b), jp.L1(t), method=ISTA).x, b),
}


def lowered(function):
    """The text of a function and of its gradient."""
    return jax.jit(jax.value_and_grad(lambda b: function(b).sum())).lower(b).as_text()


def assert_single(function):
    assert re.findall(r".*f64.*", lowered(function))[:3] == []


def precisions(function):
    products = re.findall(r"stablehlo\.dot_general.*", lowered(function))
    return {re.search(r"HIGHEST|HIGH|DEFAULT|$", product)[0] for product in products}


@pytest.mark.parametrize("name", cases(USERS, "function", "penalty"))
def test_a_users_code_has_full_products_and_no_float64(name):
    assert precisions(USERS[name]) == {"HIGHEST"}
    assert_single(USERS[name])


def test_a_users_own_precision_is_kept():
    def chosen(b):
        return jp.minimize(misfit, x0=ZEROS, args=(b, "high"), method=ISTA).x

    assert precisions(chosen) == {"HIGH", "HIGHEST"}
    with jax.default_matmul_precision("high"):
        assert precisions(USERS["penalty"]) == {"HIGH", "HIGHEST"}


@pytest.mark.parametrize("name", cases(ENTRIES, "default", "gap", "bcoo", "weights"))
@pytest.mark.usefixtures("engine")
def test_no_entry_point_holds_float64(name):
    assert_single(ENTRIES[name])


def test_data_that_moves_to_the_device_brings_no_float64():
    with platform.compiling_for("cuda"):
        loss = jp.LeastSquares(A, b)
    assert isinstance(loss.prepared_data.targets, jax.Array)
    assert_single(lambda b: loss(b[:12]))


@pytest.mark.slow
@pytest.mark.parametrize("name", catalogue.METHODS)
def test_no_method_holds_float64(name):
    method = catalogue.METHODS[name][0]
    assert_single(lambda b: jp.minimize(jp.LeastSquares(A, b), jp.L1(0.1), method=method).x)


@pytest.mark.slow
@pytest.mark.parametrize("name", catalogue.LOSSES)
@pytest.mark.usefixtures("engine")
def test_no_loss_holds_float64(name):
    kind, targets, _ = catalogue.LOSSES[name]
    loss = kind(A, targets, intercept=True)
    assert_single(lambda b: jp.minimize(loss, jp.L1(jnp.sum(b * b) / 999)).x.coef)


@pytest.mark.slow
@pytest.mark.parametrize("name", catalogue.PENALTIES)
def test_no_penalty_holds_float64(name):
    penalty, x0 = catalogue.PENALTIES[name][0](0.3), catalogue.shaped(name, ZEROS)
    assert_single(lambda b: catalogue.flat(jp.minimize(misfit, penalty, x0, args=(b,)).x))


def test_a_function_that_computes_in_float64_still_does():
    # In float32 the offset would swallow x.
    offset = np.float64(1e10)

    def fit(centre):
        def distance(x):
            return (x.astype(jnp.float64) + offset - (offset + centre.astype(jnp.float64))) ** 2

        return jp.minimize(distance, x0=np.float32(0), method=ISTA).x

    x, slope = jax.value_and_grad(fit)(np.float32(3))
    assert x.dtype == np.float32
    np.testing.assert_allclose([x, slope], [3, 1], rtol=1e-4)


@pytest.mark.parametrize("by_columns", [False, True])
@pytest.mark.parametrize("outputs", [(), (2,)])
def test_a_long_product_on_one_cpu_is_precise_and_copies_little(by_columns, outputs, monkeypatch):
    monkeypatch.setattr(platform, "is_one_cpu", lambda: True)
    rng, rows = np.random.default_rng(0), 2**22 + 255
    A, r = rng.random((rows, 2), np.float32), rng.random((rows, *outputs), np.float32)
    matrix = Dense(A.T if by_columns else A, by_columns)
    product = jax.jit(lambda matrix, r: matrix.rmatvec(r)).lower(matrix, r).compile()
    np.testing.assert_allclose(product(matrix, r), np.float64(A.T) @ r, rtol=1e-5)
    assert product.memory_analysis().temp_size_in_bytes < A.nbytes / 10


@pytest.mark.slow
@pytest.mark.parametrize("form", [np.asarray, sp.csc_array])
@pytest.mark.usefixtures("engine")
def test_float32_counts_more_rows_than_it_has_digits(form):
    rows = 2**24 + 2**23
    column = np.tile(np.float32([1, 2, 3]), rows // 3)[:, None]
    targets = np.repeat(np.float32([1, 2, 6]), rows // 3) * column[:, 0]
    loss = jp.LeastSquares(form(column), targets)
    small = np.tile([1.0, 2, 3], 3)[:, None]
    expected = lasso(small, np.repeat([1, 2, 6], 3) * small[:, 0], 0.1)
    solution = jp.minimize(loss, jp.L1(0.1))
    assert solution.converged
    np.testing.assert_allclose(solution.x, expected, rtol=1e-3)
    np.testing.assert_allclose(loss([0.0]), np.mean(np.float64(targets) ** 2) / 2, rtol=1e-4)
    slope = -np.mean(np.float64(targets) * column[:, 0])
    np.testing.assert_allclose(jax.grad(loss)(np.float32([0])), slope, rtol=1e-3)


@pytest.mark.parametrize("by_columns", [False, True])
def test_column_squares_in_a_loop_copy_no_matrix(by_columns):
    rng = np.random.default_rng(0)
    A, weights = rng.random((3000, 100)), rng.random((2, 3000))
    matrix = Dense(A.T if by_columns else A, by_columns)
    squares = jax.jit(lambda matrix, weights: jax.lax.map(matrix.column_squares, weights))
    compiled = squares.lower(matrix, weights).compile()
    np.testing.assert_allclose(compiled(matrix, weights), weights @ A**2)
    np.testing.assert_allclose(jax.vmap(matrix.column_squares)(weights), weights @ A**2)
    assert compiled.memory_analysis().temp_size_in_bytes < A.nbytes / 4
