"""Solves on four virtual devices."""

import re

import jax
import numpy as np
import pytest
import scipy.sparse as sp
from jax.sharding import AxisType, NamedSharding, PartitionSpec

import jaxprox as jp
from bench.communication import collectives
from tests.problems import lasso, regression

A, b = regression(1203, 100)
WIDE = sp.random_array((1203, 600), density=0.02, rng=0, format="csr")
WIDE_B = WIDE[:, :9].sum(axis=1) + b / 100


def mesh_of(kind=AxisType.Auto):
    return jax.make_mesh((4,), ("rows",), (kind,))


def fit_and_slope(loss, lam, method=None):
    def fit(lam):
        x = jp.minimize(loss, jp.L1(lam), method=method, tol=1e-9).x
        return jax.tree.leaves(x)[0].sum(), x

    slope, x = jax.grad(fit, has_aux=True)(lam)
    return x, slope


@pytest.mark.cpu
@pytest.mark.parametrize(
    ("data", "targets", "lam"),
    [(A, b > 0, 0.03), (WIDE, WIDE_B > 0.1, 0.002)],
    ids=["dense", "sparse"],
)
@pytest.mark.parametrize(
    "method",
    [None, *(pytest.param(m, marks=pytest.mark.slow) for m in (jp.FISTA(), jp.ConsensusADMM()))],
    ids=repr,
)
def test_uneven_rows_give_the_same_solve_and_gradient_without_gathering(data, targets, lam, method):
    loss = jp.Logistic(data, targets, sample_weight=abs(b), intercept=True)
    sharded = jp.shard(loss)
    program = jax.jit(fit_and_slope).lower(sharded, lam, method).compile()
    ours, expected = program(sharded, lam, method), fit_and_slope(loss, lam, jp.AdaptiveSR1())
    assert np.count_nonzero(expected[0].coef)
    jax.tree.map(lambda a, b: np.testing.assert_allclose(a, b, 1e-5, 1e-6), ours, expected)

    text = program.as_text()
    assert {kind for kind, _ in collectives(text)} == {"all-reduce"}
    assert re.search(r"\b301\b", text)
    assert not re.search(r"\[(\d+,)*120[34](,\d+)*\]", text), "some array has all the rows"


@pytest.mark.cpu
@pytest.mark.parametrize("kind", [AxisType.Auto, AxisType.Explicit])
@pytest.mark.slow
def test_arrays_sharded_by_the_user(kind):
    by_rows = NamedSharding(mesh_of(kind), PartitionSpec("rows"))
    data, expected = (
        jax.device_put((A[:200, :20], b[:200]), by_rows),
        lasso(A[:200, :20], b[:200], 0.1),
    )
    for method in (jp.AdaptiveSR1(), jp.ConsensusADMM()):
        x = jp.minimize(jp.LeastSquares(*data), jp.L1(0.1), method=method).x
        np.testing.assert_allclose(x, expected, atol=1e-6)
    traced = jax.jit(lambda A, b: fit_and_slope(jp.LeastSquares(A, b), 0.1)).lower(*data).compile()
    np.testing.assert_allclose(traced(*data)[0], expected, atol=1e-6)
    assert "[200,20]" not in traced.as_text()


@pytest.mark.cpu
@pytest.mark.slow
def test_consensus_takes_one_average_a_step_on_an_explicit_mesh():
    loss = jp.shard(jp.LeastSquares(WIDE, WIDE_B), mesh_of(AxisType.Explicit))
    x = jp.minimize(loss, jp.L1(0.001), method=jp.ConsensusADMM()).x
    np.testing.assert_allclose(x, lasso(WIDE.toarray(), WIDE_B, 0.001), atol=1e-5)
    problem, method = jp.Problem(jp.shard(jp.Logistic(A, b > 0)), jp.L1(0.1)), jp.ConsensusADMM()
    step = jax.jit(method.step).lower(problem, method.init(problem)).compile()
    assert list(collectives(step.as_text())) == [("all-reduce", 2 * 100 + 3)]


@pytest.mark.slow
def test_cross_validation_of_a_sharded_loss():
    loss = jp.LeastSquares(A[:42, :9], b[:42])
    ours, expected = (
        jp.cross_validate(one, jp.L1(1), num_lams=5) for one in (jp.shard(loss), loss)
    )
    np.testing.assert_allclose(ours.scores, expected.scores, rtol=1e-6)


def fit(lam, loss):
    return jp.minimize(loss, jp.L1(lam), method=jp.AdaptiveSR1()).x


@pytest.mark.cpu
@pytest.mark.parametrize("kind", [AxisType.Auto, AxisType.Explicit])
@pytest.mark.slow
def test_a_sweep_over_devices(kind):
    loss, lams, mesh = jp.LeastSquares(A[:, :9], b), np.linspace(0.01, 1, 12), mesh_of(kind)
    expected = np.array([lasso(A[:, :9], b, lam) for lam in lams])
    uneven = jp.sweep(fit, lams[:11], args=(loss,), mesh=mesh, batch_size=2)
    np.testing.assert_allclose(uneven, expected[:11], atol=1e-6)
    even = jax.jit(lambda lams: jp.sweep(fit, lams, args=(loss,), mesh=mesh)).lower(lams).compile()
    assert not list(collectives(even.as_text()))
    placed = jax.device_put(lams, NamedSharding(mesh, PartitionSpec("rows")))
    by_vmap = jax.jit(jax.vmap(fit, (0, None)))(placed, loss)
    np.testing.assert_allclose(by_vmap, expected, atol=1e-6)
    assert by_vmap.addressable_shards[0].data.shape == (3, 9)


@pytest.mark.slow
def test_a_batch_size_bounds_the_memory():
    def memory(count):
        loss = jp.LeastSquares(A[:, :9], b)
        run = jax.jit(lambda lams: jp.sweep(fit, lams, args=(loss,), batch_size=8))
        return run.lower(np.ones(count)).compile().memory_analysis().temp_size_in_bytes

    assert memory(1600) < 1.5 * memory(16)


def test_bad_input_names_its_cause():
    with pytest.raises(ValueError, match="sharded already"):
        jp.shard(jp.shard(jp.LeastSquares(A, b)))
    with pytest.raises(TypeError, match="mesh must be"):
        jp.shard(jp.LeastSquares(A, b), 4)
    with pytest.raises(ValueError, match="values must be"):
        jp.sweep(fit, 1.0)
