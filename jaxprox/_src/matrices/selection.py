"""Choosing the best columns of a matrix inside compiled code.

Shapes must be known when compiling, so a selection comes in one of a few capacities. The last is
the whole matrix, which keeps the answer right however many columns are needed.
"""

import functools
from collections.abc import Callable

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxprox._src.matrices.base import Columns, Matrix
from jaxprox._src.support.branching import Carry, run_at_least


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

    def on_best(capacity: int, carry: Carry) -> Carry:
        # On the CPU, `top_k` is fast only in float32.
        best = lax.top_k(scores.astype(jnp.float32), capacity)[1]
        live = jnp.arange(capacity, dtype=jnp.int32) < wanted
        # In ascending order, the gather reads memory forwards.
        return update(Columns(*lax.sort((best, live), is_stable=False)), carry)

    updates = [functools.partial(on_best, capacity) for capacity in capacities]
    level = sum(((needed > capacity).astype(jnp.int32) for capacity in capacities), jnp.int32(0))
    return run_at_least(level, [*updates, functools.partial(update, None)], carry)


@jax.custom_batching.custom_vmap
def union_if_shared(matrix: Matrix, wanted: Array) -> Array:
    """A mask of columns. Members of a batch that share the matrix all get the union of theirs."""
    return wanted


@union_if_shared.def_vmap
def _union(
    size: int, varies: list[Matrix | bool], matrix: Matrix, wanted: Array
) -> tuple[Array, bool]:
    *own_matrix, own_mask = jax.tree.leaves(varies)
    if any(own_matrix):
        return wanted, own_mask
    return union_if_shared(matrix, jnp.any(wanted, axis=0)), False
