"""Spreading the rows of a loss over devices and processes."""

from typing import Any

import jax
import numpy as np
import scipy.sparse
from jax.experimental import multihost_utils
from jax.sharding import AxisType, Mesh, NamedSharding, PartitionSpec

from jaxprox._src import checks
from jaxprox._src.compilation import compiled
from jaxprox._src.losses.base import Loss
from jaxprox._src.matrices import convert, offsets
from jaxprox._src.matrices.dense import Dense
from jaxprox._src.matrices.sharded import RowMesh, Stacked

_RUN_LENGTH = 4  # All devices need the same.


def check_mesh(mesh: Mesh | None) -> Mesh:
    """Returns the mesh, or else one of all the devices."""
    if mesh is None:
        return jax.make_mesh((jax.device_count(),), ("devices",), (AxisType.Auto,))
    if not isinstance(mesh, Mesh):
        raise TypeError(f"mesh must be a jax.sharding.Mesh, not {type(mesh).__name__}")
    return mesh


def shard(loss: Loss, mesh: Mesh | None = None) -> Loss:
    """Returns the same loss with its rows spread over devices, dense or sparse.

    Rows without weight fill the gaps if the rows do not divide evenly. If the mesh spans several
    processes, each passes a loss on its own rows, and the result holds the rows of them all.

    Args:
        loss: A built-in loss, built outside `jit`.
        mesh: Rows are split along all its axes. By default, all the devices.
    """
    if not isinstance(loss, Loss):
        raise TypeError("loss must be a built-in loss; for a function, shard its args")
    if loss._rows is not None or not all(map(checks.is_concrete, jax.tree.leaves(loss))):
        raise ValueError("loss must be built outside jit, and not be sharded already")
    mesh = check_mesh(mesh)
    rows, devices = RowMesh(mesh.abstract_mesh, mesh.axis_names), len(mesh.local_devices)
    loss = jax.device_get(loss)
    A = convert.to_host(loss._matrix)

    def everyones(*values: Any) -> np.ndarray:
        ours = np.array([values], float)
        return multihost_utils.process_allgather(ours[0]) if mesh.is_multi_process else ours

    def place(local: Any, spec: PartitionSpec = rows.split) -> Any:
        return jax.make_array_from_process_local_data(NamedSharding(mesh, spec), local)

    form = A.shape[1], A.dtype.itemsize, sum(loss._output_shape), loss.intercept
    if np.ptp(everyones(*form), axis=0).any():
        raise ValueError("loss must have the same columns, dtype and classes in every process")
    if loss.intercept:  # Each process has shifted its columns by entries of its own.
        shared = everyones(*loss._offsets)[0].astype(A.dtype)
        A, loss = offsets.subtract(A, shared - loss._offsets), loss._replace(_offsets=shared)
    heights, totals, sparse = everyones(
        -(-A.shape[0] // devices), loss._total_weight, scipy.sparse.issparse(A)
    ).T
    height = int(heights.max())
    padding = (0, height * devices - A.shape[0])

    matrix: Any
    if sparse.any():
        A = scipy.sparse.csr_array(A)
        A.resize(height * devices, A.shape[1])
        parts = [A[start : start + height].tocsc() for start in range(0, A.shape[0], height)]
        runs = int(everyones(max(convert.count_runs(part, _RUN_LENGTH) for part in parts)).max())
        blocks = [convert.to_runs(part, _RUN_LENGTH, runs) for part in parts]
        matrix = Stacked(jax.tree.map(lambda *arrays: place(np.stack(arrays)), *blocks), rows)
    else:
        matrix = convert.to_dense(np.pad(A, (padding, (0, 0))), A.dtype)
        matrix = Dense(place(matrix.array, matrix.specs(rows.axes)), matrix.by_columns)
    share = float(loss._total_weight / totals.sum())
    weights = place(np.pad(loss._weights * share, padding))
    sharded = loss._replace(
        _matrix=matrix,
        _targets=place(np.pad(loss._targets, padding, mode="edge")),
        _weights=weights,
        _total_weight=float(totals.sum()),
        _column_squares=None,
        _rows=rows,
        _num_rows=weights.size if mesh.is_multi_process else loss._num_rows,
    )
    return sharded._replace(_column_squares=_column_squares(matrix, weights))


@compiled
def _column_squares(matrix: Any, weights: Any) -> Any:
    return matrix.column_squares(weights)
