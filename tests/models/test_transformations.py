"""Derivatives, batches and shards of the models."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxprox as jp
from tests.models.cases import JAX, NATIVE, Model

slow = pytest.mark.slow


@pytest.mark.parametrize(
    ("name", "penalty", "varied"),
    [
        ("Tweedie", "bounded ElasticNet", ["power", "b"]),
        ("NegativeBinomial", "MCP", ["theta"]),
        pytest.param("Gamma", "SCAD", ["b"], marks=slow),
        pytest.param("Multitask", "SparseGroupLasso", ["b"], marks=slow),
        pytest.param("Cox", "bounded L1", [], marks=slow),
    ],
)
def test_derivatives_agree_with_finite_differences(name, penalty, varied):
    model, rng = Model(name), np.random.default_rng(0)
    model.lower[model.lower == 0] = -0.05
    own = {"A": model.A, "offset": model.offset, "sample_weight": model.weights + 0.5}
    own |= {key: np.asarray(model.arguments[key], float) for key in varied}
    start = (
        own,
        jax.tree.map(
            np.asarray, model.penalty(penalty, 0.15 if penalty in ("MCP", "SCAD") else 0.06)
        ),
    )
    leaves, structure = jax.tree.flatten(start)
    floats = [place for place, leaf in enumerate(leaves) if leaf.dtype.kind == "f"]
    ways = [np.where(abs(leaf) < 1e5, leaf, 0) * rng.normal(size=leaf.shape) for leaf in leaves]
    mix = rng.normal(size=model.shape)

    @jax.jit
    def outcome(moves):
        moved = list(leaves)
        for place, move in zip(floats, moves, strict=True):
            moved[place] = leaves[place] + move * ways[place]
        changes, h = structure.unflatten(moved)
        fit = jp.minimize(model.loss(**changes), h, tol=1e-12)
        return jnp.stack([fit.value, jnp.sum(mix * (fit.x.coef if model.intercept else fit.x))])

    steps = 1e-5 * np.eye(len(floats))
    expected = np.array([(outcome(step) - outcome(-step)) / 2e-5 for step in steps]).T
    assert (abs(expected) > 1e-6).all(axis=0).sum() >= len(own) + 2
    np.testing.assert_allclose(jax.jacrev(outcome)(0 * steps[0]), expected, rtol=1e-4, atol=1e-6)


def test_a_fit_at_a_bound_follows_it():
    model = Model("Poisson")

    def fit(upper):
        return jp.minimize(model.loss(), jp.L1(0.01, upper=upper)).x.coef

    on_bound = fit(0.05) == 0.05
    assert 0 < on_bound.sum() < 8
    np.testing.assert_allclose(jax.jacfwd(fit)(0.05)[on_bound], 1)


@pytest.mark.cpu
@pytest.mark.parametrize(
    ("name", "penalty", "key", "method"),
    [
        ("Tweedie", "bounded L1", "power", NATIVE),
        ("NegativeBinomial", "SCAD", "theta", NATIVE),
        ("LeastSquares", "bounded L1", "offset", NATIVE),
        ("LeastSquares", "L1", "offset", NATIVE),
        ("Multitask", "SparseGroupLasso", "b", NATIVE),
        ("Cox", "L1", "time", NATIVE),
        pytest.param("NegativeBinomial", "MCP", "theta", JAX, marks=slow),
        pytest.param("Cox", "L1", "time", jp.AdaptiveSR1(), marks=slow),
    ],
)
def test_a_batch_is_its_members(name, penalty, key, method):
    model, rng = Model(name), np.random.default_rng(0)
    first = (model.arguments | {"offset": model.offset})[key]
    values = first * rng.uniform(1, 1.4, (16 if method is NATIVE else 3, *np.shape(first)))

    def fit(value, method=method):
        return jp.minimize(model.loss(**{key: value}), model.penalty(penalty), method=method).value

    np.testing.assert_allclose(jax.vmap(fit)(values), [fit(v, NATIVE) for v in values], rtol=1e-6)


@slow
@pytest.mark.parametrize(
    ("name", "penalty", "method"),
    [
        ("Tweedie", "bounded L1", None),
        ("NegativeBinomial", "MCP", jp.ConsensusADMM()),
        ("Multitask", "SparseGroupLasso", jp.FISTA()),
    ],
)
def test_shards_give_the_same_answer(name, penalty, method):
    model = Model(name)
    expected = float(jp.minimize(model.loss(), model.penalty(penalty)).value)
    solution = jp.minimize(jp.shard(model.loss()), model.penalty(penalty), method=method)
    assert solution.value == pytest.approx(expected, rel=1e-6)


def test_a_state_counts_the_whole_objective():
    model, method = Model("NegativeBinomial"), jp.ISTA()
    problem = jp.Problem(model.loss(), model.penalty("MCP"))
    first = method.init(problem)
    second = method.step(problem, first)
    assert second.value == pytest.approx(float(problem(second.x)), rel=1e-12)
    assert second.value < first.value == pytest.approx(float(problem(first.x)), rel=1e-12)
