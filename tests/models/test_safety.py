"""Input that must not crash the native engine."""

import warnings

import jax
import numpy as np
import pytest

import jaxprox as jp
import tests.native.conftest  # noqa: F401  It may choose another build of the engine.
from jaxprox._src.support.node import replace
from tests.models.cases import FORMS, LOSSES, NATIVE, PENALTIES, Model


@pytest.mark.cpu
@pytest.mark.parametrize("turn", range(12))
def test_any_numbers_in_any_leaf_give_a_status(turn):
    dtype, rng = np.float32 if turn % 4 == 0 else np.float64, np.random.default_rng(turn)
    model = Model(LOSSES[turn % 6], list(FORMS)[turn % 3], turn, dtype)
    penalty = model.penalty([*PENALTIES[1:], "MCP", "SCAD"][turn % 5])
    leaves, structure = jax.tree.flatten((model.loss(), penalty))
    floats = [place for place, leaf in enumerate(leaves) if np.asarray(leaf).dtype.kind == "f"]
    limits = np.finfo(dtype)
    wild = [np.nan, np.inf, -np.inf, limits.max, -limits.max, limits.tiny, 0, -1, 1e15, 1e-15]
    for _ in range(60):
        changed = [np.array(leaf) for leaf in leaves]
        leaf = changed[rng.choice(floats)]
        leaf.flat[rng.integers(leaf.size, size=rng.choice([1, 3, leaf.size]))] = rng.choice(wild)
        with warnings.catch_warnings(action="ignore"):
            solution = jp.minimize(*structure.unflatten(changed), method=NATIVE, max_steps=10)
        if solution.converged:
            assert all(np.isfinite(part).all() for part in model.parts(solution.x))


@pytest.mark.cpu
@pytest.mark.parametrize("field", ["places", "joins", "leaves"])
def test_risk_sets_out_of_range_are_refused(field):
    loss = Model("Cox").loss()
    for index in (-1, 71, 2**31 - 1):
        numbers = np.int32(np.r_[index, getattr(loss.risk_sets, field)[1:]])
        broken = replace(loss, risk_sets=replace(loss.risk_sets, **{field: numbers}))
        with pytest.raises(ValueError, match="risk sets do not fit"):
            jp.minimize(broken, method=NATIVE)
