"""Spreading the rows of a loss over devices and processes."""

from typing import TypeVar

import jax
import numpy as np
from jax.sharding import AxisType, Mesh

from jaxprox._src.data.numbering import guessed_first_indices
from jaxprox._src.data.sharding import RowSpreader
from jaxprox._src.losses.base import Loss, formula_of
from jaxprox._src.losses.formula import is_built_in
from jaxprox._src.losses.parameters import check_rows_are_independent, is_per_row
from jaxprox._src.support import checks
from jaxprox._src.support.naming import public
from jaxprox._src.support.node import replace

SomeLoss = TypeVar("SomeLoss", bound=Loss)


def check_mesh(mesh: Mesh | None) -> Mesh:
    """Returns the mesh, or else that of `jax.set_mesh`, or else one of all the devices."""
    if mesh is None and not jax.sharding.get_abstract_mesh().empty:
        return jax.sharding.get_mesh()
    if mesh is None:
        return jax.make_mesh((jax.device_count(),), ("devices",), (AxisType.Auto,))
    if not isinstance(mesh, Mesh):
        raise TypeError(f"mesh must be a jax.sharding.Mesh, not {type(mesh).__name__}")
    return mesh


def _check_numbering(spreader: RowSpreader) -> None:
    guesses = spreader.gather(*(first in guessed_first_indices() for first in (0, 1)))
    if len(guesses) > 1 and guesses.any(axis=0).all():
        raise ValueError(
            "load_libsvm guessed that some files count their columns from 0 and others from 1, so "
            "the processes may not agree on the columns: pass zero_based to load_libsvm"
        )


@public
def shard(loss: SomeLoss, mesh: Mesh | None = None) -> SomeLoss:
    """Returns the same loss with its rows spread over devices, dense or sparse.

    Rows without weight fill the gaps if the rows do not divide evenly. If the mesh spans several
    processes, each passes a loss on its own rows, and the result holds the rows of them all.

    Args:
        loss: A `Loss`, built outside `jit`. An attribute with one entry a row is spread too.
        mesh: Rows are split along all its axes. By default, that of `jax.set_mesh`, or else one
            of all the devices.
    """
    if not isinstance(loss, Loss):
        raise TypeError(
            "loss must be a built-in loss or a subclass of Loss; for a function, shard its args"
        )
    if loss.couples_rows:
        raise TypeError(
            f"{type(loss).__name__} cannot be sharded: the loss of each event depends on every row "
            "that is at risk, on whichever device. To spread a batch of fits, give sweep a mesh"
        )
    if loss.prepared_data.is_complex:
        raise TypeError("shard needs real data; for complex data, shard the args of a function")
    if loss.prepared_data.mesh is not None or not all(
        map(checks.is_concrete, jax.tree.leaves(loss))
    ):
        raise ValueError("loss must be built outside jit, and not be sharded already")
    loss = jax.device_get(loss)
    data, matrix = loss.prepared_data, loss.prepared_data.matrix
    if not is_built_in(loss):
        check_rows_are_independent(formula_of(loss), data)
    spreader = RowSpreader(check_mesh(mesh), matrix.shape[0])
    form = matrix.shape[1], matrix.dtype.itemsize, sum(loss.output_shape), loss.intercept
    if np.ptp(spreader.gather(*form, 0 if data.offset is None else data.offset.ndim), axis=0).any():
        raise ValueError(
            "loss must have the same columns, dtype and classes in every process, and an offset in "
            "all or none"
        )
    _check_numbering(spreader)
    bare = replace(loss, prepared_data=None)
    by_row = is_per_row(formula_of(loss), data)
    bare = jax.tree.map(lambda split, leaf: spreader.spread(leaf) if split else leaf, by_row, bare)
    return replace(bare, prepared_data=spreader.spread_data(data))
