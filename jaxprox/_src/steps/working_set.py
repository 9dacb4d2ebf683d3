"""Newton steps on the few columns that matter, with every other coefficient held at zero."""

import functools
import math

import jax.numpy as jnp
from jax import Array

from jaxprox._src.matrices.base import Columns
from jaxprox._src.matrices.selection import with_best_columns
from jaxprox._src.problem.linear_objective import LinearObjective, as_linear
from jaxprox._src.steps.newton_step import newton_step
from jaxprox._src.steps.state import State, state_at
from jaxprox._src.support import tuning
from jaxprox._src.support.branching import repeat
from jaxprox._src.support.numerics import epsilon
from jaxprox._src.support.reductions import sums

# The factors by which the prox-gradient move must shrink: in one Newton subproblem, and over all
# the Newton steps on a working set that has room or is crowded.
_SUBPROBLEM_FORCING, _SET_FORCING, _CROWDED_FORCING = 0.1, 0.2, 5e-4
_MOST_NEWTON_STEPS = 5
_ROOM = 1.25  # A set needs this many places for each column in use.
_LEAST_NEW_COLUMNS, _LEAST_WANTED = 4, 64


def working_set_step(objective: LinearObjective, state: State[None]) -> State[None]:
    """Chooses a working set and improves `x` on it. The state's gradient is left to the caller.

    The penalty must be `Sparsifying`.
    """
    scores, lockstep = _scores(objective, state), objective.lockstep
    if lockstep.shares_matrix:
        # Each lane's worst violator ties for the first new place, so that none is starved.
        scores = jnp.where(scores > 0, scores / _worst(scores), scores)
        scores = lockstep.max(jnp.fmax(scores, -jnp.inf))  # One lane's NaN must not reach others.
    has_ties = lockstep.shares_matrix or not objective.coef_penalty.separable
    needed, wanted = _set_sizes(scores, has_ties)
    update = functools.partial(_improve_columns, objective, _squared_move(objective, state))
    return with_best_columns(capacities_for(objective), scores, needed, wanted, update, state)


def capacities_for(objective: LinearObjective) -> list[int]:
    """The sizes of set to compile. A union of several members' columns outgrows a small one."""
    matrix, suited = objective.data.matrix, tuning.current()
    sizes = matrix.capacities()
    if not objective.lockstep.shares_matrix:
        return sizes
    sizes = [size for size in sizes if size > suited.capacities[0]] or sizes
    if math.prod(matrix.shape) >= suited.least_gathered:
        return sizes
    # Products cost little more than their launches, so a set can gain only by its factors.
    return [size for size in sizes if size <= suited.factored_columns and not matrix.suits_gram()]


def _step_sizes(objective: LinearObjective) -> Array:
    squares = objective.penalty.max_over_blocks(objective.mean_squares())
    return 1 / jnp.where(squares > 0, squares, 1)


def prox_move(objective: LinearObjective, state: State[object]) -> Array:
    """The prox-gradient move, in units that make all columns equally long."""
    x, step_sizes = state.point.x, _step_sizes(objective)
    move = objective.penalty.prox(x - step_sizes * state.gradient, step_sizes) - x
    return move / jnp.sqrt(step_sizes)


def _squared_move(objective: LinearObjective, state: State[object]) -> Array:
    return sums(prox_move(objective, state) ** 2)[0]


def _scores(objective: LinearObjective, state: State[None]) -> Array:
    """For each column: infinite if in use, positive if it violates optimality, else negative."""
    of_coef = objective.sparsifying_penalty.violations_at_zero(objective.coef(state.gradient))
    violations = objective.flat(of_coef, at_intercept=0)
    # Dividing by the loss's scale keeps the scores within the range of float32.
    scale = state.point.magnitude / objective.prediction_scale(state.point)
    violations *= jnp.sqrt(_step_sizes(objective)) / jnp.where(scale > 0, scale, 1)
    scores = objective.penalty.max_over_blocks(jnp.where(state.point.x != 0, jnp.inf, violations))
    return objective.model_shape.max_by_column(scores)


def _worst(scores: Array) -> Array:
    """The highest score of a column that is not in use, if it is positive."""
    return jnp.max(jnp.where(scores < jnp.inf, scores, 0), initial=jnp.finfo(scores.dtype).tiny)


def _set_sizes(scores: Array, has_ties: bool) -> tuple[Array, Array]:
    """The fewest columns that allow progress, and the number worth having.

    The first picks the capacity. The second limits a sparse gather; a dense one fills every place.
    """
    count = functools.partial(jnp.sum, dtype=jnp.int32)
    used = count(scores == jnp.inf)
    new = jnp.maximum(
        ((_ROOM - 1) * used.astype(scores.dtype)).astype(jnp.int32), _LEAST_NEW_COLUMNS
    )
    if has_ties:  # The worst group must fit whole, and so must the worst of every lane.
        new = jnp.maximum(new, count(scores == _worst(scores)))
    violating = count(scores > 0)
    needed = jnp.minimum(used + new, violating)
    wanted = jnp.minimum(jnp.maximum(used + used // 2, _LEAST_WANTED), violating + new)
    return needed, jnp.maximum(needed, wanted)


def _improve_columns(
    objective: LinearObjective,
    first_squared_move: Array,
    columns: Columns | None,
    state: State[None],
) -> State[None]:
    """Newton steps on some columns, until their prox-gradient move is far below that of all."""
    if columns is None:
        return newton_step(objective, state)
    restriction, coef = objective.restricted_to(columns), objective.coef(state.point.x)
    penalty = objective.sparsifying_penalty.restricted_to_columns(columns.indices, coef)
    # The restriction still holds the penalty on all the columns.
    restricted = as_linear(restriction.objective).with_coef_penalty(penalty)
    lockstep = objective.lockstep

    def advance(old: State[None]) -> tuple[State[None], Array]:
        new = newton_step(restricted, old, _SUBPROBLEM_FORCING)
        # A rough solve leaves spurious nonzeros, which would call for a larger set in vain.
        in_use = (new.point.x != 0).astype(jnp.float32)
        in_use = lockstep.max(in_use) if lockstep.shares_matrix else in_use
        crowded = sums(in_use)[0] > int(in_use.size / _ROOM)
        squared_goal = first_squared_move * jnp.where(crowded, _CROWDED_FORCING, _SET_FORCING) ** 2
        falling = old.value - new.value > epsilon(new.value) * new.point.magnitude
        unfinished = _squared_move(restricted, new) > squared_goal
        return new, lockstep.many(falling & unfinished)

    point = state.point._replace(x=restriction.take(state.point.x))
    # A sparse matrix blanks its spare columns, and so changes their gradient.
    is_dense = objective.data.matrix.is_dense
    gradient = restriction.take(state.gradient) if is_dense else restricted.gradient_at(point)
    last = repeat(advance, state_at(point, gradient, restricted.layout), _MOST_NEWTON_STEPS)
    point = last.point._replace(x=restriction.put(last.point.x))
    return state._replace(
        point=point, proposal=restriction.put(last.proposal), step_size=last.step_size
    )
