"""Pytree helpers: casting, broadcasting, and the flat view that methods work in."""

import itertools
import math
from typing import TypeVar

import chex
import jax
import jax.numpy as jnp
from jax import Array

from jaxprox._src.support.naming import storable
from jaxprox._src.support.node import Node
from jaxprox._src.support.types import PyTree

Tree = TypeVar("Tree")


def is_float(leaf: chex.Numeric) -> bool:
    return jnp.issubdtype(jax.typeof(leaf).dtype, jnp.floating)


def cast(tree: Tree, dtype: chex.ArrayDType) -> Tree:
    """Gives every floating-point leaf the dtype `dtype`."""
    return jax.tree.map(lambda leaf: jnp.asarray(leaf, dtype) if is_float(leaf) else leaf, tree)


def select(condition: Array, if_true: Tree, if_false: Tree) -> Tree:
    return jax.tree.map(lambda a, b: jnp.where(condition, a, b), if_true, if_false)


def broadcast_like(
    name: str, parameter: PyTree, x: Tree, dtype: chex.ArrayDType | None = None
) -> Tree:
    """Gives `parameter`, a prefix of the pytree `x`, the structure, shapes and dtypes of `x`."""

    def spread(value: chex.Numeric, leaf: Array) -> Array:
        return jnp.broadcast_to(jnp.asarray(value, dtype or jnp.result_type(leaf)), jnp.shape(leaf))

    try:
        return jax.tree.map(spread, jax.tree.broadcast(parameter, x), x)
    except (ValueError, TypeError):
        ours, theirs = jax.tree.map(jnp.shape, parameter), jax.tree.map(jnp.shape, x)
        raise ValueError(f"{name} has shape {ours}, which does not fit x's {theirs}") from None


@storable
class Layout(Node):
    """Converts between a pytree of arrays and one flat vector."""

    def __init__(self, tree: PyTree) -> None:
        leaves, structure = jax.tree.flatten(tree)
        if not leaves:
            raise ValueError(f"x must have at least one entry, but is {tree!r}")
        types = [jax.typeof(leaf) for leaf in leaves]
        self.structure: chex.PyTreeDef = structure
        self.leaves = tuple((leaf.shape, leaf.dtype) for leaf in types)
        self.dtype = max((leaf.dtype for leaf in types), key=lambda dtype: dtype.itemsize)

    @property
    def size(self) -> int:
        return sum(math.prod(shape) for shape, _ in self.leaves)

    def flatten(self, tree: chex.ArrayTree) -> Array:
        leaves = self.structure.flatten_up_to(tree)
        return jnp.concatenate([jnp.ravel(jnp.asarray(leaf, self.dtype)) for leaf in leaves])

    def unflatten(self, vector: Array) -> PyTree:
        """Leading axes of `vector`, such as `vmap` leaves behind, lead in every leaf."""
        chex.assert_axis_dimension(vector, -1, self.size)
        batch = vector.shape[:-1]
        ends = itertools.accumulate(math.prod(shape) for shape, _ in self.leaves)
        return self.structure.unflatten(
            vector[..., end - math.prod(shape) : end].reshape(batch + shape).astype(dtype)
            for end, (shape, dtype) in zip(ends, self.leaves, strict=True)
        )
