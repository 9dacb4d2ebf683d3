"""Solves inside `shard_map`, whose types say along which axes of the mesh each value varies.

There a loop may not start from a constant and go on with a varying value, and a gradient at a
constant point is summed over devices. So a solve hides the variation from the types on its way in,
runs on each device as it would on a single one, and declares the variation again on its way out.
Only a user's code, which may hold a `psum`, is shown the true types.
"""

import math
from collections.abc import Callable, Hashable
from typing import TypeVar

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.extend.core import ClosedJaxpr, Jaxpr, Primitive
from jax.interpreters import ad, batching, mlir

from jaxprox._src.staging.user_code import (
    UserFunction,
    equations,
    is_user_function,
    traced_with_closure,
)
from jaxprox._src.support.trees import Tree
from jaxprox._src.support.types import PyTree

Result = TypeVar("Result")
Axes = frozenset[Hashable]

_NONE: Axes = frozenset()
_COLLECTIVES = ("psum", "pmax", "pmin", "ppermute", "all_gather", "all_to_all", "reduce_scatter")

_is_hidden = jax.make_user_context(False)
# A user's code may call us again, as for the value of a loss. What it hides is its own affair.
_depth = jax.make_user_context(0)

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
    x: Array, _: object, *, shown: Axes, hidden: Axes, factors: tuple[float, float], depth: int
) -> list[Array]:
    return [_retype.bind(x, shown=hidden, hidden=shown, factors=factors[::-1], depth=depth)]


mlir.register_lowering(_retype, _lower)
ad.deflinear2(_retype, _transpose)
batching.defvectorized(_retype)


def _axes(value: object) -> Axes:
    return jax.typeof(value).manual_axis_type.varying


def varies(tree: PyTree) -> bool:
    """Whether the type of any array says that it differs between devices."""
    return any(_axes(leaf) for leaf in jax.tree.leaves(tree) if isinstance(leaf, jax.core.Tracer))


def names_an_axis(code: Callable[[], object]) -> bool:
    """Whether the code communicates along a named axis, or asks for its place on one."""
    names = (step.primitive.name for step in equations(jax.make_jaxpr(code)().jaxpr))
    return any(name.startswith((*_COLLECTIVES, "axis_index")) for name in names)


def _change(x: Array, shown: Axes = _NONE, hidden: Axes = _NONE) -> Array:
    shown, hidden = shown - _axes(x), hidden & _axes(x)
    if not (shown or hidden):
        return x
    return _retype.bind(x, shown=shown, hidden=hidden, factors=(1, 1), depth=_depth.value)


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
    return _retype.bind(x, shown=_NONE, hidden=_NONE, factors=(1, 1 / count), depth=_depth.value)


def _hidden_axes(program: Jaxpr) -> Axes:
    """The axes along which devices have problems of their own."""
    hidden: set[Hashable] = set()
    awaited: set[Hashable] = set()
    for equation in equations(program):
        if equation.primitive is _retype and equation.params["depth"] == _depth.value:
            hidden |= equation.params["hidden"]
        elif equation.primitive.name.startswith(_COLLECTIVES):
            awaited.update(jax.tree.leaves([equation.params.get(k) for k in ("axes", "axis_name")]))
    if hidden & awaited:
        raise ValueError(
            f"the objective communicates along the mesh axes {sorted(map(str, hidden & awaited))}, "
            "so its value, x0, the penalty and the options must be the same on all devices along "
            "them; otherwise one device would wait for another that has finished"
        )
    return frozenset(hidden)


def with_true_types(function: Callable[..., Result], axes: Axes = _NONE) -> Callable[..., Result]:
    """Fits a user's code into a solve, though it may close over values that vary.

    Its arguments are shown to vary along `axes`, and along any others that its result does.
    """

    def call(*args: PyTree) -> Result:
        def trace(axes: Axes) -> tuple[ClosedJaxpr, Callable[[list], Result]]:
            shown = jax.tree.map(lambda leaf: _change(leaf, shown=axes), args)
            with _is_hidden(False):
                return traced_with_closure(lambda: function(*shown))

        program, run = trace(axes)
        every = axes.union(*(out.manual_axis_type.varying for out in program.out_avals))
        if every != axes:
            program, run = trace(every)
        result = run([_shared_again(value, every) for value in program.consts])
        return jax.tree.map(lambda leaf: _change(_change(leaf, shown=every), hidden=every), result)

    return call if axes or _is_hidden.value else function


class _TrulyTyped(UserFunction):
    def __init__(self, function: UserFunction, axes: Axes) -> None:
        self.function = function
        self.axes = axes

    def __call__(self, x: PyTree) -> Array:
        with _is_hidden(True):  # A derivative rule may be traced after the solve has returned.
            return with_true_types(self.function, self.axes)(x)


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


def on_each_device(function: Callable[..., Result], *args: PyTree) -> Result:
    """Returns `function(*args)`, where `function` need not mind how its arguments vary."""
    if _is_hidden.value or not jax.sharding.get_abstract_mesh().manual_axes:
        return function(*args)
    parts, structure = jax.tree.flatten(args, is_leaf=is_user_function)
    ours = _NONE.union(*(_axes(part) for part in parts if not is_user_function(part)))

    def hide(part: PyTree) -> PyTree:
        return _TrulyTyped(part, ours) if is_user_function(part) else _change(part, hidden=ours)

    def with_hidden_types() -> Result:
        with _is_hidden(True):
            return function(*jax.tree.unflatten(structure, map(hide, parts)))

    with _depth(_depth.value + 1):
        program, run = traced_with_closure(with_hidden_types)
        every = _hidden_axes(program.jaxpr)
        result = run([_copy_for_each_device(value, every) for value in program.consts])
        return jax.tree.map(lambda leaf: _change(leaf, shown=every), result)
