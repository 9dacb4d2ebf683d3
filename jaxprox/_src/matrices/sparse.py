"""Sparse matrices, stored as short runs of entries that share a column."""

import functools
from collections.abc import Callable
from typing import NamedTuple, Self

import jax
import jax.numpy as jnp
import numpy as np
import scipy.sparse
from jax import Array, lax

from jaxprox._src.matrices.base import IN_BOUNDS, Columns, Matrix, is_long_sum
from jaxprox._src.matrices.labels import sum_by_label, take_by_label
from jaxprox._src.support import tuning
from jaxprox._src.support.naming import storable
from jaxprox._src.support.node import replace
from jaxprox._src.support.types import HostOrDevice

_BLOCK = 1024
_SPARSE_COST = 8  # Of an entry in a product, against a dense one.


class _Entries(NamedTuple):
    """A matrix in coordinate format. Padding has a row past the last, and so is dropped."""

    rows: Array
    columns: Array
    values: Array


@storable
class Sparse(Matrix):
    """A sparse matrix whose columns are cut into runs of equal length, padded with zeros.

    A product then needs one indexed access an entry, where coordinate format needs two. `A' r` is
    a gather and a sorted segment sum. `A x` is a scatter, which suits a CPU; elsewhere its
    additions are atomic and collide, so a solve first sorts the entries by row.

    Attributes:
        values: The entries, one run a row.
        rows: The row of each entry.
        columns: The column of each run, in ascending order.
        starts: Column `j` owns the runs `starts[j]` up to `starts[j + 1]`.
        by_rows: The sorted entries. Only a `prepared` matrix has them.
    """

    by_rows: "_Entries | None" = None

    def __init__(
        self,
        values: HostOrDevice,
        rows: HostOrDevice,
        columns: HostOrDevice,
        starts: HostOrDevice,
        num_rows: int,
    ) -> None:
        self.values = values
        self.rows = rows
        self.columns = columns
        self.starts = starts
        self.num_rows = num_rows

    @property
    def shape(self) -> tuple[int, int]:
        return self.num_rows, self.starts.shape[0] - 1

    @property
    def dtype(self) -> np.dtype:
        return self.values.dtype

    def matvec(self, x: Array) -> Array:
        zeros = jnp.zeros((self.num_rows, *x.shape[1:]), x.dtype)
        return lax.platform_dependent(zeros, x, cpu=self.add_matvec, default=self._add_by_rows)

    def rmatvec(self, r: Array) -> Array:
        return self.add_rmatvec(jnp.zeros((self.shape[1], *r.shape[1:]), r.dtype), r)

    def column_squares(self, weights: Array) -> Array:
        return self.add_column_squares(jnp.zeros(self.shape[1], weights.dtype), weights)

    def add_matvec(self, total: Array, x: Array) -> Array:
        terms = self._values_for(x) * x.at[self.columns].get(**IN_BOUNDS)[:, None]
        return total.at[self.rows].add(terms, **IN_BOUNDS)

    def add_rmatvec(self, total: Array, r: Array) -> Array:
        terms = self._values_for(r) * r.at[self.rows].get(**IN_BOUNDS)
        # Written out, the sum fuses with the gather, which halves the time on the CPU.
        runs = functools.reduce(jnp.add, (terms[:, i] for i in range(terms.shape[1])))
        columns = self.columns
        if is_long_sum(self.num_rows, self.dtype):
            columns, runs = _partial_sums(columns, jnp.asarray(runs), len(total))
        return total.at[columns].add(runs, indices_are_sorted=columns is self.columns, **IN_BOUNDS)

    def add_column_squares(self, total: Array, weights: Array) -> Array:
        return replace(self, values=self.values**2).add_rmatvec(total, weights)

    def prepared(self) -> Self:
        """A CPU never reads the sorted entries, and the compiler then drops the sort."""
        entries = self._entries()
        order = jnp.argsort(entries.rows).astype(jnp.int32)
        return replace(self, by_rows=_Entries._make(a.at[order].get(**IN_BOUNDS) for a in entries))

    @property
    def product_size(self) -> int:
        return self.values.size

    def capacities(self) -> list[int]:
        # Spare places cost no products, so a small set would save little.
        suited = tuning.current()
        sizes = [size for size in suited.capacities[1:] if 1.5 * size <= self.shape[1]]
        is_large = _SPARSE_COST * self.values.size >= suited.least_saving
        return (sizes[1:] or sizes)[: None if is_large else 1]

    def take(self, columns: Columns) -> Matrix:
        return _Selection(self, columns)

    def to_host(self) -> scipy.sparse.csr_array:
        values, rows, columns = map(np.asarray, (self.values, self.rows, self.columns))
        runs, places = np.nonzero(values)
        indices = rows[runs, places], columns[runs]
        return scipy.sparse.csr_array((values[runs, places], indices), self.shape)

    def with_padding(self) -> scipy.sparse.csc_array:
        """A view in SciPy, where the padding is repeated entries of zero."""
        starts = np.asarray(self.starts, np.int64) * self.values.shape[1]
        return scipy.sparse.csc_array(
            (np.ravel(self.values), np.ravel(self.rows), starts), self.shape
        )

    def host_column_means(self, weights: np.ndarray) -> np.ndarray:
        runs = np.einsum("ij,ij->i", self.values, weights[self.rows])
        return np.bincount(self.columns, runs, self.shape[1]).astype(weights.dtype)

    def host_column_squares(self, weights: np.ndarray) -> np.ndarray:
        """`column_squares` in NumPy, which compiles nothing."""
        row_weights = weights[0] if weights.min() == weights.max() else weights[self.rows]
        runs = np.einsum("ij,ij->i", self.values * row_weights, self.values)
        return np.bincount(self.columns, runs, self.shape[1]).astype(weights.dtype)

    def _entries(self) -> _Entries:
        values, rows = jnp.asarray(self.values), jnp.asarray(self.rows)
        runs, places = (lax.broadcasted_iota(jnp.int32, rows.shape, axis) for axis in (0, 1))
        # Any other zero may be a user's, and have a derivative.
        is_padding = (runs >= self.starts[-1]) | ((places > 0) & (rows == 0) & (values == 0))
        columns = lax.broadcast_in_dim(self.columns, rows.shape, (0,))
        rows = jnp.where(is_padding, self.num_rows, rows)
        return _Entries(rows.ravel(), columns.ravel(), values.ravel())

    def _add_by_rows(self, total: Array, x: Array) -> Array:
        rows, columns, values = self.by_rows or self._entries()
        values = jnp.expand_dims(values, range(1, x.ndim))
        if self.by_rows is None:  # It may be an operator, which every device applies for itself.
            return total + sum_by_label(values * take_by_label(x, columns), rows, len(total))
        terms = values * x.at[columns].get(**IN_BOUNDS)
        return total.at[rows].add(terms, indices_are_sorted=True, mode="drop")

    def _values_for(self, operand: Array) -> HostOrDevice:
        return self.values if operand.ndim == 1 else self.values[..., None]


