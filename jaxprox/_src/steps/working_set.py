"""Newton steps on the few columns that matter, with every other coefficient held at zero."""

import functools

import jax.numpy as jnp
from jax import Array

from jaxprox._src.matrices.base import Columns
from jaxprox._src.matrices.selection import with_best_columns
from jaxprox._src.problem.linear_objective import LinearObjective, as_linear
from jaxprox._src.steps.newton_step import newton_step
from jaxprox._src.steps.state import State, state_at
from jaxprox._src.steps.subproblem import InnerLoop, run_inner_loop
from jaxprox._src.support.numerics import dot, epsilon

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
    scores = _scores(objective, state)
    needed, wanted = _set_sizes(scores, objective.coef_penalty.separable)
    update = functools.partial(_improve_columns, objective, _squared_move(objective, state))
    return with_best_columns(objective.data.matrix, scores, needed, wanted, update, state)


def _step_sizes(objective: LinearObjective) -> Array:
    squares = objective.penalty.max_over_blocks(objective.mean_squares())
    return 1 / jnp.where(squares > 0, squares, 1)


def prox_move(objective: LinearObjective, state: State[object]) -> Array:
    """The prox-gradient move, in units that make all columns equally long."""
    x, step_sizes = state.point.x, _step_sizes(objective)
    move = objective.penalty.prox(x - step_sizes * state.gradient, step_sizes) - x
    return move / jnp.sqrt(step_sizes)


def _squared_move(objective: LinearObjective, state: State[object]) -> Array:
    move = prox_move(objective, state)
    return dot(move, move)


def _scores(objective: LinearObjective, state: State[None]) -> Array:
    """For each column: infinite if in use, positive if it violates optimality, else negative."""
    of_coef = objective.sparsifying_penalty.violations_at_zero(objective.coef(state.gradient))
    violations = objective.flat(of_coef, at_intercept=0)
    # Dividing by the loss's scale keeps the scores within the range of float32.
    scale = state.point.magnitude / objective.prediction_scale(state.point)
    violations *= jnp.sqrt(_step_sizes(objective)) / jnp.where(scale > 0, scale, 1)
    scores = objective.penalty.max_over_blocks(jnp.where(state.point.x != 0, jnp.inf, violations))
    return objective.model_shape.max_by_column(scores)


def _set_sizes(scores: Array, separable: bool) -> tuple[Array, Array]:
    """The fewest columns that allow progress, and the number worth having.

    The first picks the capacity. The second limits a sparse gather; a dense one fills every place.
    """
    count = functools.partial(jnp.sum, dtype=jnp.int32)
    used = count(scores == jnp.inf)
    new = jnp.maximum(
        ((_ROOM - 1) * used.astype(scores.dtype)).astype(jnp.int32), _LEAST_NEW_COLUMNS
    )
    if not separable:  # The worst group must fit whole.
        worst = jnp.max(jnp.where(scores < jnp.inf, scores, 0))
        new = jnp.maximum(new, count(scores == worst))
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

    def advance(loop: InnerLoop[None]) -> InnerLoop[None]:
        new, count = newton_step(restricted, loop.state, _SUBPROBLEM_FORCING), loop.num_steps + 1
        # A rough solve leaves spurious nonzeros, which would call for a larger set in vain.
        crowded = jnp.count_nonzero(new.point.x) > int(new.point.x.size / _ROOM)
        squared_goal = first_squared_move * jnp.where(crowded, _CROWDED_FORCING, _SET_FORCING) ** 2
        falling = loop.state.value - new.value > epsilon(new.value) * new.point.magnitude
        unfinished = _squared_move(restricted, new) > squared_goal
        return InnerLoop(falling & unfinished & (count < _MOST_NEWTON_STEPS), count, new)

    point = state.point._replace(x=restriction.take(state.point.x))
    # A sparse matrix blanks its spare columns, and so changes their gradient.
    is_dense = objective.data.matrix.is_dense
    gradient = restriction.take(state.gradient) if is_dense else restricted.gradient_at(point)
    last = run_inner_loop(advance, state_at(point, gradient, restricted.layout))
    point = last.point._replace(x=restriction.put(last.point.x))
    return state._replace(
        point=point, proposal=restriction.put(last.proposal), step_size=last.step_size
    )
