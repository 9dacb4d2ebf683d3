"""Derivative rules that survive inside a `scan`.

To differentiate a scan in reverse, JAX moves what is constant out of its body, and in doing so
drops every `custom_jvp` rule there. A second derivative then passes through the bare function, in
silence. JAX does not take apart a primitive that it does not know, so this one holds the call.
"""

import functools
from collections.abc import Callable, Hashable, Sequence
from typing import Protocol, TypeVar

import jax
import jax.numpy as jnp
from jax import Array
from jax.extend.core import Jaxpr, Primitive
from jax.interpreters import ad, batching, mlir

from jaxprox._src.staging.differences import Arrays
from jaxprox._src.staging.linear_map import is_change
from jaxprox._src.staging.program import without_constants
from jaxprox._src.support.types import PyTree

Result = TypeVar("Result")


class _Axis(Protocol):
    """What JAX knows of the axis of a `vmap`."""

    name: Hashable
    spmd_name: tuple[Hashable, ...] | None


def sealed(function: Callable[..., Result]) -> Callable[..., Result]:
    """Protects the rule of a `custom_jvp`. That rule must get its value from the sealed call."""

    def call(*args: PyTree) -> Result:
        leaves, structure = jax.tree.flatten(args)

        def of_leaves(*leaves: Array) -> Result:
            return function(*jax.tree.unflatten(structure, leaves))

        traced, output = jax.make_jaxpr(of_leaves, return_shape=True)(*leaves)
        results = _sealed.bind(*traced.consts, *leaves, program=without_constants(traced))
        return jax.tree.unflatten(jax.tree.structure(output), results)

    return call


def _run(*operands: Array, program: Jaxpr) -> Arrays:
    return jax.core.eval_jaxpr(program, [], *operands)


def _jvp(operands: Arrays, tangents: Arrays, *, program: Jaxpr) -> tuple[Arrays, Arrays]:
    changes = {i: tangent for i, tangent in enumerate(tangents) if is_change(tangent)}

    def of_varied(varied: dict[int, Array]) -> Arrays:
        return _run(*(varied.get(i, old) for i, old in enumerate(operands)), program=program)

    return jax.jvp(of_varied, ({i: operands[i] for i in changes},), (changes,))


def _batch(
    axis: _Axis, operands: Arrays, axes: Sequence[int | None], *, program: Jaxpr
) -> tuple[Arrays, Sequence[int | None]]:
    if all(place is None for place in axes):
        return _sealed.bind(*operands, program=program), [None] * len(program.outvars)
    run = functools.partial(_run, program=program)
    # A rule returns its results batched in front, and the bare function must agree with it.
    pairs = zip(operands, axes, strict=True)
    operands = [part if place is None else jnp.moveaxis(part, place, 0) for part, place in pairs]
    fronts = tuple(None if place is None else 0 for place in axes)
    batched = jax.vmap(run, fronts, axis_name=axis.name, spmd_axis_name=axis.spmd_name)
    return sealed(batched)(*operands), [0] * len(program.outvars)


_sealed = Primitive("jaxprox_sealed")
_sealed.multiple_results = True
_sealed.def_impl(_run)
_sealed.def_effectful_abstract_eval(
    lambda *_, program: ([result.aval for result in program.outvars], program.effects)
)
mlir.register_lowering(_sealed, mlir.lower_fun(_run, multiple_results=True))
ad.primitive_jvps[_sealed] = _jvp
batching.fancy_primitive_batchers[_sealed] = _batch
