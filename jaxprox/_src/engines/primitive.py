"""The engine inside a traced program: one primitive, which picks its engine when it is lowered.

The JAX engine is traced only then, and only if it is needed, since tracing it takes seconds. Under
`vmap` the primitive takes the whole batch, and records along which axes each operand varies.
"""

import contextlib
import dataclasses
import functools
from collections.abc import Callable, Mapping, Sequence
from typing import NamedTuple

import chex
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.extend.core import Primitive
from jax.interpreters import ad, batching, mlir

from jaxprox._src.native import library
from jaxprox._src.staging.differences import Arrays
from jaxprox._src.staging.precision import full_products, has_x64
from jaxprox._src.support import platform
from jaxprox._src.support.types import HostOrDevice, PyTree


class Batch(NamedTuple):
    """The axes that `vmap` has added.

    Attributes:
        sizes: Theirs, from the outermost.
        varies_along: For each operand, one bit for each of those axes that it has.
    """

    sizes: tuple[int, ...]
    varies_along: tuple[int, ...]


Run = Callable[[Batch, Sequence[Array]], Arrays]
"""An engine, as a function of the operands of a whole batch."""


def refuse(reason: str) -> ValueError:
    return ValueError(f'engine="native" cannot run this solve, since {reason}; use engine="auto"')


def for_each_member(solve: Callable[..., Arrays], first: int = 0) -> Run:
    """An engine, from a function of one member's operands from place `first` on."""

    @full_products()
    def run(batch: Batch, operands: Sequence[Array]) -> Arrays:
        mapped = solve
        for axis, size in reversed(list(enumerate(batch.sizes))):
            axes = [0 if bits >> axis & 1 else None for bits in batch.varies_along[first:]]
            mapped = jax.vmap(mapped, tuple(axes), axis_size=size)
        return mapped(*operands[first:])

    return run


def call_engine(
    task: str,
    settings: Mapping[str, int],
    inputs: Mapping[str, HostOrDevice],
    types: Mapping[str, tuple[tuple[int, ...], chex.ArrayDType]],
    loss: str = "",
) -> dict[str, Array]:
    """The call into C++. Under a further `vmap`, every array gains the axis."""
    kinds = [jax.ShapeDtypeStruct(*kind) for kind in library.arrange(task, "outputs", types)]
    numbers = np.array(library.arrange(task, "settings", settings), np.int64)
    call = jax.ffi.ffi_call("jaxprox_solve", kinds, vmap_method="broadcast_all")
    results = call(*library.arrange(task, "inputs", inputs), task=task, loss=loss, settings=numbers)
    return dict(zip(library.names(task)["outputs"], results, strict=True))


def by_either_engine(
    natively: Run,
    in_jax: Run | None,
    operands: Sequence[Array],
    types: Sequence[jax.ShapeDtypeStruct],
) -> Arrays:
    """Results of these `types`, with no derivative. `in_jax` is None if it must not be used."""
    alone = Batch((), (0,) * len(operands))
    return _solve.bind(*operands, solves=_Solves(natively, in_jax, tuple(types), has_x64(), alone))


@dataclasses.dataclass(frozen=True)
class _Solves:
    """The primitive's one parameter. `has_x64` is JAX's setting when the solve was traced."""

    natively: Run
    in_jax: Run | None
    types: tuple[jax.ShapeDtypeStruct, ...]
    has_x64: bool
    batch: Batch

    def __repr__(self) -> str:
        return str(list(self.batch.sizes))


def _obstacle_on_cpu(module: mlir.ModuleContext) -> str | None:
    if module.lowering_parameters.for_export:
        return "an exported program must run without jaxprox"
    place = module.axis_context
    if isinstance(place, mlir.SPMDAxisContext):
        is_split = any(
            n > 1 and name not in place.manual_axes for name, n in place.mesh.shape.items()
        )
    else:
        is_split = getattr(place, "num_devices", 1) > 1
    if is_split:
        return "the program is spread over several devices"
    return None if library.register_handler() else "jaxlib does not accept its handler"


def _lower(
    is_cpu: bool, context: mlir.LoweringRuleContext, *operands: mlir.ir.Value, solves: _Solves
) -> PyTree:
    obstacle = (
        _obstacle_on_cpu(context.module_context) if is_cpu else "the program is not for a CPU"
    )
    run = solves.natively if obstacle is None else solves.in_jax
    if run is None:
        raise refuse(str(obstacle))
    target = (context.platforms or context.module_context.platforms)[0]
    tuned = contextlib.nullcontext() if is_cpu else platform.compiling_for(target)
    with jax.enable_x64(solves.has_x64), tuned:
        lower = mlir.lower_fun(lambda *arrays: run(solves.batch, arrays), multiple_results=True)
        return lower(context, *operands)


def _types(*operands: jax.core.ShapedArray, solves: _Solves) -> list[jax.core.ShapedArray]:
    sizes = solves.batch.sizes
    return [jax.core.ShapedArray((*sizes, *kind.shape), kind.dtype) for kind in solves.types]


def _batch(
    operands: Arrays, axes: Sequence[int | None], *, solves: _Solves
) -> tuple[Arrays, list[int]]:
    pairs = list(zip(operands, axes, strict=True))
    size = next(array.shape[axis] for array, axis in pairs if axis is not None)
    operands = [array if axis is None else jnp.moveaxis(array, axis, 0) for array, axis in pairs]
    sizes, varies_along = solves.batch
    bits = (old << 1 | (axis is not None) for old, axis in zip(varies_along, axes, strict=True))
    solves = dataclasses.replace(solves, batch=Batch((size, *sizes), tuple(bits)))
    results = _solve.bind(*operands, solves=solves)
    return results, [0] * len(results)


def _jvp(operands: Arrays, _: Arrays, *, solves: _Solves) -> tuple[Arrays, list[ad.Zero]]:
    results = _solve.bind(*operands, solves=solves)
    return results, [ad.Zero(jax.typeof(result).to_tangent_aval()) for result in results]


def _run_now(*operands: Array, solves: _Solves) -> Arrays:
    with jax.disable_jit(False):
        return jax.jit(functools.partial(_solve.bind, solves=solves))(*operands)


_solve = Primitive("jaxprox_solve")
_solve.multiple_results = True
_solve.def_impl(_run_now)
_solve.def_abstract_eval(_types)
mlir.register_lowering(_solve, functools.partial(_lower, False))
mlir.register_lowering(_solve, functools.partial(_lower, True), platform="cpu")
batching.primitive_batchers[_solve] = _batch
ad.primitive_jvps[_solve] = _jvp
