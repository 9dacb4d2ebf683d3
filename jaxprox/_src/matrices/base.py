"""What a loss needs of its matrix."""

import abc
from typing import Any, NamedTuple

from jax import Array

from jaxprox._src.node import Node

IN_BOUNDS: dict[str, Any] = {"mode": "promise_in_bounds", "wrap_negative_indices": False}


class Columns(NamedTuple):
    """The indices of some columns. Those that are not `live` only fill spare places."""

    indices: Array
    live: Array


class Matrix(Node, abc.ABC):
    """An `m` by `n` matrix. Both products also take a matrix of vectors, one a column."""

    @property
    @abc.abstractmethod
    def shape(self) -> tuple[int, int]: ...

    @property
    @abc.abstractmethod
    def dtype(self) -> Any: ...

    @abc.abstractmethod
    def matvec(self, x: Array) -> Array:
        """Returns `A x`."""

    @abc.abstractmethod
    def rmatvec(self, r: Array) -> Array:
        """Returns `A' r`."""

    @abc.abstractmethod
    def column_squares(self, weights: Array) -> Array:
        """Returns the diagonal of `A' diag(weights) A`."""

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

    def specs(self, axes: tuple[str, ...]) -> Any:
        """How the arrays are split, if the rows are split along these axes of a mesh."""
        raise NotImplementedError

    def local(self) -> "Matrix":
        """Inside `shard_map`, this device's rows."""
        return self
