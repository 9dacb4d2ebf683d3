"""Conditional and repeated work.

Under `vmap`, `lax.cond` runs both branches, and copies what they close over for each member. A loop
of at most one trip is no cure, since XLA hoists out of it all that does not depend on its carry.
"""

import functools
from collections.abc import Callable, Sequence
from typing import TypeVar

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.extend.core import Primitive
from jax.interpreters import batching, mlir

from jaxprox._src.support import platform, tuning
from jaxprox._src.support.trees import select

Carry = TypeVar("Carry")
Item = TypeVar("Item")
Result = TypeVar("Result")


def run_if(condition: Array, update: Callable[[Carry], Carry], carry: Carry) -> Carry:
    """Applies `update` where `condition` holds. It runs if that is so for any member of a batch."""
    for_any, for_this = _poll.bind(condition)
    return lax.cond(for_any, lambda old: select(for_this, update(old), old), lambda old: old, carry)


def run_cheaply_if(condition: Array, update: Callable[[Carry], Carry], carry: Carry) -> Carry:
    """`run_if`, for an update that costs an accelerator less than asking the host would."""
    if platform.is_cpu():
        return run_if(condition, update, carry)
    return select(condition, update(carry), carry)


def run_in_turn_if(
    condition: Array, update: Callable[[Item, Carry], Carry], operands: Item, carry: Carry
) -> Carry:
    """`run_if`, for a dear update that closes over nothing. A CPU spends it only where it holds."""

    def alone(condition: Array, operands: Item, carry: Carry) -> Carry:
        return run_if(condition, functools.partial(update, operands), carry)

    apply = jax.custom_batching.sequential_vmap(alone) if platform.is_cpu() else alone
    return apply(condition, operands, carry)


def run_at_least(level: Array, updates: Sequence[Callable[[Carry], Carry]], carry: Carry) -> Carry:
    """Applies `updates[level]`, where any later one would serve too. A batch takes its highest."""
    return lax.switch(_poll.bind(level)[0], updates, carry)


def repeat(
    advance: Callable[[Carry], tuple[Carry, Array]], carry: Carry, most_trips: int | Array
) -> Carry:
    """Applies `advance`, which also says whether to go on, at most this many times."""

    def trip(loop: tuple[Carry, Array, Array]) -> tuple[Carry, Array, Array]:
        return *advance(loop[0]), loop[2] + 1

    # XLA takes a lone value in a loop's test for a counter, and copies the body to study it.
    start = carry, jnp.array(True), jnp.int32(0)
    return lax.while_loop(lambda loop: loop[1] & (loop[2] < most_trips), trip, start)[0]


def in_rounds(
    is_open: Callable[[Carry], Array], advance: Callable[[Carry], Carry], carry: Carry
) -> Carry:
    """`lax.while_loop` for short trips, of which an accelerator takes several for each test."""
    length = tuning.current().inner_round
    if length == 1:
        return lax.while_loop(is_open, advance, carry)

    def trip(old: Carry, _: None) -> tuple[Carry, None]:
        return select(is_open(old), advance(old), old), None

    return lax.while_loop(
        lambda old: in_any_member(is_open(old)),
        lambda old: lax.scan(trip, old, length=length)[0],
        carry,
    )


def map_few(function: Callable[[Item], Result], items: Item) -> Result:
    """`lax.map` over a few items, which an accelerator writes out so that their kernels fuse."""
    unroll = tuning.current().unrolls
    return lax.scan(lambda _, item: (None, function(item)), None, items, unroll=unroll)[1]


def in_any_member(condition: Array) -> Array:
    """Whether `condition` holds for any member of a batch. All get the one answer."""
    return _poll.bind(condition)[0]


def _alone(value: Array) -> list[Array]:
    """The highest value in the batch, and this member's own.

    The second is read only where the first is true. So for a lone member it is a constant, and the
    compiler drops what selects by it.
    """
    return [value, jnp.ones_like(value)]


def _batch(operands: Sequence[Array], _: object) -> tuple[list[Array], list[int | None]]:
    (values,) = operands
    highest = values.any() if values.dtype == bool else values.max(initial=0)
    return [_poll.bind(highest)[0], values], [None, 0]


_poll = Primitive("jaxprox_poll")
_poll.multiple_results = True
_poll.def_impl(_alone)
_poll.def_abstract_eval(lambda value: [value, value])
mlir.register_lowering(_poll, mlir.lower_fun(_alone, multiple_results=True))
batching.primitive_batchers[_poll] = _batch
