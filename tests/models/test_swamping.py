"""A large part of the loss that no `x` can change must not loosen the tolerance."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.optimize
import scipy.special

import jaxprox as jp
from tests.models.cases import NATIVE, SOLVES

ROWS = 120
_rng = np.random.default_rng(0)
A = np.c_[_rng.normal(size=(ROWS, 2)), np.arange(ROWS) >= ROWS - 8]
A[-8:, :2] = 0
WEIGHTS, OFFSET, NOISE = _rng.uniform(0.5, 2, ROWS), *_rng.normal(size=(2, ROWS))
SIGNAL, SPREAD = A @ [0.5, -0.05, 0], _rng.gamma(2, 0.5, ROWS)
ATOL = {np.float64: 1e-5, np.float32: 1e-3}

DTYPES = pytest.mark.parametrize("dtype", [np.float64, np.float32])


def flat(solution):
    assert solution.converged
    return np.r_[solution.x.coef, solution.x.intercept].astype(float)


def with_outliers(size, count):
    b = SIGNAL + OFFSET + 0.1 * NOISE
    b[:count] = size * (-1) ** np.arange(count)
    return b


def huber(b, dtype, offset=OFFSET):
    arrays = {"A": A, "b": b, "sample_weight": WEIGHTS, "offset": offset}
    return jp.Huber(**{name: a.astype(dtype) for name, a in arrays.items()}, intercept=True)


def huber_slopes(b, x):
    dual = np.clip(A @ x[:-1] + x[-1] + OFFSET - b, -1, 1) * WEIGHTS / WEIGHTS.sum()
    return np.r_[dual @ A, dual.sum()]


def huber_by_scipy(b, ridge):
    """From the slopes alone, which no outlier's size enters."""
    start = np.r_[0, 0, np.median(b[-8:]), 0]
    return scipy.optimize.fsolve(lambda x: huber_slopes(b, x) + ridge * x * [1, 1, 1, 0], start)


def huber_value(b, x):
    return np.average(scipy.special.huber(1, A @ x[:-1] + x[-1] + OFFSET - b), weights=WEIGHTS)


@SOLVES
def test_huber_is_blind_to_the_size_of_outliers(method, dtype):
    for count in (1, 2, 31):
        expected = huber_by_scipy(with_outliers(50, count), 0.01)
        for size in (1e4, 1e8, 1e12, 1e30):
            b, ridge = with_outliers(size, count), jp.ElasticNet(0.01, 0.0)
            fit = jp.minimize(huber(b, dtype), ridge, method=method)
            np.testing.assert_allclose(flat(fit), expected, atol=ATOL[dtype])
            value = huber_value(b, flat(fit)) + 0.005 * np.sum(expected[:-1] ** 2)
            assert fit.value == pytest.approx(value, rel=1e-6)
            # The outliers may as well be in the offset.
            fit = jp.minimize(huber(0 * b, dtype, OFFSET - b), ridge, method=method)
            np.testing.assert_allclose(flat(fit), expected, atol=ATOL[dtype])


@SOLVES
def test_huber_fits_large_targets_that_a_column_explains(method, dtype):
    b = with_outliers(1e12, 1) + 2e3 * A[:, 2]
    fit = jp.minimize(huber(b, dtype), jp.ElasticNet(0.0, 0.0), method=method)
    np.testing.assert_allclose(flat(fit), huber_by_scipy(b, 0), atol=ATOL[dtype])


@pytest.mark.slow
@pytest.mark.parametrize("method", [jp.FISTA(), jp.AdaptiveSR1(), jp.PrimalDual()], ids=repr)
def test_huber_with_other_methods(method):
    b = with_outliers(1e12, 3)
    fit = jp.minimize(huber(b, np.float32), jp.ElasticNet(0.01, 0.0), method=method)
    np.testing.assert_allclose(flat(fit), huber_by_scipy(b, 0.01), atol=1e-3)


@DTYPES
def test_the_path_of_huber(dtype):
    near, far = (huber(with_outliers(size, 3), dtype) for size in (50, 1e15))
    fits, expected = (jp.path(loss, jp.L1(1.0), num_lams=8) for loss in (far, near))
    np.testing.assert_allclose(fits.lams, expected.lams, rtol=ATOL[dtype])
    np.testing.assert_allclose(fits.x.coef, expected.x.coef, atol=ATOL[dtype])
    assert not fits.x.coef[0].any()
    assert fits.x.coef[-1, :2].all()


class PseudoHuber(jp.Loss):
    def row_loss(self, prediction, target):
        return jnp.hypot(prediction - target, 1)


@pytest.mark.slow
def test_a_users_robust_loss_keeps_its_small_coefficients():
    near, far = (
        flat(jp.minimize(PseudoHuber(A, with_outliers(size, 1), intercept=True), jp.L1(1e-3)))
        for size in (1e4, 1e9)
    )
    np.testing.assert_allclose(far, near, atol=1e-5)


