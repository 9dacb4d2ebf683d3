"""Sparse matrices, stored as short runs of entries that share a column."""

from typing import Any

import jax.numpy as jnp
from jax import Array, lax

from jaxprox._src import platform
from jaxprox._src.matrices.base import Matrix

_IN_BOUNDS: dict[str, Any] = {"mode": "promise_in_bounds", "wrap_negative_indices": False}
_BLOCK = 256


class Sparse(Matrix):
    """A sparse matrix whose columns are cut into runs of equal length, padded with zeros.

    A product then needs one indexed access an entry, where coordinate format needs two.

    Attributes:
        values: The entries, one run a row.
        rows: The row of each entry.
        columns: The column of each run, in ascending order.
        starts: Column `j` owns the runs `starts[j]` up to `starts[j + 1]`.
    """

    def __init__(self, values: Any, rows: Any, columns: Any, starts: Any, num_rows: int) -> None:
        self.values = values
        self.rows = rows
        self.columns = columns
        self.starts = starts
        self.num_rows = num_rows

    @property
    def shape(self) -> tuple[int, int]:
        return self.num_rows, self.starts.shape[0] - 1

    @property
    def dtype(self) -> Any:
        return self.values.dtype

    def matvec(self, x: Array) -> Array:
        return self.add_matvec(jnp.zeros((self.num_rows, *x.shape[1:]), x.dtype), x)

    def rmatvec(self, r: Array) -> Array:
        return self.add_rmatvec(jnp.zeros((self.shape[1], *r.shape[1:]), r.dtype), r)

    def column_squares(self, weights: Array) -> Array:
        return self.add_column_squares(jnp.zeros(self.shape[1], weights.dtype), weights)

    def add_matvec(self, total: Array, x: Array) -> Array:
        terms = self._values_for(x) * x.at[self.columns].get(**_IN_BOUNDS)[:, None]
        return total.at[self.rows].add(terms, **_IN_BOUNDS)

    def add_rmatvec(self, total: Array, r: Array) -> Array:
        runs = jnp.sum(self._values_for(r) * r.at[self.rows].get(**_IN_BOUNDS), axis=1)
        return total.at[self.columns].add(runs, **_IN_BOUNDS)

    def add_column_squares(self, total: Array, weights: Array) -> Array:
        return self._replace(values=self.values**2).add_rmatvec(total, weights)

    def capacities(self) -> list[int]:
        sizes, columns = platform.tuning().sparse_capacities, self.shape[1]
        fitting = [size for size in sizes if size < columns]
        # Even a set with room for every column saves the products of those that it leaves out.
        return fitting or [columns] * (self.values.shape[0] >= 8 * _BLOCK)

    def take(self, columns: Array, count: Array) -> Matrix:
        return _Selection(self, columns, count)

    def _values_for(self, operand: Array) -> Array:
        return self.values if operand.ndim == 1 else self.values[..., None]


class _Selection(Matrix):
    """Some columns of a `Sparse`. Products loop over blocks of their runs, however many."""

    def __init__(self, whole: Sparse, columns: Array, count: Array) -> None:
        places = jnp.arange(columns.size, dtype=jnp.int32)
        firsts = whole.starts[columns]
        lengths = jnp.where(places < count, whole.starts[columns + 1] - firsts, 0)
        ends = jnp.cumsum(lengths, dtype=jnp.int32)

        def fill(block: Array, table: Array) -> Array:
            numbers = block * _BLOCK + jnp.arange(_BLOCK, dtype=jnp.int32)
            owners = jnp.searchsorted(ends, numbers, side="right", method="scan_unrolled")
            owners = jnp.minimum(owners, columns.size - 1)
            runs = jnp.where(numbers < ends[-1], numbers + (firsts + lengths - ends)[owners], -1)
            return table.at[block].set(jnp.stack([runs, owners]))

        self.whole = whole
        self.width = columns.size
        self.num_blocks = -(-ends[-1] // _BLOCK)
        table = jnp.zeros((-(-whole.values.shape[0] // _BLOCK), 2, _BLOCK), jnp.int32)
        self.table = lax.fori_loop(jnp.int32(0), self.num_blocks, fill, table)

    @property
    def shape(self) -> tuple[int, int]:
        return self.whole.num_rows, self.width

    @property
    def dtype(self) -> Any:
        return self.whole.dtype

    def matvec(self, x: Array) -> Array:
        return self._total(Sparse.add_matvec, x, self.shape[0])

    def rmatvec(self, r: Array) -> Array:
        return self._total(Sparse.add_rmatvec, r, self.width)

    def column_squares(self, weights: Array) -> Array:
        return self._total(Sparse.add_column_squares, weights, self.width)

    def _total(self, add: Any, operand: Array, size: int) -> Array:
        def add_block(block: Array, total: Array) -> Array:
            runs, owners = self.table[block]
            values, rows = (
                array.at[jnp.maximum(runs, 0)].get(**_IN_BOUNDS)
                for array in (self.whole.values, self.whole.rows)
            )
            values = jnp.where(runs[:, None] < 0, 0, values)
            return add(
                self.whole._replace(values=values, rows=rows, columns=owners), total, operand
            )

        zeros = jnp.zeros((size, *operand.shape[1:]), operand.dtype)
        return lax.fori_loop(jnp.int32(0), self.num_blocks, add_block, zeros)
