"""Pytree helpers: casting, broadcasting, and the flat view that methods work in."""

import itertools
import math
from collections.abc import Callable, Iterator, Sequence
from typing import TypeVar

import chex
import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxprox._src.support.complex_numbers import complex_dtype, is_complex, real_dtype
from jaxprox._src.support.misreads import refuse_masked
from jaxprox._src.support.naming import storable
from jaxprox._src.support.node import Node, is_typed
from jaxprox._src.support.types import PyTree

Tree = TypeVar("Tree")


def is_float(leaf: chex.Numeric) -> bool:
    return jnp.issubdtype(jax.typeof(leaf).dtype, jnp.floating)


def cast(tree: Tree, dtype: chex.ArrayDType) -> Tree:
    """Gives every floating-point leaf the dtype `dtype`, and every complex one its precision."""

    def convert(leaf: chex.Numeric) -> chex.Numeric:
        if is_typed(leaf):
            return leaf
        if is_complex(jax.typeof(leaf).dtype):
            return jnp.asarray(leaf, complex_dtype(dtype))
        return jnp.asarray(leaf, dtype) if is_float(leaf) else leaf

    return jax.tree.map(convert, tree, is_leaf=is_typed)


def types_of(tree: PyTree, dtype: chex.ArrayDType | None = None) -> PyTree:
    """The shapes and dtypes of the leaves, after any `cast` to `dtype`."""

    def type_of(leaf: chex.Numeric | jax.ShapeDtypeStruct) -> jax.ShapeDtypeStruct:
        kind = jax.typeof(leaf)
        if dtype is None or not jnp.issubdtype(kind.dtype, jnp.inexact):
            return jax.ShapeDtypeStruct(kind.shape, kind.dtype)
        wanted = complex_dtype(dtype) if is_complex(kind.dtype) else dtype
        return jax.ShapeDtypeStruct(kind.shape, wanted)

    return jax.tree.map(type_of, tree)


def select(condition: Array, if_true: Tree, if_false: Tree) -> Tree:
    return jax.tree.map(lambda a, b: jnp.where(condition, a, b), if_true, if_false)


def broadcast_like(
    name: str, parameter: PyTree, x: Tree, dtype: chex.ArrayDType | None = None, of: str = "x"
) -> Tree:
    """Gives `parameter`, a prefix of the pytree `x`, the structure, shapes and dtypes of `x`."""

    def spread(value: chex.Numeric, leaf: Array) -> Array:
        return jnp.broadcast_to(jnp.asarray(value, dtype or jnp.result_type(leaf)), jnp.shape(leaf))

    refuse_masked(name, jax.tree.leaves(parameter))
    try:
        return jax.tree.map(spread, jax.tree.broadcast(parameter, x), x)
    except (ValueError, TypeError):
        ours, theirs = jax.tree.map(jnp.shape, parameter), jax.tree.map(jnp.shape, x)
        raise ValueError(f"{name} has shape {ours}, which does not fit {of}'s {theirs}") from None


@storable
class Layout(Node):
    """Converts between a pytree of arrays and one flat vector, which is always real.

    A complex array is laid out as its real parts and then its imaginary parts. So no method meets
    a complex number, and JAX's gradient in the flat vector needs no conjugate.
    """

    def __init__(self, tree: PyTree) -> None:
        leaves, structure = jax.tree.flatten(tree)
        if not leaves:
            raise ValueError(f"x must have at least one entry, but is {tree!r}")
        types = [jax.typeof(leaf) for leaf in leaves]
        self.structure: chex.PyTreeDef = structure
        self.leaves = tuple((leaf.shape, leaf.dtype) for leaf in types)
        self.dtype = max(
            (real_dtype(leaf.dtype) for leaf in types), key=lambda dtype: dtype.itemsize
        )

    @property
    def size(self) -> int:
        return sum(self._sizes())

    @property
    def has_complex(self) -> bool:
        return any(is_complex(dtype) for _, dtype in self.leaves)

    @property
    def types(self) -> PyTree:
        return self.structure.unflatten(jax.ShapeDtypeStruct(*kind) for kind in self.leaves)

    @property
    def starts(self) -> PyTree:
        """Where each leaf begins in the flat vector."""
        return self.structure.unflatten(itertools.accumulate(self._sizes()[:-1], initial=0))

    def zeros(self) -> Array:
        return jnp.zeros(self.size, self.dtype)

    def flatten(self, tree: chex.ArrayTree) -> Array:
        return self._join(tree, lambda leaf: (jnp.real(leaf), jnp.imag(leaf)))

    def unflatten(self, vector: Array) -> PyTree:
        """Leading axes of `vector`, such as `vmap` leaves behind, lead in every leaf."""
        return self._cut(vector, lax.complex)

    def flatten_scales(self, tree: chex.ArrayTree) -> Array:
        """`flatten`, for one real number an entry, such as a step. Both its parts get it."""
        return self._join(tree, lambda leaf: (leaf, leaf))

    def unflatten_scales(self, vector: Array) -> PyTree:
        """Undoes `flatten_scales`. An entry gets the larger number of its two parts."""
        return self._cut(vector, jnp.maximum)

    def map_parts(self, function: Callable[..., Array], *vectors: Array) -> Array:
        """An elementwise function of flat vectors and scalars, computed leaf by leaf.

        XLA can then see through `flatten`, where it would otherwise join the leaves in memory.
        """
        return jnp.concatenate([function(*parts) for parts in self._parts(vectors)])

    def sum_parts(self, function: Callable[..., Array], *vectors: Array) -> Array:
        """The sum of `map_parts`."""
        return jnp.stack([jnp.sum(function(*parts)) for parts in self._parts(vectors)]).sum()

    def _parts(self, vectors: Sequence[Array]) -> Iterator[list[Array]]:
        for start, end in itertools.pairwise([0, *itertools.accumulate(self._sizes())]):
            yield [vector[start:end] if vector.ndim else vector for vector in vectors]

    def _sizes(self) -> list[int]:
        return [math.prod(shape) * (1 + is_complex(dtype)) for shape, dtype in self.leaves]

    def _join(self, tree: chex.ArrayTree, parts_of: Callable[[Array], Sequence[Array]]) -> Array:
        parts: list[Array] = []
        for leaf, (_, dtype) in zip(self.structure.flatten_up_to(tree), self.leaves, strict=True):
            parts += parts_of(leaf) if is_complex(dtype) else [leaf]
        return jnp.concatenate([jnp.ravel(jnp.asarray(part, self.dtype)) for part in parts])

    def _cut(self, vector: Array, from_parts: Callable[[Array, Array], Array]) -> PyTree:
        chex.assert_axis_dimension(vector, -1, self.size)
        batch, sizes = vector.shape[:-1], self._sizes()

        def leaf(end: int, size: int, kind: tuple[chex.Shape, chex.ArrayDType]) -> Array:
            (shape, dtype), piece = kind, vector[..., end - size : end]
            piece = piece.astype(real_dtype(dtype))
            if is_complex(dtype):
                piece = from_parts(piece[..., : size // 2], piece[..., size // 2 :])
            return piece.reshape((*batch, *shape))

        return self.structure.unflatten(map(leaf, itertools.accumulate(sizes), sizes, self.leaves))
