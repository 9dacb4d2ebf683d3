"""A linear map that comes with its transpose, so that JAX never has to derive one from the other.

`custom_jvp` serves forward mode and `custom_vjp` reverse mode, and JAX's `linear_call`, which
takes both, cannot be batched. Hence this primitive. Its operands are the point that the map
depends on, arrays with the types of the results, and the vector that it is linear in.
"""

from collections.abc import Mapping, Sequence
from typing import NamedTuple, Protocol, TypeVar

import jax
import jax.numpy as jnp
from jax import Array
from jax.extend.core import Primitive
from jax.interpreters import ad, batching, mlir

from jaxprox._src.staging.differences import Arrays

Item = TypeVar("Item")


class Differentiable(Protocol):
    """A function from arrays to arrays, which closes over no traced value."""

    def __call__(self, *arguments: Array) -> Arrays: ...

    def tangent(self, point: Arrays, changes: Mapping[int, Array], results: Arrays) -> Arrays:
        """How the `results` at `point` change, if the arguments at some places change."""


class _Pair(NamedTuple):
    """Each of the two takes the point and then its vector."""

    forward: Differentiable
    transpose: Differentiable
    point_length: int
    result_length: int

    def split(self, operands: Sequence[Item]) -> tuple[list[Item], list[Item], list[Item]]:
        first, second = self.point_length, self.point_length + self.result_length
        return list(operands[:first]), list(operands[first:second]), list(operands[second:])


def linear_map(
    forward: Differentiable, transpose: Differentiable, point: Arrays, vector: Arrays, like: Arrays
) -> Arrays:
    """Returns `forward(*point, *vector)`, whose types are those of `like`.

    Of the two functions, only the one that a program comes to need is ever traced.
    """
    pair = _Pair(forward, transpose, len(point), len(like))
    return _linear_map.bind(*point, *map(jnp.zeros_like, like), *vector, pair=pair)


def _evaluate(*operands: Array, pair: _Pair) -> Arrays:
    point, _, vector = pair.split(operands)
    return pair.forward(*point, *vector)


def _jvp(
    operands: Arrays, tangents: Arrays, *, pair: _Pair
) -> tuple[Arrays, Sequence[Array | ad.Zero]]:
    (point, like, vector), (of_point, _, of_vector) = pair.split(operands), pair.split(tangents)
    results, terms = _linear_map.bind(*operands, pair=pair), []
    if not all(isinstance(change, ad.Zero) for change in of_vector):
        terms.append(
            _linear_map.bind(*point, *like, *map(ad.instantiate_zeros, of_vector), pair=pair)
        )
    changes = {i: t for i, t in enumerate(of_point) if is_change(t)}
    if changes:
        terms.append(pair.forward.tangent([*point, *vector], changes, results))
    if not terms:
        return results, [ad.Zero(jax.typeof(result).to_tangent_aval()) for result in results]
    return results, [sum(parts[1:], parts[0]) for parts in zip(*terms, strict=True)]


def is_change(tangent: object) -> bool:
    """False for the tangents that stand for no change: of an integer, or known to be zero."""
    if isinstance(tangent, (ad.Zero, jax.custom_derivatives.SymbolicZero)):
        return False
    return jax.typeof(tangent).dtype != jax.dtypes.float0


def _transpose(cotangents: Arrays, *operands: Array, pair: _Pair) -> list[Array | None]:
    point, like, vector = pair.split(operands)
    unknown = list(map(ad.is_undefined_primal, vector))
    types = [ad.zeros_like_aval(v.aval) if u else v for v, u in zip(vector, unknown, strict=True)]
    cotangents = list(map(ad.instantiate_zeros, cotangents))
    results = linear_map(pair.transpose, pair.forward, point, cotangents, types)
    wanted = [result if u else None for result, u in zip(results, unknown, strict=True)]
    return [None] * len(point + like) + wanted


class _Batched(NamedTuple):
    """A function under `vmap`. It differentiates first and batches second."""

    function: Differentiable
    axes: tuple[int | None, ...]

    def __call__(self, *arguments: Array) -> Arrays:
        return jax.vmap(self.function, self.axes)(*arguments)

    def tangent(self, point: Arrays, changes: Mapping[int, Array], results: Arrays) -> Arrays:
        axes = self.axes, {i: self.axes[i] for i in changes}, 0
        return jax.vmap(self.function.tangent, axes)(tuple(point), changes, results)


def _batch(
    operands: Arrays, axes: Sequence[int | None], *, pair: _Pair
) -> tuple[Arrays, list[int]]:
    pairs = list(zip(operands, axes, strict=True))
    size = next(array.shape[axis] for array, axis in pairs if axis is not None)
    point, like, vector = pair.split(pairs)

    def spread(part: list[tuple[Array, int | None]]) -> Arrays:
        return [batching.bdim_at_front(array, axis, size) for array, axis in part]

    point_axes = tuple(axis for _, axis in point)
    forward = _Batched(pair.forward, point_axes + (0,) * len(vector))
    transpose = _Batched(pair.transpose, point_axes + (0,) * len(like))
    arrays = [array for array, _ in point]
    return linear_map(forward, transpose, arrays, spread(vector), spread(like)), [0] * len(like)


_linear_map = Primitive("jaxprox_linear_map")
_linear_map.multiple_results = True
_linear_map.def_impl(_evaluate)
_linear_map.def_abstract_eval(lambda *types, pair: pair.split(types)[1])
mlir.register_lowering(_linear_map, mlir.lower_fun(_evaluate, multiple_results=True))
ad.primitive_jvps[_linear_map] = _jvp
ad.primitive_transposes[_linear_map] = _transpose
batching.primitive_batchers[_linear_map] = _batch
