"""Proximal Newton steps on a working set, with memoryless SR1 inside."""

import functools

import jax.numpy as jnp
from jax import Array, lax

from jaxprox._src.losses.base import Loss
from jaxprox._src.matrices.base import Columns
from jaxprox._src.matrices.dense import Dense
from jaxprox._src.methods import working_set
from jaxprox._src.methods.base import Method, State
from jaxprox._src.methods.newton_step import newton_step
from jaxprox._src.numerics import dot, epsilon
from jaxprox._src.objective import Objective
from jaxprox._src.penalties.sparsifying import is_sparsifying
from jaxprox._src.problem import Problem

# The factors by which violations must fall: in a subproblem on all columns, in one on a working
# set, and over all the Newton steps on a working set that has room or is crowded.
_WHOLE_FORCING, _PART_FORCING, _SET_FORCING, _CROWDED_FORCING = 1e-4, 0.1, 0.2, 5e-4
_MOST_NEWTON_STEPS = 5
_ROOM = 1.25  # A set needs this many places for each column in use.
_LEAST_NEW_COLUMNS, _LEAST_WANTED = 4, 64
_EASING, _MOST_EASING = 0.07, 1e4


class NewtonSR1(Method):
    """The fastest method for a built-in loss with an L1, elastic net or group penalty.

    A step reads all of `A` once, for the gradient. It then gathers the columns that are in use
    or most violate optimality, and takes a few proximal Newton steps on them. `AdaptiveSR1`
    solves each Newton subproblem. With any other penalty, or few columns, a step is one Newton
    step on all the columns.
    """

    _patience, _most_patience = 5, 10
    _unrolls = False

    def _check(self, problem: Problem) -> None:
        if not isinstance(problem.loss, Loss):
            raise TypeError(
                "method NewtonSR1 needs the columns of a built-in loss; "
                "for a plain function, use AdaptiveSR1 or ProximalLBFGS"
            )

    def _first_memory(self, objective: Objective, state: State) -> Array:
        """The most by which the next step may raise `lam`. A warm start needs no easing."""
        is_warm = jnp.any(objective.coef(state.point.x) != 0)
        return jnp.where(is_warm, 1, jnp.full_like(state.value, _MOST_EASING))

    def _advance(self, objective: Objective, state: State) -> State:
        h = objective.coef_penalty
        if not (is_sparsifying(h) and objective.loss._matrix.capacities()):
            return newton_step(objective, state, _WHOLE_FORCING)
        # Far below `lambda_max`, a larger `lam` keeps the first iterates sparse.
        excess = h._dual_norm(-objective.coef(state.gradient))  # Infinite for a pure ridge.
        easing = jnp.clip(_EASING * jnp.where(excess < jnp.inf, excess, 0), 1, state.memory)
        eased = objective.with_coef_penalty(h._replace(lam=easing * h.lam))
        point = state.point._replace(penalty=easing * state.point.penalty)
        new = _improve_best_columns(eased, state._replace(point=point, memory=None))
        point = new.point._replace(penalty=new.point.penalty / easing)
        memory = jnp.maximum(easing / 2, 1)
        return new._replace(point=point, gradient=objective.gradient_at(point), memory=memory)


def _steps(objective: Objective) -> Array:
    squares = objective.penalty.pool(objective.layout.flatten(objective.loss._mean_squares()))
    return 1 / jnp.where(squares > 0, squares, 1)


def _violation(objective: Objective, state: State) -> Array:
    """The squared prox-gradient move, in units that make all columns equally long."""
    x, steps = state.point.x, _steps(objective)
    move = objective.penalty.prox(x - steps * state.gradient, steps) - x
    return dot(move, move / steps)


def _scores(objective: Objective, state: State) -> Array:
    """For each column: infinite if in use, positive if it violates, and negative if not."""
    margins = objective.coef_penalty._margins(objective.coef(state.gradient))
    margins = objective.layout.flatten(objective.loss._variable(margins, 0 * margins[0]))
    # Dividing by the loss's scale keeps the scores within the range of float32.
    scale = state.point.size / objective.loss._reach(state.point.size)
    margins *= jnp.sqrt(_steps(objective)) / jnp.where(scale > 0, scale, 1)
    scores = objective.penalty.pool(jnp.where(state.point.x != 0, jnp.inf, margins))
    return objective.loss._by_column(scores)


def _sizes(scores: Array, separable: bool) -> tuple[Array, Array]:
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


def _improve_best_columns(objective: Objective, state: State) -> State:
    scores = _scores(objective, state)
    needed, wanted = _sizes(scores, objective.coef_penalty.separable)
    update = functools.partial(_improve_columns, objective, _violation(objective, state))
    return working_set.with_best_columns(objective, scores, needed, wanted, update, state)


def _improve_columns(
    objective: Objective, violation: Array, columns: Columns | None, state: State
) -> State:
    """Newton steps on some columns, until they violate far less than all did."""
    if columns is None:
        return newton_step(objective, state, _WHOLE_FORCING)
    part = working_set.restrict(objective, columns)
    small = part.objective

    def advance(loop: tuple[Array, Array, State]) -> tuple[Array, Array, State]:
        _, number, old = loop
        new = newton_step(small, old, _PART_FORCING)
        # A rough solve leaves spurious nonzeros, which would call for a larger set in vain.
        crowded = jnp.count_nonzero(new.point.x) > int(new.point.x.size / _ROOM)
        goal = violation * jnp.where(crowded, _CROWDED_FORCING, _SET_FORCING) ** 2
        falling = old.value - new.value > epsilon(goal) * new.point.size
        going = falling & (_violation(small, new) > goal) & (number < _MOST_NEWTON_STEPS)
        return going, number + 1, new

    point = state.point._replace(x=part.take(state.point.x))
    # A sparse matrix blanks its spare columns, and so changes their gradient.
    is_dense = isinstance(objective.loss._matrix, Dense)
    gradient = part.take(state.gradient) if is_dense else small.gradient_at(point)
    first = State(point, gradient, point.x, state.step_size, None, small.layout)
    last = lax.while_loop(lambda loop: loop[0], advance, (jnp.array(True), jnp.int32(1), first))[2]
    point = last.point._replace(x=part.put(last.point.x))
    return state._replace(point=point, proposal=part.put(last.proposal), step_size=last.step_size)
