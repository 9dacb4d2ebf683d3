"""Conditional work that stays conditional under `vmap`.

There `lax.cond` runs both branches, and copies what they close over once for each member. A loop of
at most one trip is no cure, since XLA hoists out of it all that does not depend on its carry.
"""

from collections.abc import Callable, Sequence
from typing import TypeVar

import jax.numpy as jnp
from jax import Array, lax
from jax.extend.core import Primitive
from jax.interpreters import batching, mlir

from jaxprox._src.support.trees import select

Carry = TypeVar("Carry")


def run_if(condition: Array, update: Callable[[Carry], Carry], carry: Carry) -> Carry:
    """Applies `update` where `condition` holds. It runs if that is so for any member of a batch."""
    for_any, for_this = _poll.bind(condition)
    return lax.cond(for_any, lambda old: select(for_this, update(old), old), lambda old: old, carry)


def _alone(condition: Array) -> list[Array]:
    """Inside the branch, a lone member's condition is a constant, and the compiler drops it."""
    return [condition, jnp.ones_like(condition)]


def _batch(operands: Sequence[Array], _: object) -> tuple[list[Array], list[int | None]]:
    (conditions,) = operands
    return [_poll.bind(jnp.any(conditions))[0], conditions], [None, 0]


_poll = Primitive("jaxprox_poll")
_poll.multiple_results = True
_poll.def_impl(_alone)
_poll.def_abstract_eval(lambda condition: [condition, condition])
mlir.register_lowering(_poll, mlir.lower_fun(_alone, multiple_results=True))
batching.primitive_batchers[_poll] = _batch
