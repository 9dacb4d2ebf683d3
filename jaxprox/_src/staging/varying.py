"""Solves inside `shard_map`, whose types say along which axes of the mesh each value varies.

There a loop may not start from a constant and go on with a varying value, and a gradient at a
constant point is summed over devices. So a solve hides the variation from the types on its way in,
runs on each device as it would on a single one, and declares the variation again on its way out.
Only a user's code, which may hold a `psum`, is shown the true types.
"""

import functools
import math
from collections.abc import Callable, Hashable
from typing import TypeVar

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.extend.core import ClosedJaxpr, Primitive
from jax.interpreters import ad, batching, mlir

from jaxprox._src.staging.program import Program, is_staged, programs_in
from jaxprox._src.support.trees import Tree
from jaxprox._src.support.types import PyTree

Result = TypeVar("Result")
Axes = frozenset[Hashable]

_NONE: Axes = frozenset()

_is_hidden = jax.make_user_context(False)

# `factors[0] * x`, in a type that varies along `shown` and not along `hidden`. Unlike `pcast`, its
# transpose sums nothing: it swaps the two sets, and the two factors.
_retype = Primitive("jaxprox_retype")


@_retype.def_abstract_eval
def _retyped(x: jax.core.ShapedArray, *, shown: Axes, hidden: Axes, **_: object) -> object:
    kind = x.manual_axis_type
    return x.update(
        sharding=x.sharding.update(mesh=jax.sharding.get_abstract_mesh()),
        manual_axis_type=kind.update(varying=kind.varying - hidden | shown),
    )


def _lower(context: mlir.LoweringRuleContext, x: mlir.ir.Value, **params: PyTree) -> PyTree:
    factor = params["factors"][0]
    return [x] if factor == 1 else mlir.lower_fun(lambda x: factor * x, False)(context, x)


def _transpose(
    x: Array, _: object, *, shown: Axes, hidden: Axes, factors: tuple[float, float]
) -> list[Array]:
    return [_retype.bind(x, shown=hidden, hidden=shown, factors=factors[::-1])]


mlir.register_lowering(_retype, _lower)
ad.deflinear2(_retype, _transpose)
batching.defvectorized(_retype)


def _axes(value: object) -> Axes:
    return jax.typeof(value).manual_axis_type.varying


def varies(tree: PyTree) -> bool:
    """Whether the type of any array says that it differs between devices."""
    return any(_axes(leaf) for leaf in jax.tree.leaves(tree) if isinstance(leaf, jax.core.Tracer))


def _change(x: Array, shown: Axes = _NONE, hidden: Axes = _NONE) -> Array:
    shown, hidden = shown - _axes(x), hidden & _axes(x)
    if not (shown or hidden):
        return x
    return _retype.bind(x, shown=shown, hidden=hidden, factors=(1, 1))


def _missing(x: Array, axes: Axes) -> Axes:
    """Those axes along which the derivatives in `x` would have to be summed."""
    has_derivative = isinstance(x, jax.core.Tracer) and jnp.issubdtype(x.dtype, jnp.inexact)
    return axes - _axes(x) if has_derivative else _NONE


def _copy_for_each_device(x: Array, axes: Axes) -> Array:
    """The same value in the same type, but the devices' derivatives in it are summed."""
    missing = _missing(x, axes)
    return _change(lax.pcast(x, tuple(missing), to="varying"), hidden=missing) if missing else x


def _shared_again(x: Array, axes: Axes) -> Array:
    """Undoes `_copy_for_each_device` for code that sums the derivatives by itself."""
    count = math.prod(map(lax.axis_size, _missing(x, axes)))
    if count == 1:
        return x
    return _retype.bind(x, shown=_NONE, hidden=_NONE, factors=(1, 1 / count))


