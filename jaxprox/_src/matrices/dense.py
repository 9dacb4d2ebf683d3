"""Dense matrices."""

import functools
from typing import Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.sharding import PartitionSpec

from jaxprox._src.matrices.base import (
    IN_BOUNDS,
    Columns,
    Matrix,
    aligned,
    is_long_sum,
    summing_dtype,
)
from jaxprox._src.matrices.sparse import Sparse
from jaxprox._src.staging.precision import in_working_precision
from jaxprox._src.support import platform, tuning
from jaxprox._src.support.naming import storable
from jaxprox._src.support.node import Structure, replace
from jaxprox._src.support.numerics import matmul, round_up
from jaxprox._src.support.types import HostOrDevice

_NUM_BLOCKS = 256


@storable
class Dense(Matrix):
    """A dense matrix; `array` holds its transpose if `by_columns`."""

    is_dense = True
    _sparse: Sparse | None = None

    def __init__(self, array: HostOrDevice, by_columns: bool = False) -> None:
        self.array = array
        self.by_columns = by_columns

    @classmethod
    def deferred(cls, sparse: Sparse, by_columns: bool) -> Self:
        """A matrix that XLA wants dense and the native engine sparse.

        It is filled in when it is first read as a pytree, so a native solve never pays for that.
        """
        matrix = object.__new__(cls)
        matrix.by_columns = by_columns
        vars(matrix)["_sparse"] = sparse
        return matrix

    @functools.cached_property
    def array(self) -> HostOrDevice:
        assert self._sparse is not None
        source = self._sparse.with_padding()
        source = source.T if self.by_columns else source
        return source.toarray(out=aligned(source.shape, source.dtype))

    def compact(self) -> Matrix:
        return self._sparse or self

    def _flatten(self) -> tuple[list[object], Structure]:
        return [self.array], (("array",), (("by_columns", self.by_columns),))

    def __getstate__(self) -> dict[str, object]:
        return vars(Dense(self.array, self.by_columns))

    @property
    def shape(self) -> tuple[int, int]:
        if self._sparse is not None:
            return self._sparse.shape
        rows, columns = self.array.shape[::-1] if self.by_columns else self.array.shape
        return rows, columns

    @property
    def dtype(self) -> np.dtype:
        return (self._sparse or self.array).dtype

    # Only vectors are transposed: on the CPU, XLA would copy a transposed matrix.
    def matvec(self, x: Array) -> Array:
        return matmul(x.T, self.array).T if self.by_columns else matmul(self.array, x)

    def rmatvec(self, r: Array) -> Array:
        if not is_long_sum(self.shape[0], self.dtype):
            return self._product(self.array, r)
        if platform.is_one_cpu():
            return self._product_by_blocks(r)
        # Blocks would cut across shards. XLA sums along a tree, though not within a product.
        by_rows = self.array.T if self.by_columns else self.array
        return jnp.sum(jnp.expand_dims(by_rows, range(2, r.ndim + 1)) * r[:, None], axis=0)

    def column_squares(self, weights: Array) -> Array:
        return _column_squares(self, weights)

    def for_lanes(self) -> "Dense":
        is_whole = jax.typeof(self.array).sharding.mesh.empty  # Padding would move shards.
        fits = self.array.size * self.dtype.itemsize <= tuning.PADDED_BYTES
        return _Padded(self) if is_whole and fits and not platform.is_cpu() else self

    def capacities(self) -> list[int]:
        rows, columns = self.shape
        # A lasso uses no more columns than there are rows, so larger sets are rarely needed.
        suited = tuning.current()
        enough = max(round_up(3 * rows // 2, least_unit=32), suited.capacities[0])
        sizes = sorted({min(size, enough) for size in suited.capacities if 1.5 * size <= columns})
        if len(sizes) > 1 and rows * sizes[1] ** 2 < suited.least_saving:
            del sizes[0]
        is_large = rows * columns >= suited.least_saving
        sizes = [size for size in sizes if is_large or size <= suited.gram_columns]
        # Each is compiled. Beside the gradient of so many columns, the smallest saves little.
        return sizes if len(sizes) <= 2 else sizes[1:3]

    def take(self, columns: Columns) -> "Dense":
        array = jnp.asarray(self.array)
        if self.by_columns:
            return Dense(array.at[columns.indices].get(**IN_BOUNDS), by_columns=True)
        return Dense(array.at[:, columns.indices].get(**IN_BOUNDS).T, by_columns=True)

    def suits_gram(self) -> bool:
        return self.shape[1] <= min(tuning.current().gram_columns, 4 * self.shape[0])

    def gram(self, weights: Array, means: Array | None, scales: Array) -> Array:
        columns = self.array if self.by_columns else self.array.T
        centred = columns if means is None else columns - means[:, None]
        # In any other order, XLA hoists a scaled copy of the matrix out of the caller's loop.
        scaled = (centred * jnp.outer(scales, jnp.sqrt(weights))).astype(jnp.float32)
        return matmul(scaled, scaled.T).astype(self.dtype)

    def in_single_precision(self, scales: Array) -> "Dense":
        along = jnp.expand_dims(scales, int(self.by_columns))
        return Dense((self.array * along).astype(jnp.float32), self.by_columns)

    def specs(self, axes: tuple[str, ...]) -> PartitionSpec:
        return PartitionSpec(None, axes) if self.by_columns else PartitionSpec(axes)

    def to_host(self) -> np.ndarray:
        return np.asarray(self.array).T if self.by_columns else np.asarray(self.array)

    def host_column_means(self, weights: np.ndarray) -> np.ndarray:
        wide = summing_dtype(self.shape[0], self.dtype)
        return np.einsum("ij,i->j", self.to_host(), weights, dtype=wide).astype(self.dtype)

    def host_column_squares(self, weights: np.ndarray) -> np.ndarray:
        """`column_squares` in NumPy, which compiles nothing."""
        array, wide = self.to_host(), summing_dtype(self.shape[0], self.dtype)
        if weights.min() == weights.max():
            squares = np.einsum("ij,ij->j", array, array, dtype=wide) * weights[0]
        else:
            squares = np.einsum("ij,ij,i->j", array, array, weights, dtype=wide)
        return squares.astype(self.dtype)

    def _product(self, array: HostOrDevice, r: Array) -> Array:
        return matmul(array, r) if self.by_columns else matmul(r.T, array).T

    def _product_by_blocks(self, r: Array) -> Array:
        """`rmatvec` as a sum of short sums, which copies only a block of the matrix at a time."""
        height, spare = divmod(len(r), _NUM_BLOCKS)

        def product(top: Array | int, height: int = height) -> Array:
            block = lax.dynamic_slice_in_dim(self.array, top, height, int(self.by_columns))
            return self._product(block, lax.dynamic_slice_in_dim(r, top, height))

        tops = spare + height * jnp.arange(_NUM_BLOCKS, dtype=jnp.int32)
        return product(0, spare) + lax.map(product, tops).sum(axis=0)


class _Padded(Dense):
    """A matrix whose products read a copy with round numbers of rows and columns.

    On a GPU, XLA cuts the long sums of a product with several vectors into equal parts. Where that
    does not come out even, it pads a copy of the matrix anew for every product.
    """

    def __init__(self, matrix: Dense) -> None:
        super().__init__(matrix.array, matrix.by_columns)
        padding = [(0, _round_length(size) - size) for size in matrix.array.shape]
        self.padded = Dense(jnp.pad(matrix.array, padding), matrix.by_columns)

    def _flatten(self) -> tuple[list[object], Structure]:
        arrays, (names, fixed) = super()._flatten()
        return [*arrays, self.padded], ((*names, "padded"), fixed)

    def matvec(self, x: Array) -> Array:
        return self.padded.matvec(_lengthened(x, self.padded.shape[1]))[: self.shape[0]]

    def rmatvec(self, r: Array) -> Array:
        return self.padded.rmatvec(_lengthened(r, self.padded.shape[0]))[: self.shape[1]]

    def column_squares(self, weights: Array) -> Array:
        squares = Dense(self.padded.array**2, self.by_columns)
        return replace(self, padded=squares).rmatvec(weights)


def _round_length(size: int) -> int:
    """Short sums are not cut, and long ones into at most 128 parts of whole fours."""
    return size if size < 512 else size + -size % min(2 ** (size.bit_length() - 4), 512)


def _lengthened(vectors: Array, size: int) -> Array:
    return jnp.pad(vectors, [(0, size - len(vectors))] + [(0, 0)] * (vectors.ndim - 1))


def _summed_squares(matrix: Dense, weights: Array) -> Array:
    """One fused pass. The signs stop XLA from hoisting a squared copy out of a loop."""
    along_rows = int(matrix.by_columns)
    weights = jnp.expand_dims(weights, 1 - along_rows)
    return jnp.sum((matrix.array * jnp.sign(weights)) ** 2 * weights, axis=along_rows)


_column_squares = jax.custom_batching.custom_vmap(_summed_squares)


@_column_squares.def_vmap
@in_working_precision
def _batched_squares(
    size: int, varies: list[Dense | bool], matrix: Dense, weights: Array
) -> tuple[Array, bool]:
    """A batch that shares the matrix shares its squares too."""
    matrix_axis, weights_axis = (0 if is_batch else None for is_batch in jax.tree.leaves(varies))
    if matrix_axis is None:
        one = jnp.sign(jnp.fmax(jnp.max(weights), 1))  # As the signs above.
        return Dense((one * matrix.array) ** 2, matrix.by_columns).rmatvec(weights.T).T, True
    return jax.vmap(_summed_squares, (0, weights_axis))(matrix, weights), True
