"""A solve that failed has the derivative NaN, and yet spoils no other's.

Zero times NaN is NaN. So left alone, a failed member that is masked or sliced away would still
reach the gradient in all that the batch shares. To mask each member's part of that gradient would
take a copy of the shared data for each. Instead the failed member is differentiated as a copy of
a sound one, and its NaN takes a route of its own, on which zero stays zero.
"""

import functools
from collections.abc import Callable, Sequence
from typing import TypeVar

import jax
import jax.numpy as jnp
from jax import Array
from jax.extend.core import Primitive
from jax.interpreters import ad, batching, mlir

from jaxprox._src.derivatives.tangents import partial_tangent
from jaxprox._src.support import varying
from jaxprox._src.support.branching import in_any_member
from jaxprox._src.support.linear_map import is_change
from jaxprox._src.support.precision import in_working_precision
from jaxprox._src.support.sealed import sealed
from jaxprox._src.support.types import PyTree

Result = TypeVar("Result")


def isolating_failure(function: Callable[..., tuple[Result, Array]], *args: PyTree) -> Result:
    """Calls a function that returns a result and whether it is sound."""
    call = jax.custom_jvp(function)

    @functools.partial(call.defjvp, symbolic_zeros=True)
    @in_working_precision
    def _(primals: tuple[PyTree, ...], tangents: tuple[PyTree, ...]) -> PyTree:
        result, is_sound = sealed(call)(*primals)

        def as_if_sound(*args: PyTree) -> PyTree:
            return function(*jax.tree.map(functools.partial(_sound_copy, is_sound), args))

        changes = filter(is_change, jax.tree.leaves(tangents))
        spoilt = sum(
            varying.hidden(_nan_unless_zero.bind(change).sum().real.astype(jnp.float32))
            for change in changes
        )

        def choose(change: Array) -> Array:
            if not is_change(change):
                return change
            failed = jnp.full_like(change, jnp.where(is_sound, 0, spoilt).astype(change.dtype))
            return jnp.where(is_sound, change, 0) + _nan_unless_zero.bind(failed)

        changed = partial_tangent(as_if_sound, primals, tangents)
        return (result, is_sound), jax.tree.map(choose, changed)

    return sealed(call)(*args)[0]


def _spoil(x: Array) -> Array:
    return jnp.where(x == 0, x, jnp.nan)


# It multiplies by a NaN that leaves zero alone, so it is linear and its own transpose.
_nan_unless_zero = Primitive("jaxprox_nan_unless_zero")
_nan_unless_zero.def_impl(_spoil)
_nan_unless_zero.def_abstract_eval(lambda x: x)
mlir.register_lowering(_nan_unless_zero, mlir.lower_fun(_spoil, multiple_results=False))
ad.deflinear2(_nan_unless_zero, lambda cotangent, _: [_nan_unless_zero.bind(cotangent)])
batching.defvectorized(_nan_unless_zero)


def _sound_copy(is_sound: Array, leaf: Array) -> Array:
    """Under `vmap`, a failed member gets the first sound member's `leaf`."""
    is_key = jax.dtypes.issubdtype(jax.typeof(leaf).dtype, jax.dtypes.prng_key)
    return leaf if is_key else _borrow.bind(is_sound, leaf)


def _borrow_in_batch(
    operands: Sequence[Array], axes: Sequence[int | None]
) -> tuple[Array, int | None]:
    (is_sound, leaf), axis = operands, axes[1]
    if axes[0] is not None and axis is not None and is_sound.size:
        others = [other for other in range(leaf.ndim) if other != axis]
        is_first = jnp.arange(is_sound.size, dtype=jnp.int32) == jnp.argmax(is_sound).astype("i")
        lent = jnp.where(jnp.expand_dims(is_first, others), leaf, jnp.zeros_like(leaf))
        lent = lent.sum(axis, keepdims=True).astype(leaf.dtype)
        leaf = jnp.where(jnp.expand_dims(is_sound, others), leaf, lent)
    return _borrow.bind(is_sound.any(), leaf), axis


_borrow = Primitive("jaxprox_borrow")
_borrow.def_impl(lambda _, leaf: leaf)
_borrow.def_abstract_eval(lambda _, leaf: leaf)
mlir.register_lowering(_borrow, lambda _, is_sound, leaf: [leaf])
# With no member to borrow from, no derivative passes.
ad.defjvp(_borrow, None, lambda change, is_sound, _: jnp.where(in_any_member(is_sound), change, 0))
batching.primitive_batchers[_borrow] = _borrow_in_batch
