"""What needs care in the parameters of a user's formula."""

import math

import chex
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxprox._src.data.data import Data
from jaxprox._src.losses.formula import Formula


def example_rows(formula: Formula, data: Data, count: int) -> tuple[jax.ShapeDtypeStruct, ...]:
    """The types of a prediction and of the targets, for this many rows."""
    prediction = jax.ShapeDtypeStruct((count, *formula.output_shape), data.matrix.dtype)
    return prediction, jax.ShapeDtypeStruct((count, *data.targets.shape[1:]), data.targets.dtype)


def _row_loss(formula: Formula, prediction: Array, target: Array) -> Array:
    return formula.row_loss(prediction, target)


def is_per_row(formula: Formula, data: Data) -> Formula:
    """For each leaf, whether it has one entry a row, and so must be sharded with the rows.

    Its length may be a coincidence. If so, `row_loss` does not mind being given one more row.
    """
    structure: chex.PyTreeDef = jax.tree.structure(formula)
    leaves, count = jax.tree.leaves(formula), len(data.weights)
    candidates = {i for i, leaf in enumerate(leaves) if jnp.shape(leaf)[:1] == (count,)}

    def must_grow(place: int) -> bool:
        grown = structure.unflatten(
            jax.ShapeDtypeStruct((count + 1, *leaf.shape[1:]), leaf.dtype)
            if i in candidates - {place}
            else leaf
            for i, leaf in enumerate(leaves)
        )
        try:
            jax.eval_shape(_row_loss, grown, *example_rows(formula, data, count + 1))
        except (TypeError, ValueError):
            return True
        return False

    return structure.unflatten(i in candidates and must_grow(i) for i in range(len(leaves)))


def check_rows_are_independent(formula: Formula, data: Data) -> None:
    """Raises an error if half of the rows, by themselves, have other losses than among all."""
    half = slice(-(-len(data.weights) // 2))
    by_row = is_per_row(formula, data)
    part = jax.tree.map(lambda cut, leaf: leaf[half] if cut else leaf, by_row, formula)
    rows = example_rows(formula, data, len(data.weights))[0]
    values = np.linspace(0.1, 0.9, math.prod(rows.shape), dtype=rows.dtype).reshape(rows.shape)
    prediction, targets = jnp.asarray(values), jnp.asarray(data.targets)
    among_all = formula.row_loss(prediction, targets)[half]
    advice = "take any sum or mean over rows in __init__, and keep arrays by row as attributes"
    message = f"{type(formula).__name__}.row_loss must treat each row by itself to be sharded"
    try:
        alone = part.row_loss(prediction[half], targets[half])
    except (TypeError, ValueError) as error:
        raise ValueError(f"{message}: {advice}") from error
    if not np.allclose(alone, among_all, rtol=1e-4, atol=0, equal_nan=True):
        raise ValueError(f"{message}: {advice}")
