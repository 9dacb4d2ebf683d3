"""Rows spread over devices."""

import math
from collections.abc import Callable
from typing import Any

import jax
from jax import Array, lax
from jax.sharding import NamedSharding, PartitionSpec

from jaxprox._src.matrices.base import Columns, Matrix
from jaxprox._src.node import Node


class RowMesh(Node):
    """The axes of a mesh that rows are split along."""

    def __init__(self, mesh: Any, axes: Any) -> None:
        self.mesh = mesh
        self.axes = axes if isinstance(axes, tuple) else (axes,)

    @classmethod
    def of(cls, A: Any) -> "RowMesh | None":
        """How the rows of a user's matrix are split, if they are and that can be seen."""
        if not isinstance(A, Array):
            return None
        sharding = jax.typeof(A).sharding if isinstance(A, jax.core.Tracer) else A.sharding
        if isinstance(sharding, NamedSharding) and len(sharding.spec) and sharding.spec[0]:
            return cls(sharding.mesh.abstract_mesh, sharding.spec[0])
        return None

    @property
    def size(self) -> int:
        return math.prod(self.mesh.shape[axis] for axis in self.axes)

    @property
    def split(self) -> PartitionSpec:
        return PartitionSpec(self.axes)

    def map(self, function: Callable[..., Any], in_specs: Any, out_specs: Any) -> Any:
        """Runs `function` on each device's own part."""
        current = jax.sharding.get_abstract_mesh()
        mesh = self.mesh if current.empty else current
        options = {"in_specs": in_specs, "out_specs": out_specs, "check_vma": False}
        return jax.shard_map(function, mesh=mesh, **options)


def stack(tree: Any) -> Any:
    """Gives one device's arrays the leading axis that counts devices."""
    return jax.tree.map(lambda leaf: leaf[None], tree)


def unstack(tree: Any) -> Any:
    return jax.tree.map(lambda leaf: leaf[0], tree)


class Stacked(Matrix):
    """One sparse matrix a device, with a leading axis on every array.

    A dense matrix needs no such class: the compiler splits its products by itself.
    """

    def __init__(self, blocks: Matrix, rows: RowMesh) -> None:
        self.blocks = blocks
        self.rows = rows

    @property
    def shape(self) -> tuple[int, int]:
        rows, columns = jax.eval_shape(unstack, self.blocks).shape
        return rows * self.rows.size, columns

    @property
    def dtype(self) -> Any:
        return self.blocks.dtype

    def matvec(self, x: Array) -> Array:
        split = self.rows.split
        product = self.rows.map(lambda A, x: unstack(A).matvec(x), (split, PartitionSpec()), split)
        return product(self.blocks, x)

    def rmatvec(self, r: Array) -> Array:
        return self._summed(lambda A, r: A.rmatvec(r), r)

    def column_squares(self, weights: Array) -> Array:
        return self._summed(lambda A, weights: A.column_squares(weights), weights)

    def capacities(self) -> list[int]:
        return jax.eval_shape(unstack, self.blocks).capacities()

    def take(self, columns: Columns) -> "Stacked":
        split = self.rows.split
        take = self.rows.map(
            lambda A, c: stack(unstack(A).take(c)), (split, PartitionSpec()), split
        )
        return Stacked(take(self.blocks, columns), self.rows)

    def specs(self, axes: tuple[str, ...]) -> Any:
        return PartitionSpec(axes)

    def local(self) -> Matrix:
        return unstack(self.blocks)

    def _summed(self, product: Callable[[Matrix, Array], Array], by_row: Array) -> Array:
        def total(A: Matrix, by_row: Array) -> Array:
            return lax.psum(product(unstack(A), by_row), self.rows.axes)

        return self.rows.map(total, self.rows.split, PartitionSpec())(self.blocks, by_row)
