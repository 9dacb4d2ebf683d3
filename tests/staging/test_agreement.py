"""Devices that each compute the same value must get the same bits, or they would part ways."""

import re

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.sparse as sp
from jax.experimental.sparse import BCOO

import jaxprox as jp
from jaxprox._src.matrices import labels as by_label
from jaxprox._src.support.platform import compiling_for

COLUMNS = 1200
GROUPS = np.arange(COLUMNS) % 300
OPERATOR = sp.random_array((900, COLUMNS), density=0.003, rng=0, dtype=np.float32)


@pytest.fixture(params=[0, 2**30], ids=["in fixed point", "by comparing"])
def as_on_a_gpu(request, monkeypatch):
    monkeypatch.setattr(by_label, "platform_dependent", lambda *args, cuda, **_: cuda(*args))
    monkeypatch.setattr(by_label, "_MOST_COMPARISONS", request.param)
    jax.clear_caches()
    yield
    jax.clear_caches()


@pytest.fixture
def stays_sparse(monkeypatch):
    monkeypatch.setattr("jaxprox._src.support.tuning.DENSE_BYTES", 0)


@pytest.mark.usefixtures("as_on_a_gpu")
@pytest.mark.parametrize("dtype", [np.float32, np.float64])
def test_each_sum_is_accurate_at_its_own_scale(dtype):
    rng, kind = np.random.default_rng(0), np.finfo(dtype)
    # Label 0 is empty, 1 has most of the terms, and 9 is dropped.
    labels = rng.permutation(np.r_[np.ones(3000), np.arange(1, 10).repeat(5)]).astype(np.int32)
    scales = np.geomspace(kind.tiny * 1e6, kind.max / 1e3, 10, dtype=np.longdouble)
    terms = (rng.normal(size=labels.size) * scales[labels]).astype(dtype)
    with jax.enable_x64(dtype == np.float64):
        sums = jax.jit(by_label.sum_by_label, static_argnums=2)(terms, labels, 9)
    parts = [terms[labels == label].astype(np.longdouble) for label in range(9)]
    assert sums.dtype == dtype
    for found, part in zip(np.asarray(sums), parts, strict=True):
        assert abs(found - part.sum()) <= 4 * kind.eps * np.abs(part).sum()


@pytest.mark.usefixtures("as_on_a_gpu")
def test_extreme_terms_touch_only_their_own_label():
    inf, nan, most = np.inf, np.nan, np.finfo(np.float32).max
    pairs = [[inf, -most], [-inf, 1], [inf, -inf], [nan, inf], [most, most], [most, 0], [0, 0]]
    labels = np.arange(7, dtype=np.int32).repeat(2)
    sums = by_label.sum_by_label(jnp.asarray(pairs, np.float32).ravel(), labels, 7)
    np.testing.assert_array_equal(sums, [inf, -inf, nan, nan, inf, most, 0])


def test_a_sum_in_fixed_point_is_the_same_in_any_order():
    rng = np.random.default_rng(0)
    terms, labels = np.float32(rng.normal(size=5000)), np.int32(rng.integers(3, size=5000))
    total = jax.jit(by_label._in_fixed_point, static_argnums=2)
    np.testing.assert_array_equal(total(terms, labels, 3), total(terms[::-1], labels[::-1], 3))


def derivatives(function, x):
    """The value, the Jacobian in both modes, and second derivatives in two."""
    ways = jax.jacfwd, jax.jacrev, jax.hessian, lambda f: jax.jacrev(jax.jacrev(f))
    return jax.jit(lambda x: [function(x), *(way(function)(x) for way in ways)])(x)


@pytest.mark.usefixtures("as_on_a_gpu")
@pytest.mark.parametrize("dtype", [np.float32, pytest.param(np.float64, marks=pytest.mark.slow)])
def test_a_group_prox_and_its_derivatives_are_right(dtype):
    groups, v = np.array([2, 0, 2, 1, 0, 2]), np.array([3.0, -1, 2, 0.2, 4, -0.5])

    def exact(v):
        return v * np.maximum(1 - 1 / np.sqrt(np.bincount(groups, v * v)), 0)[groups]

    def differences(f):
        return lambda v: np.stack([f(v + h) - f(v - h) for h in 1e-4 * np.eye(6)], -1) / 2e-4

    with jax.enable_x64(dtype == np.float64):
        found = derivatives(lambda v: jp.GroupLasso(1.0, groups).prox(v, 1.0), v.astype(dtype))
    first, second = differences(exact)(v), differences(differences(exact))(v)
    for ours, expected in zip(found, [exact(v), first, first, second, second], strict=True):
        np.testing.assert_allclose(ours, expected, atol=1e-6)


