"""Pytree helpers: casting, broadcasting, and the flat view that methods work in."""

import itertools
import math
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from jaxprox._src.node import Node

PyTree = Any


def is_float(leaf: Any) -> bool:
    return jnp.issubdtype(jax.typeof(leaf).dtype, jnp.floating)


def cast(tree: PyTree, dtype: Any) -> PyTree:
    """Gives every floating-point leaf the dtype `dtype`."""
    return jax.tree.map(lambda leaf: jnp.asarray(leaf, dtype) if is_float(leaf) else leaf, tree)


def select(condition: Array, if_true: PyTree, if_false: PyTree) -> PyTree:
    return jax.tree.map(lambda a, b: jnp.where(condition, a, b), if_true, if_false)


def broadcast_like(name: str, parameter: PyTree, x: PyTree, dtype: Any = None) -> PyTree:
    """Gives `parameter`, a prefix of the pytree `x`, the structure, shapes and dtypes of `x`."""

    def spread(value: Any, leaf: Any) -> Array:
        return jnp.broadcast_to(jnp.asarray(value, dtype or jnp.result_type(leaf)), jnp.shape(leaf))

    try:
        return jax.tree.map(spread, jax.tree.broadcast(parameter, x), x)
    except (ValueError, TypeError):
        ours, theirs = jax.tree.map(jnp.shape, parameter), jax.tree.map(jnp.shape, x)
        raise ValueError(f"{name} has shape {ours}, which does not fit x's {theirs}") from None


class Layout(Node):
    """Converts between a pytree of arrays and one flat vector."""

    def __init__(self, tree: PyTree) -> None:
        leaves, structure = jax.tree.flatten(tree)
        types = [jax.typeof(leaf) for leaf in leaves]
        self.structure: Any = structure
        self.leaves = tuple((leaf.shape, leaf.dtype) for leaf in types)
        self.dtype = max((leaf.dtype for leaf in types), key=lambda dtype: dtype.itemsize)

    @property
    def size(self) -> int:
        return sum(math.prod(shape) for shape, _ in self.leaves)

    def flatten(self, tree: PyTree) -> Array:
        leaves = self.structure.flatten_up_to(tree)
        return jnp.concatenate([jnp.ravel(jnp.asarray(leaf, self.dtype)) for leaf in leaves])

    def unflatten(self, vector: Array) -> PyTree:
        """Leading axes of `vector`, such as `vmap` leaves behind, lead in every leaf."""
        batch = vector.shape[:-1]
        ends = itertools.accumulate(math.prod(shape) for shape, _ in self.leaves)
        return self.structure.unflatten(
            vector[..., end - math.prod(shape) : end].reshape(batch + shape).astype(dtype)
            for end, (shape, dtype) in zip(ends, self.leaves, strict=True)
        )