_Adder = Callable[[Sparse, Array, Array], Array]


def _partial_sums(columns: HostOrDevice, terms: Array, num_columns: int) -> tuple[Array, Array]:
    """Sums the terms of each column within each block of them. The columns must be in order."""
    places = columns + jnp.arange(len(terms), dtype=jnp.int32) // _BLOCK
    size = num_columns + len(terms) // _BLOCK
    sums = jnp.zeros((size, *terms.shape[1:]), terms.dtype).at[places].add(terms, **IN_BOUNDS)
    return jnp.zeros(size, jnp.int32).at[places].set(columns, **IN_BOUNDS), sums


class _Selection(Matrix):
    """Some columns of a `Sparse`.

    A CPU copies their runs, and loops over as many blocks as those fill. An accelerator would wait
    for the host at each block, so it takes products with the whole matrix.
    """

    def __init__(self, whole: Sparse, columns: Columns) -> None:
        firsts = whole.starts[columns.indices]
        lengths = jnp.where(columns.live, whole.starts[columns.indices + 1] - firsts, 0)
        ends = jnp.cumsum(lengths, dtype=jnp.int32)

        def copy_block(number: Array, blocks: tuple[Array, ...]) -> tuple[Array, ...]:
            places = number * _BLOCK + jnp.arange(_BLOCK, dtype=jnp.int32)
            owners = jnp.minimum(jnp.searchsorted(ends, places, side="right"), ends.size - 1)
            real = places < ends[-1]
            runs = jnp.where(real, places + (firsts + lengths - ends)[owners], 0)
            block = jnp.where(real[:, None], whole.values[runs], 0), whole.rows[runs], owners
            return jax.tree.map(lambda array, new: array.at[number].set(new), blocks, block)

        self.whole, self.columns, self.size = whole, columns, (whole.num_rows, ends.size)
        self.num_blocks = -(-ends[-1] // _BLOCK)
        shape = -(-whole.values.shape[0] // _BLOCK), _BLOCK, whole.values.shape[1]
        indices = jnp.zeros(shape, jnp.int32)
        room: tuple[Array, ...] = jnp.zeros(shape, whole.dtype), indices, indices[..., 0]
        copy = functools.partial(lax.fori_loop, jnp.int32(0), self.num_blocks, copy_block)
        self.blocks = lax.platform_dependent(room, cpu=copy, default=lambda room: room)

    @property
    def shape(self) -> tuple[int, int]:
        return self.size

    @property
    def dtype(self) -> np.dtype:
        return self.blocks[0].dtype

    def matvec(self, x: Array) -> Array:
        def by_whole(x: Array) -> Array:
            zeros = jnp.zeros((self.whole.shape[1], *x.shape[1:]), x.dtype)
            places = zeros.at[self.columns.indices]
            return self.whole.matvec(places.set(self._live(x), unique_indices=True, **IN_BOUNDS))

        by_blocks = functools.partial(self._total, Sparse.add_matvec, self.shape[0])
        return lax.platform_dependent(x, cpu=by_blocks, default=by_whole)

    def rmatvec(self, r: Array) -> Array:
        return self._by_column(Sparse.add_rmatvec, self.whole.rmatvec, r)

    def column_squares(self, weights: Array) -> Array:
        return self._by_column(Sparse.add_column_squares, self.whole.column_squares, weights)

    def _live(self, by_column: Array) -> Array:
        return jnp.where(
            lax.broadcast_in_dim(self.columns.live, by_column.shape, (0,)), by_column, 0
        )

    def _by_column(self, add: _Adder, of_whole: Callable[[Array], Array], by_row: Array) -> Array:
        return lax.platform_dependent(
            by_row,
            cpu=functools.partial(self._total, add, self.shape[1]),
            default=lambda by_row: self._live(of_whole(by_row)[self.columns.indices]),
        )

    def _total(self, add: _Adder, size: int, operand: Array) -> Array:
        def add_block(number: Array, total: Array) -> Array:
            values, rows, columns = (array.at[number].get(**IN_BOUNDS) for array in self.blocks)
            no_starts = columns[:0]  # The products do not read them.
            return add(Sparse(values, rows, columns, no_starts, self.shape[0]), total, operand)

        zeros = jnp.zeros((size, *operand.shape[1:]), operand.dtype)
        return lax.fori_loop(jnp.int32(0), self.num_blocks, add_block, zeros)
