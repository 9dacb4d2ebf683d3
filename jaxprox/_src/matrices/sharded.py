"""Rows spread over devices."""

import math
import operator
from collections.abc import Callable
from typing import TypeVar

import jax
import numpy as np
import scipy.sparse
from jax import Array, lax
from jax.sharding import AbstractMesh, Mesh, NamedSharding, PartitionSpec

from jaxprox._src.matrices.base import Columns, Matrix
from jaxprox._src.staging.explicit import check_same_mesh
from jaxprox._src.support.naming import storable
from jaxprox._src.support.node import Node
from jaxprox._src.support.trees import Tree

Result = TypeVar("Result")


@storable
class RowMesh(Node):
    """The axes of a mesh that rows are split along."""

    def __init__(self, mesh: Mesh | AbstractMesh, axes: str | tuple[str, ...]) -> None:
        self.mesh = mesh
        self.axes = axes if isinstance(axes, tuple) else (axes,)

    @classmethod
    def of(cls, A: object) -> "RowMesh | None":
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

    def map(
        self, function: Callable[..., Result], in_specs: object, out_specs: object
    ) -> Callable[..., Result]:
        """Runs `function` on each device's own part."""
        current = jax.sharding.get_abstract_mesh()
        mesh = self.mesh if current.empty else current
        if not set(self.axes) <= set(mesh.axis_names):
            check_same_mesh(current, self.mesh)
        return jax.shard_map(
            function, mesh=mesh, in_specs=in_specs, out_specs=out_specs, check_vma=False
        )


def stack(tree: Tree) -> Tree:
    """Gives one device's arrays the leading axis that counts devices."""
    return jax.tree.map(lambda leaf: leaf[None], tree)


def unstack(tree: Tree) -> Tree:
    return jax.tree.map(lambda leaf: leaf[0], tree)


@storable
class Stacked(Matrix):
    """One sparse matrix a device, with a leading axis on every array.

    A dense matrix needs no such class: the compiler splits its products by itself.
    """

    def __init__(self, blocks: Matrix, rows: RowMesh) -> None:
        self.blocks = blocks
        self.rows = rows

    @property
    def shape(self) -> tuple[int, int]:
        one = jax.tree.map(lambda a: jax.ShapeDtypeStruct(a.shape[1:], a.dtype), self.blocks)
        rows, columns = one.shape
        return rows * self.rows.size, columns

    @property
    def dtype(self) -> np.dtype:
        return self.blocks.dtype

    def matvec(self, x: Array) -> Array:
        split = self.rows.split
        product = self.rows.map(lambda A, x: unstack(A).matvec(x), (split, PartitionSpec()), split)
        return product(self.blocks, x)

    def rmatvec(self, r: Array) -> Array:
        return self._summed(lambda A, r: A.rmatvec(r), r)

    def column_squares(self, weights: Array) -> Array:
        return self._summed(lambda A, weights: A.column_squares(weights), weights)

    def prepared(self) -> "Stacked":
        split = self.rows.split
        prepare = self.rows.map(lambda A: stack(unstack(A).prepared()), split, split)
        return Stacked(prepare(self.blocks), self.rows)

    def capacities(self) -> list[int]:
        return jax.eval_shape(unstack, self.blocks).capacities()

    def take(self, columns: Columns) -> "Stacked":
        split = self.rows.split
        take = self.rows.map(
            lambda A, c: stack(unstack(A).take(c)), (split, PartitionSpec()), split
        )
        return Stacked(take(self.blocks, columns), self.rows)

    def specs(self, axes: tuple[str, ...]) -> PartitionSpec:
        return PartitionSpec(axes)

    def local(self) -> Matrix:
        return unstack(self.blocks)

    def to_host(self) -> scipy.sparse.csr_array:
        blocks = jax.device_get(self.blocks)
        parts = (jax.tree.map(operator.itemgetter(i), blocks) for i in range(self.rows.size))
        return scipy.sparse.vstack([part.to_host() for part in parts], "csr")

    def _summed(self, product: Callable[[Matrix, Array], Array], by_row: Array) -> Array:
        def total(A: Matrix, by_row: Array) -> Array:
            return lax.psum(product(unstack(A), by_row), self.rows.axes)

        return self.rows.map(total, self.rows.split, PartitionSpec())(self.blocks, by_row)
