"""An iteration on states, inside one step of a method."""

from collections.abc import Callable
from typing import Generic, NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jaxprox._src.steps.state import Memory, State


class InnerLoop(NamedTuple, Generic[Memory]):
    """What an inner iteration carries."""

    going: Array
    num_steps: Array
    state: State[Memory]


def run_inner_loop(
    advance: Callable[[InnerLoop[Memory]], InnerLoop[Memory]], first: State[Memory]
) -> State[Memory]:
    """Advances at least once, and then while the loop is `going`."""
    start = InnerLoop(jnp.array(True), jnp.int32(0), first)
    return lax.while_loop(lambda loop: loop.going, advance, start).state
