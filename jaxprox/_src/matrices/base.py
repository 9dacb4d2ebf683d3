"""What a solve needs of its matrix."""

import abc
import math
from typing import ClassVar, NamedTuple, TypeAlias, TypedDict

import chex
import numpy as np
import scipy.sparse
from jax import Array
from jax.sharding import PartitionSpec

from jaxprox._src.support.node import Node

HostMatrix: TypeAlias = np.ndarray | scipy.sparse.sparray

_ALIGNMENT, _WORTH_ADOPTING = 64, 2**12  # Bytes.


class _Indexing(TypedDict):
    mode: str
    wrap_negative_indices: bool


IN_BOUNDS = _Indexing(mode="promise_in_bounds", wrap_negative_indices=False)


def aligned(shape: tuple[int, ...], dtype: chex.ArrayDType) -> np.ndarray:
    """An empty array that XLA can adopt. It copies a host buffer that is aligned any less."""
    size = math.prod(shape) * np.dtype(dtype).itemsize
    if size < _WORTH_ADOPTING:
        return np.empty(shape, dtype)
    buffer = np.empty(size + _ALIGNMENT, np.uint8)
    return np.ndarray(shape, dtype, buffer, -buffer.ctypes.data % _ALIGNMENT)


def is_long_sum(num_rows: int, dtype: np.dtype) -> bool:
    """Whether a running sum over the rows would grow until its terms were lost in rounding."""
    return num_rows > 2**22 and dtype == np.float32


def summing_dtype(num_rows: int, dtype: np.dtype) -> np.dtype:
    """The dtype in which the host sums over rows. That is done once, so it may be cautious."""
    return np.dtype(np.float64) if num_rows > 2**20 else dtype


class Columns(NamedTuple):
    """The indices of some columns. Those that are not `live` only fill spare places."""

    indices: Array
    live: Array


class Matrix(Node, abc.ABC):
    """An `m` by `n` matrix. Both products also take a matrix of vectors, one a column."""

    is_dense: ClassVar[bool] = False

    @property
    @abc.abstractmethod
    def shape(self) -> tuple[int, int]: ...

    @property
    @abc.abstractmethod
    def dtype(self) -> np.dtype: ...

    @abc.abstractmethod
    def matvec(self, x: Array) -> Array:
        """Returns `A x`."""

    @abc.abstractmethod
    def rmatvec(self, r: Array) -> Array:
        """Returns `A' r`."""

    @abc.abstractmethod
    def column_squares(self, weights: Array) -> Array:
        """Returns the diagonal of `A' diag(weights) A`."""

    def prepared(self) -> "Matrix":
        """The same matrix, with any traced work done that many products will repay."""
        return self

    def for_lanes(self) -> "Matrix":
        """The same matrix, made ready for products with the vectors of many lanes."""
        return self

    @property
    def product_size(self) -> int:
        """The temporary numbers that a product takes for each vector, beside its result."""
        return 0

    def capacities(self) -> list[int]:
        """The numbers of columns that are worth gathering, in ascending order."""
        return []

    def take(self, columns: Columns) -> "Matrix":
        """Returns those columns, of which any that are not live may come out zero."""
        raise NotImplementedError

    def suits_gram(self) -> bool:
        """Whether `gram` is cheaper than a few dozen products."""
        return False

    def gram(self, weights: Array, means: Array | None, scales: Array) -> Array:
        """Returns `C' diag(weights) C` for `C = (A - means) * scales`, as precise as float32."""
        raise NotImplementedError

    def in_single_precision(self, scales: Array) -> "Matrix":
        """If it `suits_gram`: `A * scales` in float32, whose range they must bring it into."""
        raise NotImplementedError

    def specs(self, axes: tuple[str, ...]) -> PartitionSpec:
        """How the arrays are split, if the rows are split along these axes of a mesh."""
        raise NotImplementedError

    def compact(self) -> "Matrix":
        """The same matrix, in the form that suits the native engine."""
        return self

    def local(self) -> "Matrix":
        """Inside `shard_map`, this device's rows."""
        return self

    def to_host(self) -> HostMatrix:
        """Returns a NumPy or SciPy matrix, for a matrix that is not traced."""
        raise NotImplementedError
