import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxprox as jp


def draws(sign, count=40, n=15):
    """Yields `v, diag, u` and the metric, with `u' inv(D) u` from tiny to nearly singular."""
    rng = np.random.default_rng(0)
    for _ in range(count):
        v, u, diag = rng.normal(size=n), rng.normal(size=n), np.exp(rng.normal(size=n))
        q = 10 ** rng.uniform(-4, 4) if sign > 0 else 1 - 10 ** rng.uniform(-8, 0)
        u *= np.sqrt(q / (u @ (u / diag)))
        yield v, diag, u, np.diag(diag) + sign * np.outer(u, u)


@pytest.mark.parametrize("sign", [1, -1])
def test_l1_optimality_to_rounding(sign):
    for v, diag, u, V in draws(sign):
        x = np.asarray(jp.scaled_prox(jp.L1(0.7), v, diag, u, sign))
        pull = V @ (v - x)
        rounding = 1e-14 * np.linalg.norm(V) * (1 + abs(x).max())
        np.testing.assert_allclose(pull[x != 0], 0.7 * np.sign(x[x != 0]), rtol=0, atol=rounding)
        assert (abs(pull[x == 0]) <= 0.7 + rounding).all()


@pytest.mark.parametrize("sign", [1, -1])
def test_box_optimality_to_rounding(sign):
    for v, diag, u, V in draws(sign):
        x = np.asarray(jp.scaled_prox(jp.Box(-0.5, 1), v, diag, u, sign))
        pull, rounding = V @ (v - x), 2e-14 * np.linalg.norm(V)
        assert ((x >= -0.5) & (x <= 1)).all()
        assert (pull[x > -0.5] >= -rounding).all()
        assert (pull[x < 1] <= rounding).all()


class Norm(jp.Penalty):
    def __call__(self, x):
        return jnp.linalg.norm(x)

    def prox(self, v, step):
        return v * jnp.maximum(1 - step / jnp.linalg.norm(v), 0)


@pytest.mark.parametrize("sign", [1, -1])
@pytest.mark.parametrize("diag", [2.0, np.linspace(1, 3, 6)])
def test_a_users_penalty_that_is_not_separable(sign, diag):
    v, u = np.arange(6.0), np.full(6, 0.3)
    x = np.asarray(jp.scaled_prox(Norm(), v, diag, u, sign))
    V = np.eye(6) * diag + sign * np.outer(u, u)
    np.testing.assert_allclose(V @ (v - x), x / np.linalg.norm(x), atol=1e-9)


def test_pytrees_float32_and_no_sort():
    v = {"a": np.float32([2, 0.25]), "b": np.float32(-3)}
    u = {"a": np.float32([1, 0]), "b": np.float32(0)}
    x = jp.scaled_prox(jp.L1(1), v, 1, u, 1)
    np.testing.assert_allclose([*x["a"], x["b"]], [1.5, 0, -2])
    assert x["a"].dtype == np.float32
    assert "sort" not in str(jax.make_jaxpr(jp.scaled_prox)(jp.L1(1), v, 1, u, 1))


@pytest.mark.parametrize(
    ("diag", "u", "sign", "cause"),
    [(1, 1, -1, "positive definite"), (0, 1, 1, "diag"), (1, 1, 0, "sign"), (1, np.nan, 1, "u ")],
)
def test_a_bad_metric_is_an_error_or_nan_when_traced(diag, u, sign, cause):
    arguments = jp.L1(1), np.ones(2), diag, np.full(2, u), sign
    with pytest.raises(ValueError, match=cause):
        jp.scaled_prox(*arguments)
    assert np.isnan(jax.jit(jp.scaled_prox)(*arguments)).all()
