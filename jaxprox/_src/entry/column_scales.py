"""How the scales of the columns bear on the values of `lam` that they need."""

from types import ModuleType
from typing import NamedTuple

import chex
import jax.numpy as jnp
import numpy as np
from jax import lax

from jaxprox._src.engines.host import can_read
from jaxprox._src.losses.base import Loss
from jaxprox._src.matrices.dense import Dense
from jaxprox._src.matrices.sparse import Sparse
from jaxprox._src.penalties.group_lasso import GroupLasso
from jaxprox._src.penalties.l1 import L1
from jaxprox._src.problem.problem import Problem
from jaxprox._src.staging.compilation import compiled
from jaxprox._src.support.types import PyTree

_ROUNDING_ULPS = 100


class Scales(NamedTuple):
    """Of the penalised columns that vary.

    Attributes:
        spread: The least standard deviation over the largest, each divided by its penalty's weight.
            So much smaller is the `lam` at which the first enters, if both matter as much.
        ridge: The `lam` at which an elastic net's ridge halves the coefficient that it shrinks
            most, where the loss has a curvature of 1. Infinite if there is no ridge.
    """

    spread: chex.Numeric
    ridge: chex.Numeric


def column_scales(problem: Problem) -> Scales:
    """For a problem that has a `lambda_max`."""
    assert isinstance(problem.loss, Loss)
    data = problem.loss.prepared_data
    if can_read(problem) and isinstance(data.matrix, (Dense, Sparse)):
        return _scales(np, problem, data.matrix.host_column_means(np.asarray(data.weights)))
    return _traced_scales(problem)


@compiled
def _traced_scales(problem: Problem) -> Scales:
    problem = lax.stop_gradient(problem)
    assert isinstance(problem.loss, Loss)
    data = problem.loss.prepared_data
    return _scales(jnp, problem, data.matrix.rmatvec(jnp.asarray(data.weights)))


def _scales(xp: ModuleType, problem: Problem, means: PyTree) -> Scales:
    loss, penalty = problem.loss, problem.penalty
    assert isinstance(loss, Loss)
    data, dtype = loss.prepared_data, loss.prepared_data.dtype
    squares, noise = xp.asarray(data.column_squares), _ROUNDING_ULPS * float(np.finfo(dtype).eps)
    variances = squares - abs(means) ** 2 if loss.intercept or loss.ignores_constants else squares
    shift = 0 if data.shift is None else abs(xp.asarray(data.shift))
    varies = variances > noise * squares + (noise * shift) ** 2

    def by_column(values: PyTree, kind: chex.ArrayDType = dtype) -> PyTree:
        shape = len(squares), *loss.output_shape
        whole = xp.broadcast_to(xp.asarray(1 if values is None else values, kind), shape)
        return whole.reshape(len(squares), -1)

    share = xp.asarray(getattr(penalty, "l1_ratio", not isinstance(penalty, GroupLasso)), dtype)
    if isinstance(penalty, GroupLasso):
        of_groups = xp.asarray(penalty.weights, dtype)[by_column(penalty.groups, np.int32)]
        weights = share * by_column(penalty.feature_weights) + (1 - share) * of_groups
    else:
        weights = by_column(getattr(penalty, "weights", None))
    counts = varies[:, None] & (weights > 0)
    variances, weights = xp.where(counts, variances[:, None], 1), xp.where(counts, weights, 1)
    sizes = xp.sqrt(variances) / weights
    least = xp.min(sizes, where=counts, initial=np.inf)
    spread = xp.min(xp.where(counts, least / sizes, 1))
    stiffness = xp.max(weights / variances, where=counts, initial=0) * (1 - share)
    has_ridge = (stiffness > 0) & isinstance(penalty, L1)
    return Scales(spread, xp.where(has_ridge, 1 / xp.where(has_ridge, stiffness, 1), np.inf))