def with_true_types(function: Callable[..., Result]) -> Callable[..., Result]:
    """Fits a user's code into a solve, though it may close over values that vary.

    Its arguments are shown to vary along the axes that its result does, and that is hidden.
    """
    is_manual = jax.sharding.get_abstract_mesh().manual_axes
    return functools.partial(_with_true_types, function) if is_manual else function


def _with_true_types(function: Callable[..., Result], *args: PyTree) -> Result:
    def trace(axes: Axes) -> tuple[ClosedJaxpr, PyTree]:
        shown = jax.tree.map(lambda leaf: _change(leaf, shown=axes), args)
        return jax.make_jaxpr(lambda: function(*shown), return_shape=True)()

    program, output = trace(_NONE)
    if axes := _NONE.union(*(out.manual_axis_type.varying for out in program.out_avals)):
        program, output = trace(axes)
    results = jax.core.eval_jaxpr(program.jaxpr, [_shared_again(c, axes) for c in program.consts])
    results = [_change(_change(result, shown=axes), hidden=axes) for result in results]
    return jax.tree.unflatten(jax.tree.structure(output), results)


def _hidden_by(program: Program) -> Axes:
    """The axes along which the result of a user's code varies."""
    retypes = (step for step in program.jaxpr.eqns if step.primitive is _retype)
    return _NONE.union(*(step.params["hidden"] for step in retypes))


def hidden(x: Array) -> Array:
    """The same value, in a type that does not vary."""
    return _change(x, hidden=_axes(x))


def _with_hidden_constants(operator: Callable[[Tree], Tree], like: Tree) -> Callable[[Tree], Tree]:
    program, structure = jax.make_jaxpr(operator)(like), jax.tree.structure(like)
    true, constants = list(map(_axes, program.consts)), list(map(hidden, program.consts))

    def apply(x: Tree) -> Tree:
        shown = list(map(_change, constants, true))
        return jax.tree.unflatten(
            structure, jax.core.eval_jaxpr(program.jaxpr, shown, *jax.tree.leaves(x))
        )

    return apply


def custom_linear_solve(
    matvec: Callable[[Tree], Tree],
    b: Tree,
    solve: Callable[[Tree], Tree],
    transpose_solve: Callable[[Tree], Tree],
) -> Tree:
    """JAX's own would let the answer vary like any of a user's data that these close over."""
    if jax.sharding.get_abstract_mesh().manual_axes:
        solve, transpose_solve = (_with_hidden_constants(f, b) for f in (solve, transpose_solve))
        # Without the checkpoint, transposing would take the constants out in their true types.
        matvec = jax.checkpoint(_with_hidden_constants(matvec, b))
    return lax.custom_linear_solve(
        matvec, b, lambda _, r: solve(r), lambda _, c: transpose_solve(c)
    )


def on_each_device(function: Callable[..., Result]) -> Callable[..., Result]:
    """The same function, which need not mind how its arguments vary."""
    is_manual = jax.sharding.get_abstract_mesh().manual_axes and not _is_hidden.value
    return functools.partial(_with_hidden_types, function) if is_manual else function


def _with_hidden_types(function: Callable[..., Result], *args: PyTree) -> Result:
    programs = programs_in(args)
    ours = [part for part in jax.tree.leaves(args, is_staged) if not is_staged(part)]
    apart = _NONE.union(*map(_axes, ours), *map(_hidden_by, programs))
    if awaited := apart & _NONE.union(*(program.named_axes() for program in programs)):
        raise ValueError(
            f"the objective communicates along the mesh axes {sorted(map(str, awaited))}, "
            "so its value, x0, the penalty and the options must be the same on all devices along "
            "them; otherwise one device would wait for another that has finished"
        )
    args = jax.tree.map(lambda leaf: _copy_for_each_device(leaf, apart), args)
    args = jax.tree.map(lambda p: p if is_staged(p) else hidden(p), args, is_leaf=is_staged)
    with _is_hidden(True):
        return jax.tree.map(lambda leaf: _change(leaf, shown=apart), function(*args))
