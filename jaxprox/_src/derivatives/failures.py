"""A solve that failed has the derivative NaN, and yet spoils no other's.

Zero times NaN is NaN. So left alone, a failed member that is masked or sliced away would still
reach the gradient in all that the batch shares. To mask each member's part of that gradient would
take a copy of the shared data for each. Instead the failed member is differentiated as a copy of
a sound one, and its NaN takes a route of its own, on which zero stays zero.
"""

import functools
from collections.abc import Callable, Sequence

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.extend.core import Primitive
from jax.interpreters import ad, batching, mlir

from jaxprox._src.derivatives.tangents import changes_in
from jaxprox._src.staging import varying
from jaxprox._src.staging.linear_map import is_change
from jaxprox._src.staging.precision import in_working_precision
from jaxprox._src.staging.sealed import sealed
from jaxprox._src.support.branching import in_any_member
from jaxprox._src.support.trees import Tree
from jaxprox._src.support.types import PyTree


def isolating_failure(
    is_sound: Array, found: Tree, differentiable: Callable[..., Tree], *args: PyTree
) -> Tree:
    """Returns `found`, with the derivatives of `differentiable(*args)` if it `is_sound`."""
    copy = differentiable(*jax.tree.map(functools.partial(_sound_copy, is_sound), args))
    return sealed(_guarded)(is_sound, lax.stop_gradient(found), copy, args)[0]


@jax.custom_jvp
def _guarded(is_sound: Array, found: Tree, copy: Tree, args: PyTree) -> tuple[Tree, Array]:
    """The second result fails with the first, and so takes a failure to higher derivatives."""
    return found, (is_sound | True).astype(jnp.float32)  # A 1 that is batched as the rest is.


@functools.partial(_guarded.defjvp, symbolic_zeros=True)
@in_working_precision
def _guarded_tangent(primals: tuple[PyTree, ...], tangents: tuple[PyTree, ...]) -> PyTree:
    is_sound, (found, one) = primals[0], sealed(_guarded)(*primals)

    def spoil(change: Array, other: Array | int = 1) -> Array:
        return _nan_unless_zero.bind(
            change, jnp.broadcast_to(other, change.shape).astype(change.dtype)
        )

    changes = changes_in(tangents[3])
    total = sum(varying.hidden(spoil(change).sum().real.astype(one.dtype)) for change in changes)
    failure = spoil(jnp.where(is_sound, jnp.zeros_like(one), total), one)

    def choose(change: Array) -> Array:
        if not is_change(change):
            return change
        failed = spoil(jnp.broadcast_to(failure, change.shape).astype(change.dtype))
        return jnp.where(is_sound, change, 0) + failed

    return (found, one), (jax.tree.map(choose, tangents[2]), failure)


def _product(a: Array, b: Array) -> Array:
    return jnp.where((a == 0) | (b == 0), jnp.zeros_like(a), np.array(np.nan, a.dtype))


def _product_in_batch(operands: Sequence[Array], axes: Sequence[int | None]) -> tuple[Array, int]:
    pairs = list(zip(operands, axes, strict=True))
    size = next(array.shape[axis] for array, axis in pairs if axis is not None)
    return _nan_unless_zero.bind(*(batching.bdim_at_front(*pair, size) for pair in pairs)), 0


# The product of two arrays and a NaN, in which a zero wins.
_nan_unless_zero = Primitive("jaxprox_nan_unless_zero")
_nan_unless_zero.def_impl(_product)
_nan_unless_zero.def_abstract_eval(lambda a, b: a)
mlir.register_lowering(_nan_unless_zero, mlir.lower_fun(_product, multiple_results=False))
ad.defbilinear(
    _nan_unless_zero,
    lambda cotangent, _, b: _nan_unless_zero.bind(cotangent, b),
    lambda cotangent, a, _: _nan_unless_zero.bind(cotangent, a),
)
batching.primitive_batchers[_nan_unless_zero] = _product_in_batch


def _sound_copy(is_sound: Array, leaf: Array) -> Array:
    """Under `vmap`, a failed member gets the first sound member's `leaf`."""
    is_key = jax.dtypes.issubdtype(jax.typeof(leaf).dtype, jax.dtypes.prng_key)
    return leaf if is_key else _borrow.bind(is_sound, leaf)


def _borrow_in_batch(
    operands: Sequence[Array], axes: Sequence[int | None]
) -> tuple[Array, int | None]:
    (is_sound, leaf), axis = operands, axes[1]
    if axes[0] is not None and axis is not None and is_sound.size:
        leaf, axis = jnp.moveaxis(leaf, axis, 0), 0
        is_sound = jnp.expand_dims(is_sound, range(1, leaf.ndim))
        is_first = is_sound & (jnp.cumsum(is_sound, 0, jnp.int32) == 1)
        lent = jnp.where(is_first, leaf, jnp.zeros_like(leaf)).sum(0, keepdims=True)
        leaf = jnp.where(is_sound, leaf, lent.astype(leaf.dtype))
    return _borrow.bind(is_sound.any(), leaf), axis


_borrow = Primitive("jaxprox_borrow")
_borrow.def_impl(lambda _, leaf: leaf)
_borrow.def_abstract_eval(lambda _, leaf: leaf)
mlir.register_lowering(_borrow, lambda _, is_sound, leaf: [leaf])
# With no member to borrow from, no derivative passes.
ad.defjvp(_borrow, None, lambda change, is_sound, _: jnp.where(in_any_member(is_sound), change, 0))
batching.primitive_batchers[_borrow] = _borrow_in_batch
