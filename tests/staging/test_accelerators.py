"""What can be proved about accelerators and long runs without either."""

import re

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.sparse as sp

import jaxprox as jp
from jaxprox._src.matrices.base import Columns
from jaxprox._src.staging.program import equations
from jaxprox._src.support.platform import compiling_for
from tests.catalogue import METHODS
from tests.problems import lasso, regression

A, b = regression(40, 100)
ALL = {"NewtonSR1": jp.NewtonSR1(), **{name: method for name, (method, _) in METHODS.items()}}


each_method = pytest.mark.parametrize(
    "name", [pytest.param(n, marks=() if n == "NewtonSR1" else pytest.mark.slow) for n in ALL]
)


def assert_lowers(function, *args):
    for platform in ("cuda", "tpu"):
        with jax.enable_x64(False):
            text = jax.export.export(jax.jit(function), platforms=[platform])(*args).mlir_module()
        assert "callback" not in " ".join(re.findall(r"custom_call @\w+", text))
        assert not re.search(r"stablehlo\.(send|recv|outfeed|infeed)", text)
        products = re.findall(r"stablehlo\.dot_general.*", text)
        assert products
        assert all("HIGHEST" in product for product in products)


@each_method
def test_a_solve_and_its_gradient_lower(name):
    def fit(lam, A):
        return jp.minimize(jp.LeastSquares(A, b), jp.L1(lam), method=ALL[name]).value

    assert_lowers(jax.value_and_grad(fit), np.float32(0.1), np.float32(A))


@pytest.mark.slow
def test_a_sparse_path_lowers():
    data = sp.random_array((40, 600), density=0.05, rng=0, dtype=np.float32)
    assert_lowers(lambda b: jp.path(jp.Huber(data, b, intercept=True), jp.L1(1.0)).x, np.float32(b))


def test_a_progress_bar_is_the_only_callback():
    def fit(lam):
        return jp.minimize(jp.LeastSquares(A, b), jp.L1(lam), progress=True).x

    assert "callback" in jax.jit(fit).lower(0.1).as_text()


@each_method
@pytest.mark.usefixtures("engine")
def test_no_hidden_transfer_and_a_saved_run_resumes(name, tmp_path):
    method = ALL[name]
    with jax.transfer_guard("disallow"):
        problem = jp.Problem(jp.LeastSquares(A[:, :12], b), jp.L1(0.1))
        x = jp.minimize(problem.loss, problem.penalty, method=method).x
    np.testing.assert_allclose(x, lasso(A[:, :12], b, 0.1), atol=1e-6)

    def advance(state):
        return method.step(problem, method.step(problem, state))

    state = method.step(problem, method.init(problem))
    np.savez(tmp_path / "state.npz", *jax.tree.leaves(state))
    with np.load(tmp_path / "state.npz") as saved:
        resumed = jax.tree.unflatten(jax.tree.structure(method.init(problem)), saved.values())
    jax.tree.map(np.testing.assert_array_equal, advance(resumed), advance(state))


def for_cuda(function, *args):
    return jax.jit(function).trace(*args).lower(lowering_platforms=("cuda",)).as_text()


def test_an_adaptive_step_has_one_loop_of_unknown_length():
    problem, method = jp.Problem(jp.LeastSquares(A, b), jp.L1(0.1)), jp.AdaptiveSR1()
    program = jax.make_jaxpr(method.step)(problem, jax.eval_shape(method.init, problem))
    names = [step.primitive.name for step in equations(program.jaxpr)]
    assert (names.count("while"), names.count("cond")) == (1, 0)


@pytest.mark.parametrize("shape", [(600, 1030), (2100, 20)])
def test_the_padded_matrix_of_lanes_has_the_same_products(shape):
    rng = np.random.default_rng(0)
    dense = rng.normal(size=shape)
    stored = jp.LeastSquares(dense, np.zeros(shape[0])).prepared_data.matrix
    with compiling_for("cuda"):
        matrix = jax.device_put(stored.for_lanes())
    assert matrix.padded.shape != matrix.shape == shape
    x, r = rng.normal(size=(shape[1], 3)), rng.uniform(size=shape[0])
    np.testing.assert_allclose(matrix.matvec(x), dense @ x, atol=1e-11)
    np.testing.assert_allclose(matrix.rmatvec(r), r @ dense, atol=1e-11)
    np.testing.assert_allclose(matrix.column_squares(r), r @ dense**2)


@pytest.fixture
def stays_sparse(monkeypatch):
    """An accelerator would store these small matrices dense."""
    monkeypatch.setattr("jaxprox._src.support.tuning.DENSE_BYTES", 0)


@pytest.mark.usefixtures("stays_sparse")
def test_a_sparse_solve_adds_only_in_sorted_segments():
    loss = jp.LeastSquares(sp.random_array((40, 600), density=0.05, rng=0), b)
    text = for_cuda(lambda loss: jp.minimize(loss, jp.L1(0.1)).x, loss)
    scatters = re.findall(r'"stablehlo\.scatter".*\n.*\n.*', text)
    sums = [s for s in scatters if "stablehlo.add" in s and "unique_indices = false" in s]
    assert sums
    assert all("indices_are_sorted = true" in scatter for scatter in sums)


@pytest.mark.usefixtures("stays_sparse")
@pytest.mark.parametrize("density", [0.01, 0.09])
def test_an_accelerators_sparse_products_are_right(density, monkeypatch):
    monkeypatch.setattr(jax.lax, "platform_dependent", lambda *args, default, cpu: default(*args))
    rng = np.random.default_rng(0)
    data = sp.random_array((700, 30), density=density, rng=0).tolil()
    data[0, ::2], data[:, 7] = 1.5, 0
    dense = data.toarray()
    plain = jp.LeastSquares(data.tocsr(), np.zeros(700)).prepared_data.matrix.compact()
    whole = jax.device_put(plain).prepared()
    assert np.sum(whole.by_rows.rows < 700) == np.count_nonzero(dense) < whole.values.size
    chosen = Columns(jnp.array([2, 7, 8, 29], jnp.int32), jnp.array([True, True, False, True]))
    part = dense[:, chosen.indices] * np.asarray(chosen.live)
    for matrix, expected in ((plain, dense), (whole, dense), (whole.take(chosen), part)):
        for outputs in ((), (3,)):
            x, r = (jnp.asarray(rng.normal(size=(n, *outputs))) for n in expected.shape[::-1])
            np.testing.assert_allclose(matrix.matvec(x), expected @ x, atol=1e-12)
            np.testing.assert_allclose(matrix.rmatvec(r), expected.T @ r, atol=1e-12)
        np.testing.assert_allclose(matrix.column_squares(jnp.ones(700)), (expected**2).sum(axis=0))
