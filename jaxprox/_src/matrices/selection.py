"""Choosing the best columns of a matrix inside compiled code.

Shapes must be known when compiling, so a selection comes in one of a few capacities. The last is
the whole matrix, which keeps the answer right however many columns are needed.
"""

from collections.abc import Callable

import jax.numpy as jnp
from jax import Array, lax

from jaxprox._src.matrices.base import Columns
from jaxprox._src.support.branching import Carry, run_if


def with_best_columns(
    capacities: list[int],
    scores: Array,
    needed: Array,
    wanted: Array,
    update: Callable[[Columns | None, Carry], Carry],
    carry: Carry,
) -> Carry:
    """Returns `update(columns, carry)` for the least capacity that holds `needed` columns.

    The columns have the highest scores, and the best `wanted` of them are live. None stands for
    the whole matrix.
    """
    smaller = -1
    for capacity in capacities:

        def on_best(carry: Carry, capacity: int = capacity) -> Carry:
            # On the CPU, `top_k` is fast only in float32.
            best = lax.top_k(scores.astype(jnp.float32), capacity)[1]
            live = jnp.arange(capacity, dtype=jnp.int32) < wanted
            # In ascending order, the gather reads memory forwards.
            return update(Columns(*lax.sort((best, live), is_stable=False)), carry)

        carry = run_if((smaller < needed) & (needed <= capacity), on_best, carry)
        smaller = capacity
    if smaller < 0:
        return update(None, carry)
    return run_if(smaller < needed, lambda carry: update(None, carry), carry)
