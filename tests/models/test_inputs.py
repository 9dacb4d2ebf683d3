"""Bad input for the models, and what users store of them."""

import pickle

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxprox as jp
from tests.models.cases import LOSSES, PENALTIES, Model

A, b = np.arange(8.0).reshape(4, 2), np.array([1.0, 2, 3, 4])
DIED = [1, 0, 1, 1]


@pytest.mark.parametrize(
    ("build", "message"),
    [
        (lambda: jp.Gamma(A, b - 1), r"b must be finite and positive \(found 0"),
        (lambda: jp.Tweedie(A, -b), "b must be finite and nonnegative"),
        (lambda: jp.NegativeBinomial(A, -b), "b must be finite and nonnegative"),
        (lambda: jp.Tweedie(A, b, 2), "power must lie strictly between 1 and 2"),
        (lambda: jp.NegativeBinomial(A, b, 0), "theta must be finite and positive"),
        (lambda: jp.Poisson(A, b, offset=[0, 0, -np.inf, 0]), r"offset .* \(found -inf"),
        (lambda: jp.Huber(A, b, offset=b[1:]), r"offset has shape \(3,\)"),
        (lambda: jp.Poisson(A, b, offset=A), r"offset has shape \(4, 2\)"),
        (lambda: jp.Huber(A, A), r"b has shape \(4, 2\)"),
        (lambda: jp.LeastSquares(A, A[1:]), r"b has shape \(3, 2\)"),
        (lambda: jp.Cox(A, b, 0 * b), "event must hold at least one event"),
        (lambda: jp.Cox(A, b, DIED, sample_weight=[0, 1, 0, 0]), "event .* sample_weight"),
        (lambda: jp.Cox(A, b, [1, 2, 1, 2]), r"event must hold 0 and 1, or booleans \(found 2"),
        (lambda: jp.Cox(A, b[1:], DIED), r"time has shape \(3,\)"),
        (lambda: jp.Cox(A, [1, np.nan, 2, 3], DIED), "time must be free of NaN"),
        (lambda: jp.Cox(A, b, DIED, start=[0, 2, 0, 0]), "start must be below time"),
        (lambda: jp.Cox(A, b, DIED, start=[0, np.nan, 0, 0]), "start must be below time"),
        (lambda: jp.Cox(A, b, DIED, strata=["a", None, "b", "a"]), "strata .* none missing"),
        (lambda: jp.Cox(A, b, DIED, strata=[0, np.nan, 1, 1]), "strata .* none missing"),
        (lambda: jp.Cox(A, b, DIED, strata=["a", np.nan, "b", "a"]), "strata .* none missing"),
        (lambda: jp.Cox(A, b, DIED, ties="exact"), "ties must be one of"),
        (lambda: jp.L1(1.0, lower=1, upper=0), "lower must not exceed upper"),
        (lambda: jp.ElasticNet(1.0, positive=True, upper=-1), "lower must not exceed upper"),
        (lambda: jp.L1(1.0, upper=np.nan), "upper must be a number"),
        (lambda: jp.minimize(jp.Huber(A, b), jp.L1(1.0, lower=-b)), r"lower has shape \(4,\)"),
        (lambda: jp.SparseGroupLasso(1.0, [0, 1], feature_weights=[1, -1]), "feature_weights"),
        (lambda: jp.MCP(1.0, 1.0), "gamma must be finite and above 1"),
        (lambda: jp.SCAD(1.0, 2.0), "gamma must be finite and above 2"),
    ],
)
def test_a_bad_value_is_named(build, message):
    with pytest.raises(ValueError, match=message):
        build()


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: jp.shard(jp.Cox(A, b, DIED)), "cannot be sharded: .* at risk"),
        (lambda: jp.duality_gap(jp.Huber(A, b), jp.MCP(1.0), b[:2]), "needs a convex penalty"),
        (lambda: jp.minimize(jp.Huber(A, b), jp.SCAD(1.0), stop="gap"), "needs a convex penalty"),
        (lambda: jp.scaled_prox(jp.MCP(1.0), b, 1.0, b, 1), "needs a convex penalty"),
    ],
)
def test_what_cannot_work_is_refused_with_the_reason(call, message):
    with pytest.raises(TypeError, match=message):
        call()


def test_a_traced_bad_value_spoils_only_its_member():
    def cox(time, start, event, upper):
        loss = jp.Cox(A, time, event, start=start)
        return jp.minimize(loss, jp.L1(0.1, lower=-1.0, upper=upper)).status

    members = [np.tile(np.array(v, float), (5, 1)) for v in (b, b - 2, DIED, [1.0])]
    members[0][1, 0], members[1][2, 0], members[2][3], members[3][4] = np.nan, 1, 0, -2
    assert jax.vmap(cox)(*members).tolist() == [0] + 4 * [jp.Status.INVALID]


def test_a_column_of_targets_or_offsets_is_a_vector():
    loss = jp.LeastSquares(A, b[:, None], offset=b[:, None] / 2)
    assert loss(jnp.zeros(2)) == pytest.approx(np.mean(b**2) / 8)


def test_positive_joins_the_bounds():
    penalty = jp.ElasticNet(1.0, 1.0, positive=True, lower=[-5, 0.5, -5], upper=2)
    np.testing.assert_array_equal(penalty.prox(jnp.array([-4.0, 0, 9]), 1.0), [0, 0.5, 2])


@pytest.mark.cpu
@pytest.mark.parametrize(
    ("name", "penalty"), list(zip(LOSSES, [*PENALTIES, "MCP", "SCAD"], strict=False))
)
def test_pickles_name_only_public_paths(name, penalty):
    model = Model(name)
    stored = pickle.dumps((model.loss(), model.penalty(penalty)))
    assert b"_src" not in stored
    expected = jp.minimize(model.loss(), model.penalty(penalty)).value
    assert jp.minimize(*pickle.loads(stored)).value == expected
