"""Newton steps on the few columns that matter, with every other coefficient held at zero."""

import functools

import jax.numpy as jnp
from jax import Array, lax

from jaxprox._src.matrices.base import Columns
from jaxprox._src.matrices.selection import with_best_columns
from jaxprox._src.problem.linear_objective import LinearObjective, as_linear
from jaxprox._src.steps.newton_step import newton_step
from jaxprox._src.steps.state import State, state_at
from jaxprox._src.support.numerics import dot, epsilon

# The factors by which violations must fall: in one Newton subproblem, and over all the Newton
# steps on a working set that has room or is crowded.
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
    update = functools.partial(_improve_columns, objective, _violation(objective, state))
    return with_best_columns(objective.data.matrix, scores, needed, wanted, update, state)


def _steps(objective: LinearObjective) -> Array:
    squares = objective.penalty.max_over_blocks(objective.mean_squares())
    return 1 / jnp.where(squares > 0, squares, 1)


def _violation(objective: LinearObjective, state: State[None]) -> Array:
    """The squared prox-gradient move, in units that make all columns equally long."""
    x, steps = state.point.x, _steps(objective)
    move = objective.penalty.prox(x - steps * state.gradient, steps) - x
    return dot(move, move / steps)


def _scores(objective: LinearObjective, state: State[None]) -> Array:
    """For each column: infinite if in use, positive if it violates optimality, else negative."""
    of_coef = objective.sparsifying_penalty.violations(objective.coef(state.gradient))
    violations = objective.flat(of_coef, at_intercept=0)
    # Dividing by the loss's scale keeps the scores within the range of float32.
    scale = state.point.magnitude / objective.prediction_scale(state.point)
    violations *= jnp.sqrt(_steps(objective)) / jnp.where(scale > 0, scale, 1)
    scores = objective.penalty.max_over_blocks(jnp.where(state.point.x != 0, jnp.inf, violations))
    return objective.model_shape.max_by_column(scores)


def _set_sizes(scores: Array, separable: bool) -> tuple[Array, Array]:
    """The fewest columns that allow progress, and the number worth having."""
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
    objective: LinearObjective, violation: Array, columns: Columns | None, state: State[None]
) -> State[None]:
    """Newton steps on some columns, until they violate far less than all did."""
    if columns is None:
        return newton_step(objective, state)
    part, coef = objective.restricted_to(columns), objective.coef(state.point.x)
    penalty = objective.sparsifying_penalty.restricted_to(columns.indices, coef)
    small = as_linear(part.objective).with_coef_penalty(penalty)

    def advance(loop: tuple[Array, Array, State[None]]) -> tuple[Array, Array, State[None]]:
        _, number, old = loop
        new = newton_step(small, old, _SUBPROBLEM_FORCING)
        # A rough solve leaves spurious nonzeros, which would call for a larger set in vain.
        crowded = jnp.count_nonzero(new.point.x) > int(new.point.x.size / _ROOM)
        goal = violation * jnp.where(crowded, _CROWDED_FORCING, _SET_FORCING) ** 2
        falling = old.value - new.value > epsilon(goal) * new.point.magnitude
        going = falling & (_violation(small, new) > goal) & (number < _MOST_NEWTON_STEPS)
        return going, number + 1, new

    point = state.point._replace(x=part.take(state.point.x))
    # A sparse matrix blanks its spare columns, and so changes their gradient.
    is_dense = objective.data.matrix.is_dense
    gradient = part.take(state.gradient) if is_dense else small.gradient_at(point)
    first = state_at(point, gradient, small.layout)
    last = lax.while_loop(lambda loop: loop[0], advance, (jnp.array(True), jnp.int32(1), first))[2]
    point = last.point._replace(x=part.put(last.point.x))
    return state._replace(point=point, proposal=part.put(last.proposal), step_size=last.step_size)
