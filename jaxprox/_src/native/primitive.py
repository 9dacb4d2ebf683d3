"""The engine inside a traced program: one primitive, which picks its engine when it is lowered.

The JAX engine is traced only then, and only if it is needed, since tracing it takes seconds. Under
`vmap` the primitive takes the whole batch, and records along which axes each operand varies.
"""

import dataclasses
import functools
from collections.abc import Callable, Sequence

import chex
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.extend.core import Primitive
from jax.interpreters import ad, batching, mlir

from jaxprox._src.loop.run import Job
from jaxprox._src.loop.solution import Solution
from jaxprox._src.native.choice import refuse
from jaxprox._src.native.request import Form, Inputs, Outputs, describe
from jaxprox._src.problem.linear_objective import as_linear
from jaxprox._src.support import library
from jaxprox._src.support.differences import Arrays
from jaxprox._src.support.full_precision import at_full_precision
from jaxprox._src.support.precision import has_x64
from jaxprox._src.support.types import PyTree

_NUM_INPUTS = len(Inputs._fields)


@dataclasses.dataclass(frozen=True)
class _Solves:
    """The primitive's one parameter. Its operands are `Inputs`, and then the leaves of `structure`.

    Attributes:
        form: What the native engine needs to know.
        lams_shape: That of the values which one member solves for in turn.
        stand_in: The JAX engine, as a function of `structure`. None if it must not be used.
        structure: That of its arguments.
        has_x64: JAX's setting when the solve was traced.
        batch: The sizes of the axes that `vmap` has added, from the outermost.
        varies_along: For each operand, one bit for each of those axes that it has.
    """

    form: Form
    lams_shape: tuple[int, ...]
    stand_in: Callable[..., Solution] | None
    structure: chex.PyTreeDef
    has_x64: bool
    batch: tuple[int, ...]
    varies_along: tuple[int, ...]

    def __repr__(self) -> str:
        return f"{self.form.loss}{[*self.batch, *self.lams_shape]}"

    def output_types(self) -> list[jax.ShapeDtypeStruct]:
        types = self.form.output_types((*self.batch, *self.lams_shape))
        return [jax.ShapeDtypeStruct(*pair) for pair in types]


def iterate(
    job: Job,
    lams: chex.Numeric,
    history_length: int | None,
    stand_in: Callable[..., Solution] | None,
    *arguments: PyTree,
) -> Solution:
    """Solves the job for one `lam`, or for a vector of them in turn. It has no derivative.

    Where the native engine cannot run, the result is `stand_in(*arguments)`.
    """
    job, lams, arguments = lax.stop_gradient((job, lams, arguments))
    objective = as_linear(job.objective)
    form, inputs = describe(
        jnp,
        *(objective.data, objective.formula, objective.coef_penalty, job.stop, history_length),
        start=job.x0,
        tol=job.stop.tol,
        max_steps=job.max_steps,
        lams=lams,
        is_valid=job.valid,
    )
    leaves, structure = jax.tree.flatten(arguments)
    operands = *inputs, *leaves
    solves = _Solves(
        form, jnp.shape(lams), stand_in, structure, has_x64(), (), (0,) * len(operands)
    )
    results = _solve.bind(*operands, solves=solves)
    return Outputs._make([*results, jnp.zeros(0, form.dtype)]).solution(history_length is not None)


def _natively(solves: _Solves, *operands: Array) -> Arrays:
    settings = solves.form.settings(solves.batch, solves.varies_along[:_NUM_INPUTS])
    call = jax.ffi.ffi_call("jaxprox_solve", solves.output_types())
    results = call(*operands[:_NUM_INPUTS], loss=solves.form.loss, settings=np.int64(settings))  # type: ignore[arg-type]
    return list(results[:-1])


@at_full_precision
def _in_jax(solves: _Solves, *operands: Array) -> Arrays:
    def run(*leaves: Array) -> Arrays:
        assert solves.stand_in is not None
        result = solves.stand_in(*jax.tree.unflatten(solves.structure, leaves))
        blank = jnp.zeros((*solves.lams_shape, 0, 3), result.value.dtype)
        history = blank if result.history is None else jnp.stack(result.history, axis=-1)
        return [result.x, result.value, result.status, result.num_steps, result.residual, history]

    for axis, size in reversed(list(enumerate(solves.batch))):
        axes = [0 if bits >> axis & 1 else None for bits in solves.varies_along[_NUM_INPUTS:]]
        run = jax.vmap(run, tuple(axes), axis_size=size)
    return run(*operands[_NUM_INPUTS:])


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
    return None if library.register_handlers() else "jaxlib does not accept its handlers"


def _lower(
    is_cpu: bool, context: mlir.LoweringRuleContext, *operands: mlir.ir.Value, solves: _Solves
) -> PyTree:
    obstacle = (
        _obstacle_on_cpu(context.module_context) if is_cpu else "the program is not for a CPU"
    )
    if obstacle is not None and solves.stand_in is None:
        raise refuse(obstacle)
    run = functools.partial(_natively if obstacle is None else _in_jax, solves)
    with jax.enable_x64(solves.has_x64):
        return mlir.lower_fun(run, multiple_results=True)(context, *operands)


def _types(*operands: jax.core.ShapedArray, solves: _Solves) -> list[jax.core.ShapedArray]:
    return [jax.core.ShapedArray(kind.shape, kind.dtype) for kind in solves.output_types()[:-1]]


def _batch(
    operands: Arrays, axes: Sequence[int | None], *, solves: _Solves
) -> tuple[Arrays, list[int]]:
    pairs = list(zip(operands, axes, strict=True))
    size = next(array.shape[axis] for array, axis in pairs if axis is not None)
    operands = [array if axis is None else jnp.moveaxis(array, axis, 0) for array, axis in pairs]
    bits = (
        old << 1 | (axis is not None) for old, axis in zip(solves.varies_along, axes, strict=True)
    )
    solves = dataclasses.replace(solves, batch=(size, *solves.batch), varies_along=tuple(bits))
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
