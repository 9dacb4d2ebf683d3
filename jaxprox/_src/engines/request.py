"""A solve as the arrays and the settings that `native/entry/tasks.h` names."""

import math
from collections.abc import Mapping, Sequence
from types import ModuleType
from typing import NamedTuple

import chex
import jax
import numpy as np

from jaxprox._src.data.data import Data
from jaxprox._src.data.risk_sets import RiskSets
from jaxprox._src.loop.solution import History, Solution
from jaxprox._src.loop.stopping import SmallGap, SmallStep, StoppingRule
from jaxprox._src.losses.cox import Cox
from jaxprox._src.losses.formula import Formula
from jaxprox._src.losses.gamma import Gamma
from jaxprox._src.losses.huber import Huber
from jaxprox._src.losses.least_squares import LeastSquares
from jaxprox._src.losses.logistic import Logistic
from jaxprox._src.losses.multinomial import Multinomial
from jaxprox._src.losses.negative_binomial import NegativeBinomial
from jaxprox._src.losses.poisson import Poisson
from jaxprox._src.losses.tweedie import Tweedie
from jaxprox._src.matrices.dense import Dense
from jaxprox._src.matrices.sparse import Sparse
from jaxprox._src.native import library
from jaxprox._src.penalties.base import Penalty
from jaxprox._src.penalties.box import NonNegative
from jaxprox._src.penalties.elastic_net import ElasticNet
from jaxprox._src.penalties.folded_concave import FoldedConcave
from jaxprox._src.penalties.group_lasso import GroupLasso, SparseGroupLasso
from jaxprox._src.penalties.l1 import L1
from jaxprox._src.penalties.mcp import MCP
from jaxprox._src.penalties.scad import SCAD
from jaxprox._src.penalties.squared_l2 import SquaredL2
from jaxprox._src.penalties.zero import Zero
from jaxprox._src.support.trees import broadcast_like
from jaxprox._src.support.types import HostOrDevice, PyTree

LOSSES: dict[type[Formula], tuple[str, ...]] = {
    LeastSquares: (),
    Logistic: (),
    Huber: ("delta",),
    Poisson: (),
    Multinomial: (),
    Gamma: (),
    Tweedie: ("power",),
    NegativeBinomial: ("theta",),
    Cox: ("is_efron",),
}
"""The losses that the engine knows by name, with their parameters in its order."""

PENALTIES = (L1, ElasticNet, GroupLasso, SparseGroupLasso, MCP, SCAD, SquaredL2, NonNegative, Zero)

Inputs = dict[str, HostOrDevice]
"""The arrays of a solve, or of one for each of `lams` in turn. Those it lacks are empty."""


class Outputs(NamedTuple):
    """What the engine writes. `x` is flat and shifted, and `history` has a row for each step."""

    x: HostOrDevice
    value: HostOrDevice
    status: HostOrDevice
    num_steps: HostOrDevice
    residual: HostOrDevice
    history: HostOrDevice
    score: HostOrDevice

    def solution(self, has_history: bool) -> Solution:
        history = History(*(self.history[..., k] for k in range(3))) if has_history else None  # type: ignore[arg-type]
        return Solution(*self[:5], history)  # type: ignore[arg-type]


class Form(NamedTuple):
    """All of a solve that is no array."""

    loss: str
    dtype: np.dtype
    settings: dict[str, int]

    def output_types(
        self, shape: tuple[int, ...], has_score: bool = False
    ) -> dict[str, tuple[tuple[int, ...], chex.ArrayDType]]:
        """The shape and the dtype of each of the `Outputs`, for solves in an array of `shape`."""
        sizes, figure, count = self.settings, (shape, self.dtype), (shape, np.int32)
        size = (sizes["columns"] + sizes["has_intercept"]) * sizes["outputs"]
        return dict(
            x=((*shape, size), self.dtype),
            value=figure,
            status=count,
            num_steps=count,
            residual=figure,
            history=((*shape, sizes["history_length"], 3), self.dtype),
            score=figure if has_score else ((0,), self.dtype),
        )


def batch_inputs(shape: Sequence[int], varies_along: Mapping[str, int]) -> Inputs:
    """For an input, `varies_along` has one bit for each axis of the batch that it has."""
    bits = [varies_along.get(name, 0) for name in library.names("solve")["inputs"]]
    return dict(batch_shape=np.array(shape, np.int32), varies_along=np.array(bits, np.int32))


def lam_of(penalty: Penalty) -> chex.Numeric:
    return getattr(penalty, "lam", 0.0)


