"""JAX's own types and habits: keys, BCOO, donation, placement and Flax's checkpoints."""

import subprocess
import sys

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.experimental.sparse import BCOO, BCSR

import jaxprox as jp
from tests.catalogue import A, b
from tests.problems import lasso

ISTA = jp.ISTA()
KEY = jax.random.key(0)
# Negative indices, two entries in one place, and padding beyond each end.
INDICES = np.array([[0, 0], [-1, -1], [1, -3], [2, 2], [1, 1], [3, 0], [0, -4], [-3, 1]])
VALUES = np.array([1.0, 2, 3, 4, 5, 6, 7, -1])
DENSE = np.array([[1.0, -1, 0], [3, 5, 0], [0, 0, 6]])
TARGETS = np.array([1.0, -2, 3])


@pytest.mark.parametrize("is_split", [False, pytest.param(True, marks=pytest.mark.cpu)])
def test_a_sweep_takes_keys(is_split):
    mesh = jax.make_mesh((4,), ("d",)) if is_split else None
    keys = jax.random.split(KEY, 5)

    def draw(key, shared):
        return jax.random.normal(key) + jax.random.uniform(shared)

    found = jp.sweep(draw, keys, args=(KEY,), batch_size=2, mesh=mesh)
    np.testing.assert_allclose(found, [draw(key, KEY) for key in keys])


def test_a_function_takes_a_key_and_keeps_its_gradient():
    def distance(x, key, scale):
        return (x - scale * jax.random.normal(key)) ** 2

    def fit(scale, key):
        return jp.minimize(distance, x0=0.0, args=(key, scale), method=ISTA).x

    noise = jax.random.normal(KEY)
    found = jax.jit(jax.value_and_grad(fit))(2.0, KEY)
    np.testing.assert_allclose(found, [2 * noise, noise], rtol=1e-5)


def test_a_key_for_each_row_is_sharded_with_it():
    class Noisy(jp.Loss):
        def __init__(self, A, b, keys):
            super().__init__(A, b)
            self.keys = keys

        def row_loss(self, prediction, target):
            return (prediction - target - jax.vmap(jax.random.normal)(self.keys)) ** 2

    keys = jax.random.split(KEY, 39)
    expected = np.mean((b[:39] + jax.vmap(jax.random.normal)(keys)) ** 2)
    np.testing.assert_allclose(jp.shard(Noisy(A[:39], b[:39], keys))(np.zeros(12)), expected)


@pytest.mark.slow
def test_a_key_chooses_the_folds():
    def scores(seed):
        loss = jp.LeastSquares(A, b)
        return jp.cross_validate(loss, jp.L1(1.0), [0.1], folds=2, seed=seed, method=ISTA).scores

    assert np.array_equal(scores(KEY), scores(jax.random.PRNGKey(0)))
    assert not np.allclose(scores(KEY), scores(jax.random.key(1)))
    assert jax.eval_shape(lambda: scores(KEY)).shape == (2, 1)
    with pytest.raises(TypeError, match="seed must not be traced"):
        jax.eval_shape(scores, KEY)


@pytest.mark.parametrize("traced", [False, True])
@pytest.mark.parametrize(
    ("dtype", "index_dtype"), [("float64", "int64"), ("bfloat16", "int32"), ("float16", "int8")]
)
def test_a_bcoo_means_what_todense_says(dtype, index_dtype, traced):
    matrix = BCOO((jnp.asarray(VALUES, dtype), jnp.asarray(INDICES, index_dtype)), shape=(3, 3))
    np.testing.assert_array_equal(np.float64(matrix.todense()), DENSE)

    def measure(matrix):
        loss = jp.LeastSquares(matrix, TARGETS)
        return loss(TARGETS), loss.prepared_data.column_squares

    value, squares = (jax.jit(measure) if traced else measure)(matrix)
    assert value.dtype == (dtype if dtype == "float64" else "float32")
    np.testing.assert_allclose(value, np.mean((DENSE @ TARGETS - TARGETS) ** 2) / 2, rtol=1e-6)
    np.testing.assert_allclose(squares, np.mean(DENSE**2, axis=0), rtol=1e-6)


