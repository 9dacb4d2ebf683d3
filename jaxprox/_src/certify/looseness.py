"""Which coordinates are *loose*: the penalty is too weak to keep them nearby."""

import math

import jax.numpy as jnp
from jax import Array, lax

from jaxprox._src.problem.flat_penalty import FlatPenalty
from jaxprox._src.problem.flat_term import Duals, FlatTerm
from jaxprox._src.problem.linear_objective import LinearObjective
from jaxprox._src.problem.objective import Objective
from jaxprox._src.support.numerics import divide, pseudo_random


def can_go(objective: Objective, x: Array, duals: Duals, far: Array, budget: Array) -> Array:
    """Which coordinates the penalty and all its terms let go so `far`, for less than `budget`."""
    moves = jnp.copysign(far, pseudo_random(far, jnp.int32(0)))
    is_loose = _can_move(objective.penalty, x, moves, budget)
    for term, y in zip(objective.terms, duals, strict=True):
        is_loose &= ~_is_held(term, y, x, moves, budget)
    return is_loose


def reference_outputs(objective: LinearObjective, is_free: Array) -> Array:
    """One output of each wholly free column. Holding it leaves a softmax no flat direction."""
    by_column = is_free.reshape(-1, math.prod(objective.formula.output_shape))
    is_whole = by_column.all(axis=1) & (by_column.shape[1] > 1)
    return jnp.zeros_like(by_column).at[:, 0].set(is_whole).ravel()


def _can_move(h: FlatPenalty, x: Array, moves: Array, budget: Array) -> Array:
    """Which entries `h` lets go so far, one way or the other, for less than `budget`."""
    steps = h.min_over_blocks(moves * divide(moves, budget))

    def try_way(has_moved: Array, sign: Array) -> tuple[Array, None]:
        reached = jnp.abs(h.prox(x + sign * moves, steps) - x)
        return has_moved | (reached > jnp.abs(moves) / 2), None

    return lax.scan(try_way, jnp.zeros_like(moves, bool), jnp.array([1, -1], moves.dtype))[0]


def _is_held(term: FlatTerm, y: Array, x: Array, moves: Array, budget: Array) -> Array:
    """Which coordinates are read by a row of the term that resists these moves."""
    changes = term.times(moves)
    resists = ~_can_move(term.penalty, term.image(x), changes, budget)
    resists |= jnp.abs(y * changes) > budget  # A bound that binds can be left one way.
    return term.adjoint_times(jnp.where(resists, pseudo_random(y, jnp.int32(0)), 0)) != 0