def by_fisher_scoring(b, power):
    columns = np.c_[A, np.ones(ROWS)]
    x = np.linalg.lstsq(columns, np.log(b + 0.1 * np.median(b)))[0]
    for _ in range(100):
        mean = np.exp(columns @ x)
        roots = mean ** (1 - power / 2)
        x += np.linalg.lstsq(roots[:, None] * columns, roots * (b / mean - 1))[0]
    return x


@SOLVES
def test_huge_counts_leave_the_small_ones_their_say(method, dtype):
    for size in (1e4, 1e6, 1e8):
        b = np.random.default_rng(1).poisson(np.where(A[:, 2], size, 3 * np.exp(SIGNAL)))
        fit = jp.minimize(jp.Poisson(A.astype(dtype), b, intercept=True), method=method)
        np.testing.assert_allclose(flat(fit), by_fisher_scoring(b, 1), atol=ATOL[dtype])
        z = A @ flat(fit)[:-1] + flat(fit)[-1]
        assert fit.value == pytest.approx(np.mean(np.exp(z) - b * z), rel=1e-6)


@SOLVES
def test_tweedie_near_either_end(method, dtype):
    b = np.exp(SIGNAL) * SPREAD * (np.arange(ROWS) % 4 > 0)
    for power in (1 + 2.0**-20, 1 + 2.0**-10, 2 - 2.0**-10, 2 - 2.0**-20):
        for unit in (1e-6, 1, 1e6):
            loss = jp.Tweedie(A.astype(dtype), (unit * b).astype(dtype), power, intercept=True)
            fit = jp.minimize(loss, method=method)
            expected = by_fisher_scoring(unit * b, power)
            np.testing.assert_allclose(flat(fit), expected, atol=ATOL[dtype])
            mean = np.exp(A @ expected[:-1] + expected[-1])
            rows = mean ** (2 - power) * (1 / (2 - power) + unit * b / mean / (power - 1))
            assert fit.value == pytest.approx(rows.mean(), rel=1e-5)


@pytest.mark.cpu
@DTYPES
def test_gamma_has_no_units(dtype):
    b = np.exp(SIGNAL) * SPREAD
    expected = by_fisher_scoring(b, 2)
    least = 1 + np.mean(A @ expected[:-1] + expected[-1])
    for log_unit in (-60, -least, 60):  # In the second, the minimum is zero.
        loss = jp.Gamma(A.astype(dtype), (np.exp(log_unit) * b).astype(dtype), intercept=True)
        fit = jp.minimize(loss, method=NATIVE)
        np.testing.assert_allclose(flat(fit) - [0, 0, 0, log_unit], expected, atol=ATOL[dtype])
        assert fit.value == pytest.approx(least + log_unit, abs=1e-5)


@pytest.mark.parametrize("kind", [jp.Huber, jp.Poisson, jp.Gamma, jp.Tweedie])
def test_the_two_parts_add_up_to_the_loss_and_its_derivatives(kind):
    b = np.r_[0.0 if kind is not jp.Gamma else 2, 0.5, 1, 7, 9, 1e5, 1e5, 1e5]
    z = np.r_[-2, 0.3, 0, 2, -1, 3, 11, 12] if kind is not jp.Huber else np.r_[b[:5], 3, 1e5, 2e5]
    loss = kind(np.eye(8), b)
    formula = loss.prepared_with(loss.prepared_data)[0]

    def in_parts(z, b):
        return formula.row_loss_less_constant(z, b) + formula.row_constant(b)

    def measured(rows):
        slopes = jax.grad(lambda z, b: rows(z, b).sum(), (0, 1))
        return rows(z, b), *slopes(z, b), jax.grad(lambda b: slopes(z, b)[0].sum())(b)

    found, expected = jax.jit(lambda: (measured(in_parts), measured(loss.row_loss)))()
    np.testing.assert_allclose(found, expected, rtol=1e-10, atol=1e-9)


@pytest.mark.cpu
def test_a_traced_value_and_its_derivative_count_the_constant():
    def least(b):
        loss = jp.Huber(A, b, sample_weight=WEIGHTS, offset=OFFSET, intercept=True)
        fit = jp.minimize(loss, jp.ElasticNet(0.01, 0.0), method=NATIVE)
        return fit.value

    b = with_outliers(1e9, 2)
    x = huber_by_scipy(b, 0.01)
    value, slopes = jax.jit(jax.value_and_grad(least))(b)
    assert value == pytest.approx(huber_value(b, x) + 0.005 * np.sum(x[:-1] ** 2), rel=1e-12)
    expected = np.clip(b - A @ x[:-1] - x[-1] - OFFSET, -1, 1) * WEIGHTS / WEIGHTS.sum()
    np.testing.assert_allclose(slopes, expected, atol=1e-7)