@pytest.mark.usefixtures("as_on_a_gpu")
def test_a_batch_of_total_variations_has_pieces_of_its_own():
    def prox(v):
        return jp.TotalVariation1D(1.0).prox(v, 1.0)

    signals = np.float32([[0, 1, 5], [5, 1, 0]])
    x, jacobians = jax.jit(jax.vmap(lambda v: (prox(v), jax.jacrev(prox)(v))))(signals)
    means = np.array([[0.5, 0.5, 0], [0.5, 0.5, 0], [0, 0, 1]])
    np.testing.assert_allclose(x, [[1, 1, 4], [4, 1, 1]], atol=1e-6)
    np.testing.assert_allclose(jacobians, [means, means[::-1, ::-1]], atol=1e-6)


@pytest.mark.usefixtures("as_on_a_gpu", "stays_sparse")
def test_a_sparse_operator_and_its_adjoint_are_right(monkeypatch):
    matrix = sp.random_array((70, 30), density=0.05, rng=0)
    operator = jp.Composed(jp.L1(1.0), matrix).operator
    monkeypatch.setattr(jax.lax, "platform_dependent", lambda *args, default, cpu: default(*args))
    x, y = (np.random.default_rng(0).normal(size=(size, 2)) for size in (30, 70))
    image, (pulled,) = jax.jit(lambda x: (operator(x), jax.vjp(operator, x)[1](y)))(x)
    np.testing.assert_allclose(image, matrix @ x, atol=1e-14)
    np.testing.assert_allclose(pulled, matrix.T @ y, atol=1e-14)


def unordered_sums(function, *args):
    """The scatters for CUDA that add floats, and may do so twice in one place."""
    with jax.enable_x64(False), compiling_for("cuda"):
        text = jax.jit(function).trace(*args).lower(lowering_platforms=("cuda",)).as_text()
    scatters = re.findall(r'"stablehlo\.scatter".*unique_indices = false.*\n.*\n.*', text)
    return [s for s in scatters if re.search(r"stablehlo\.add.*tensor<(complex<)?f", s)]


def test_an_unordered_sum_is_seen():
    assert unordered_sums(jax.grad(lambda x: x[GROUPS].sum()), np.ones(300, np.float32))


def groups(w):
    return jp.SparseGroupLasso(w[0], GROUPS, weights=w[:300], feature_weights=w)


def variation(w):
    return jp.TotalVariation1D(w[0])


def composed(w):
    return jp.Composed(jp.L1(w[0]), OPERATOR)


def with_duplicates(w):
    places = np.stack([GROUPS, GROUPS], axis=1)
    return jp.Composed(jp.L1(1.0), BCOO((w, places), shape=OPERATOR.shape))


UNROLLED = {"diff": "unroll", "max_steps": 8}


@pytest.mark.usefixtures("stays_sparse")
@pytest.mark.parametrize(
    ("penalty", "options"),
    [
        (groups, {}),
        (variation, {}),
        *(
            pytest.param(*case, marks=pytest.mark.slow)
            for case in [
                (composed, {}),
                (composed, {"method": jp.InteriorPoint()}),
                (composed, UNROLLED),
                (groups, {"method": jp.ConsensusADMM()}),
                (groups, {"method": jp.AdaptiveSR1(), **UNROLLED}),
                (groups, {"method": jp.PrimalDual(), **UNROLLED}),
                (variation, UNROLLED),
            ]
        ),
    ],
)
def test_a_sharded_solve_and_its_gradient_hold_no_unordered_sum(penalty, options):
    A = np.float32(np.random.default_rng(0).normal(size=(40, COLUMNS)))
    loss = jp.shard(jp.LeastSquares(A, A[:, 0]), jax.make_mesh((jax.device_count(),), ("rows",)))

    def fit(w, loss):
        return jp.minimize(loss, penalty(w), **options).x.sum()

    assert not unordered_sums(jax.value_and_grad(fit), np.ones(COLUMNS, np.float32), loss)


@pytest.mark.usefixtures("stays_sparse")
@pytest.mark.parametrize("penalty", [groups, composed, with_duplicates])
def test_the_gradient_of_a_penalty_holds_no_unordered_sum(penalty):
    ones = np.ones(COLUMNS, np.float32)
    assert not unordered_sums(jax.grad(lambda w, x: penalty(w)(x), (0, 1)), ones, ones)
