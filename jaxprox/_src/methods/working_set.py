"""Problems on a few columns of the data, with every other coefficient held at zero.

Shapes must be known when compiling, so working sets come in a few capacities. The last is the
whole matrix, which keeps the answer right however large the support is.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxprox._src.matrices.base import Columns
from jaxprox._src.numerics import Carry, run_if
from jaxprox._src.objective import Objective
from jaxprox._src.trees import Layout


class Part(NamedTuple):
    """An objective on some `coordinates` out of `size`. None stands for all of them."""

    objective: Objective
    coordinates: Array | None
    size: int

    def take(self, whole: Array) -> Array:
        return whole if self.coordinates is None else whole[self.coordinates]

    def put(self, part: Array) -> Array:
        if self.coordinates is None:
            return part
        return jnp.zeros(self.size, part.dtype).at[self.coordinates].set(part)


def restrict_loss(objective: Objective, columns: Columns | None) -> Part:
    """Keeps only `columns` of the data."""
    if columns is None:
        return Part(objective, None, 0)
    loss = objective.loss._take(columns)
    layout = Layout(jax.eval_shape(loss._zeros))
    coordinates = objective.loss._coordinates(columns.indices)
    return Part(objective._replace(loss=loss, layout=layout), coordinates, objective.layout.size)


def restrict(objective: Objective, columns: Columns | None) -> Part:
    """`restrict_loss`, and the penalty with it."""
    part = restrict_loss(objective, columns)
    if columns is None:
        return part
    penalty = objective.coef_penalty._take(columns.indices, objective.loss._zero_coef())
    return part._replace(objective=part.objective.with_coef_penalty(penalty))


def with_best_columns(
    objective: Objective,
    scores: Array,
    needed: Array,
    wanted: Array,
    update: Callable[[Any, Carry], Carry],
    carry: Carry,
) -> Carry:
    """Returns `update(columns, carry)` for the least capacity that holds `needed` columns.

    The columns have the highest scores, and the best `wanted` of them are live. None stands for
    the whole matrix.
    """
    smaller = -1
    for capacity in objective.loss._matrix.capacities():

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