def describe(
    xp: ModuleType,
    data: Data,
    formula: Formula,
    penalty: Penalty,
    stop: StoppingRule,
    history_length: int | None,
    **options: chex.Numeric,
) -> tuple[Form, Inputs]:
    """Lays a solve out with the array library `xp`. Each option is the input of its name."""
    dtype, matrix = data.dtype, data.matrix
    nothing, no_indices = xp.zeros(0, dtype), xp.zeros(0, np.int32)
    if isinstance(matrix, Sparse):
        is_sparse, by_columns, run_length = True, True, matrix.values.shape[1]
        values, places, starts = matrix.values, matrix.rows, matrix.starts
    else:
        assert isinstance(matrix, Dense)
        is_sparse, by_columns, run_length = False, matrix.by_columns, 1
        values, places, starts = matrix.array, no_indices, no_indices
    parameters = [xp.asarray(getattr(formula, name), dtype) for name in LOSSES[type(formula)]]
    inputs: Inputs = dict(
        values=xp.asarray(values),
        places=xp.asarray(places, np.int32),
        starts=xp.asarray(starts, np.int32),
        targets=xp.asarray(data.targets, dtype),
        offsets=nothing if data.offset is None else xp.asarray(data.offset, dtype),
        risk_sets=_risk_sets(xp, formula.risk_sets) if isinstance(formula, Cox) else no_indices,
        weights=xp.asarray(data.weights, dtype),
        total_weights=xp.asarray(data.total_weight, dtype),
        column_squares=xp.asarray(data.column_squares, dtype),
        shift=nothing if data.shift is None else xp.asarray(data.shift, dtype),
        held_out_weights=nothing,
        parameters=xp.stack(parameters) if parameters else nothing,
        **_penalty_inputs(xp, penalty, (matrix.shape[1], *formula.output_shape), dtype),
        start=xp.asarray(options["start"], dtype),
        tol=xp.asarray(options["tol"], dtype),
        max_steps=xp.asarray(options["max_steps"], np.int32),
        lams=xp.asarray(options["lams"], dtype),
        is_valid=xp.asarray(options["is_valid"], bool),
        batch_shape=no_indices,
        varies_along=no_indices,
    )
    settings = dict(
        is_double=dtype == np.float64,
        is_sparse=is_sparse,
        by_columns=by_columns,
        rows=matrix.shape[0],
        columns=matrix.shape[1],
        run_length=run_length,
        outputs=math.prod(formula.output_shape),
        has_intercept=data.has_intercept,
        is_positive=getattr(penalty, "positive", isinstance(penalty, NonNegative)),
        stops_at_small_step=type(stop) is SmallStep,
        stops_at_small_gap=type(stop) is SmallGap,
        history_length=history_length or 0,
        finds_lambda_max=False,
    )
    return Form(type(formula).__name__, dtype, settings), inputs


def _risk_sets(xp: ModuleType, sets: RiskSets) -> HostOrDevice:
    parts = sets.places, sets.joins, sets.opens, sets.leaves
    return xp.concatenate([xp.asarray(part, np.int32) for part in parts if part is not None])


def _penalty_inputs(
    xp: ModuleType, penalty: Penalty, shape: tuple[int, ...], dtype: np.dtype
) -> Inputs:
    def for_each_coefficient(name: str, value: PyTree, kind: chex.ArrayDType) -> HostOrDevice:
        try:
            return xp.broadcast_to(xp.asarray(value, kind), shape).ravel()
        except (TypeError, ValueError):  # This words the error.
            return broadcast_like(name, value, jax.numpy.zeros(shape, kind)).ravel()

    nothing, is_lasso = xp.zeros(0, dtype), isinstance(penalty, (L1, FoldedConcave))
    inputs = {
        "penalty_weights": xp.asarray(1, dtype),
        "groups": xp.zeros(0, np.int32),
        "l1_ratio": xp.asarray(getattr(penalty, "l1_ratio", float(is_lasso)), dtype),
        **dict.fromkeys(("group_weights", "bounds", "folding"), nothing),
    }
    name = "weights"
    if isinstance(penalty, GroupLasso):
        name, inputs["group_weights"] = "feature_weights", xp.asarray(penalty.weights, dtype)
        inputs["groups"] = for_each_coefficient("groups", penalty.groups, np.int32)
    if (weights := getattr(penalty, name, None)) is not None:
        inputs["penalty_weights"] = for_each_coefficient(name, weights, dtype)
    if isinstance(penalty, L1) and (box := penalty.coefficient_bounds) is not None:
        sides = ("lower", box.lower), ("upper", box.upper)
        inputs["bounds"] = xp.stack([for_each_coefficient(*side, dtype) for side in sides])
    if isinstance(penalty, FoldedConcave):
        inputs["folding"] = xp.stack([xp.asarray(v, dtype) for v in (penalty.knee, penalty.gamma)])
    return inputs