@pytest.mark.slow
def test_a_solve_on_an_untidy_bcoo_has_a_gradient_in_every_entry():
    def ours(values):
        loss = jp.LeastSquares(BCOO((values, INDICES), shape=(3, 3)), TARGETS)
        return jp.minimize(loss, jp.SquaredL2(1.0), tol=1e-10).x.sum()

    def expected(values):
        matrix = BCOO((values, INDICES), shape=(3, 3)).todense()
        return jnp.linalg.solve(matrix.T @ matrix + 3 * np.eye(3), matrix.T @ TARGETS).sum()

    value, gradient = jax.jit(jax.value_and_grad(ours))(VALUES)
    changes = [(expected(VALUES + h) - expected(VALUES - h)) / 2e-5 for h in 1e-5 * np.eye(8)]
    np.testing.assert_allclose([value, *gradient], [expected(VALUES), *changes], atol=1e-6)


@pytest.mark.cpu
@pytest.mark.parametrize("kind", [BCOO, BCSR])
def test_a_sparse_matrix_stays_on_its_device(kind):
    device = jax.devices()[2]
    value = jp.LeastSquares(jax.device_put(kind.fromdense(DENSE), device), TARGETS)(TARGETS)
    assert value.devices() == {device}
    np.testing.assert_allclose(value, np.mean((DENSE @ TARGETS - TARGETS) ** 2) / 2)


@pytest.mark.slow
def test_x0_may_be_donated_but_only_once():
    def fit(x0):
        return jp.minimize(jp.LeastSquares(A, b), jp.L1(0.1), x0, method=ISTA).x

    x0 = jnp.ones(12)
    np.testing.assert_allclose(jax.jit(fit, donate_argnums=0)(x0), lasso(A, b, 0.1), atol=1e-5)
    with pytest.raises(ValueError, match="x0 has been deleted"):
        fit(x0)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: jp.minimize(jnp.sum, x0=[]), "x0 must have at least one entry"),
        (lambda: jp.minimize(jnp.sum, x0=KEY), "x0 must hold real numbers, not random keys"),
        (lambda: jp.LeastSquares([], []), "A must be a matrix with rows and columns"),
        (lambda: jp.L1(1.0, []), "weights must have at least one entry"),
        (lambda: jp.L1(1.0).prox([], 1.0), "v must have at least one entry"),
        (lambda: jp.L2Norm(1.0)({}), "x must have at least one entry"),
        (lambda: jp.sweep(abs, []), "values must be arrays"),
        (lambda: jp.path(jp.LeastSquares(A, b), jp.L1(1.0), []), "lams must be a nonempty"),
    ],
)
def test_input_without_numbers_is_named(call, message):
    with pytest.raises((TypeError, ValueError), match=message):
        call()


# Flax is a large install. This has the part of its interface that a registered class meets.
SERIALIZATION = """
registry = {}
is_serializable = registry.__contains__

def register_serialization_state(kind, save, restore):
    registry[kind] = save, restore

def to_state_dict(x):
    if type(x) in registry:
        return registry[type(x)][0](x)
    x = x._asdict() if hasattr(x, "_asdict") else x
    return {k: to_state_dict(v) for k, v in x.items()} if isinstance(x, dict) else x

def from_state_dict(x, saved):
    if type(x) in registry:
        return registry[type(x)][1](x, saved)
    if hasattr(x, "_asdict"):
        return type(x)(**from_state_dict(x._asdict(), saved))
    return {k: from_state_dict(v, saved[k]) for k, v in x.items()} if isinstance(x, dict) else saved
"""
ROUND_TRIP = """
import json, jax, numpy as np
from flax.serialization import from_state_dict, to_state_dict

problem, method = jaxprox.Problem(lambda x: (x - 3.0) ** 2 / 2, jaxprox.L1(1.0)), jaxprox.ISTA()
start = method.init(problem, 0.0)
state = method.step(problem, start)
saved = to_state_dict(state)
json.dumps(saved, default=lambda array: array.tolist())  # It fails on any object of ours.
restored = from_state_dict(start, saved)
assert jax.tree.structure(restored) == jax.tree.structure(state) and state.x != start.x
jax.tree.map(np.testing.assert_array_equal, restored, state)
"""


@pytest.mark.slow
@pytest.mark.parametrize("order", ["flax, jaxprox", "jaxprox, flax"])
def test_flax_can_save_a_state_whichever_is_imported_first(order, tmp_path):
    (tmp_path / "flax").mkdir()
    (tmp_path / "flax/__init__.py").write_text("from flax import serialization, version")
    (tmp_path / "flax/version.py").touch()
    (tmp_path / "flax/serialization.py").write_text(SERIALIZATION)
    (tmp_path / "save.py").write_text(f"import {order}\n{ROUND_TRIP}")
    subprocess.run([sys.executable, tmp_path / "save.py"], check=True, timeout=120)
