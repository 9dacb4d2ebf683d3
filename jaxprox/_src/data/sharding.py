"""Spreading the rows of `Data` over devices and processes."""

from typing import Literal

import jax
import numpy as np
import scipy.sparse
from jax import Array
from jax.experimental import multihost_utils
from jax.sharding import Mesh, NamedSharding, PartitionSpec

from jaxprox._src.data.data import Data
from jaxprox._src.data.shift import subtract
from jaxprox._src.matrices import convert, ingest
from jaxprox._src.matrices.base import HostMatrix, Matrix
from jaxprox._src.matrices.dense import Dense
from jaxprox._src.matrices.sharded import RowMesh, Stacked
from jaxprox._src.support.checks import is_concrete
from jaxprox._src.support.node import replace
from jaxprox._src.support.types import HostOrDevice

_RUN_LENGTH = 4  # All devices need the same.


class RowSpreader:
    """Gives each device of a mesh the same number of rows, from the rows of its own process."""

    def __init__(self, mesh: Mesh, num_rows: int) -> None:
        self._mesh = mesh
        self._rows = RowMesh(mesh.abstract_mesh, mesh.axis_names)
        self._height = int(self.gather(-(-num_rows // len(mesh.local_devices))).max())
        self._padding = self._height * len(mesh.local_devices) - num_rows

    def gather(self, *values: float) -> np.ndarray:
        """The values of every process, one row each. All processes must call it together."""
        ours = np.array([values], float)
        return multihost_utils.process_allgather(ours[0]) if self._mesh.is_multi_process else ours

    def spread(self, by_row: HostOrDevice) -> Array:
        """Spreads an array by its first axis. The last row fills the gaps."""
        if jax.dtypes.issubdtype(by_row.dtype, jax.dtypes.prng_key):
            bits = self.spread(jax.random.key_data(by_row))
            return jax.random.wrap_key_data(bits, impl=jax.random.key_impl(by_row))
        return self._place(self._pad(by_row, "edge"), self._rows.split)

    def spread_data(self, data: Data) -> Data:
        """Spreads data that is on the host. Rows without weight fill the gaps."""
        A, shift = data.matrix.to_host(), data.shift
        if shift is not None:  # Each process has shifted its columns by entries of its own.
            shared = self.gather(*shift)[0].astype(A.dtype)
            A, shift = subtract(A, shared - shift), shared
        totals, sparse = self.gather(float(data.total_weight), not data.matrix.is_dense).T
        matrix = self._spread_sparse(A) if sparse.any() else self._spread_dense(A)
        share = float(data.total_weight / totals.sum())
        weights = self._place(self._pad(data.weights * share, "constant"), self._rows.split)
        return replace(
            data.map_rows(self.spread),
            matrix=matrix,
            weights=weights,
            total_weight=float(totals.sum()),
            shift=shift,
            column_squares=convert.column_squares(matrix, weights),
            mesh=self._rows,
            num_rows=weights.size if self._mesh.is_multi_process else data.num_rows,
        )

    def _spread_dense(self, A: np.ndarray) -> Matrix:
        matrix = ingest.to_dense(self._pad(A, "constant"), A.dtype)
        return Dense(self._place(matrix.array, matrix.specs(self._rows.axes)), matrix.by_columns)

    def _spread_sparse(self, A: HostMatrix) -> Matrix:
        padded, height = scipy.sparse.csr_array(A), self._height
        padded.resize(A.shape[0] + self._padding, A.shape[1])
        parts = [padded[top : top + height].tocsc() for top in range(0, padded.shape[0], height)]
        runs = int(self.gather(max(ingest.count_runs(part, _RUN_LENGTH) for part in parts)).max())
        blocks = [ingest.to_runs(part, _RUN_LENGTH, runs) for part in parts]
        stacked = jax.tree.map(lambda *same: self._place(np.stack(same), self._rows.split), *blocks)
        return Stacked(stacked, self._rows)

    def _pad(self, array: HostOrDevice, mode: Literal["edge", "constant"]) -> np.ndarray:
        return np.pad(array, [(0, self._padding)] + [(0, 0)] * (array.ndim - 1), mode)

    def _place(self, local: HostOrDevice, spec: PartitionSpec) -> Array:
        sharding = NamedSharding(self._mesh, spec)
        return jax.make_array_from_process_local_data(sharding, np.asarray(local))


def without_lost_mesh(data: Data) -> Data:
    """A pickle brings sharded arrays back on one device, where they are ordinary data."""
    weights = data.weights
    is_gathered = (
        isinstance(weights, Array) and is_concrete(weights) and len(weights.devices()) == 1
    )
    if data.mesh is None or data.mesh.size == 1 or not is_gathered:
        return data
    matrix = ingest.ingest(data.matrix.to_host(), data.dtype, np.asarray(weights), False).matrix
    return replace(data, matrix=matrix, mesh=None)
