"""Proximal Newton steps on a working set, with memoryless SR1 inside."""

import functools

import jax.numpy as jnp
from jax import Array, lax

from jaxprox._src.losses.base import Loss
from jaxprox._src.methods import working_set
from jaxprox._src.methods.base import Method, State
from jaxprox._src.methods.newton_step import newton_step
from jaxprox._src.numerics import dot, epsilon
from jaxprox._src.objective import Objective
from jaxprox._src.penalties.sparsifying import is_sparsifying
from jaxprox._src.problem import Problem

_MOST_NEWTON_STEPS = 5
_FORCING = 0.1
_LEAST_NEW_COLUMNS = 8
_LEAST_COUNT = 100


class NewtonSR1(Method):
    """The fastest method for a built-in loss with an L1, elastic net or group penalty.

    A step reads all of `A` once, for the gradient. It then gathers the columns that are in use
    or most violate optimality, and takes a few proximal Newton steps on them. `AdaptiveSR1`
    solves each Newton subproblem. With any other penalty, a step is one Newton step on all
    the columns.
    """

    _patience = 5
    _unrolls = False

    def _check(self, problem: Problem) -> None:
        if not isinstance(problem.loss, Loss):
            raise TypeError(
                "method NewtonSR1 needs the columns of a built-in loss; "
                "for a plain function, use AdaptiveSR1 or ProximalLBFGS"
            )

    def _first_memory(self, objective: Objective, state: State) -> None:
        return None

    def _advance(self, objective: Objective, state: State) -> State:
        if not (is_sparsifying(objective.coef_penalty) and objective.loss._matrix.capacities()):
            return newton_step(objective, state)
        violations = _violations(objective, state)
        scores = objective.loss._by_column(_scores(objective, state, violations))
        needed, count = _sizes(scores)
        goal = _FORCING**2 * dot(violations, violations)
        update = functools.partial(_improve_columns, objective, count, goal)
        state = working_set.with_best_columns(objective, scores, needed, update, state)
        return state._replace(gradient=objective.gradient_at(state.point))


def _steps(objective: Objective) -> Array:
    squares = objective.penalty.pool(objective.layout.flatten(objective.loss._mean_squares()))
    return 1 / jnp.where(squares > 0, squares, 1)


def _violations(objective: Objective, state: State) -> Array:
    """The prox-gradient move, in units that make all columns equally long."""
    x, steps = state.point.x, _steps(objective)
    return (objective.penalty.prox(x - steps * state.gradient, steps) - x) * lax.rsqrt(steps)


def _scores(objective: Objective, state: State, violations: Array) -> Array:
    """Infinite on the support, positive for violators, and less negative for near-violators."""
    margins = objective.coef_penalty._margins(objective.coef(state.gradient))
    margins = objective.layout.flatten(objective.loss._variable(margins, margins[0]))
    margins = margins * jnp.sqrt(_steps(objective))
    scores = margins / (jnp.max(jnp.abs(margins)) + jnp.finfo(margins.dtype).tiny)
    return objective.penalty.pool(jnp.where(state.point.x != 0, jnp.inf, scores))


def _sizes(scores: Array) -> tuple[Array, Array]:
    """The fewest columns that allow progress, and the number worth having."""

    def count(chosen: Array) -> Array:
        return jnp.sum(chosen, dtype=jnp.int32)

    used, violating = scores == jnp.inf, (scores > 0) & (scores < jnp.inf)
    worst_group = count(violating & (scores == jnp.max(jnp.where(used, 0, scores))))
    new = jnp.maximum(jnp.maximum(count(used) // 4, _LEAST_NEW_COLUMNS), worst_group)
    needed = count(used) + jnp.minimum(count(violating), new)
    wanted = jnp.minimum(jnp.maximum(2 * count(used), _LEAST_COUNT), count(scores > 0) + new)
    return needed, jnp.maximum(needed, wanted)


def _improve_columns(
    objective: Objective, count: Array, goal: Array, columns: Array | None, state: State
) -> State:
    """Newton steps until the squared violation on these columns is below `goal`."""
    if columns is None:
        return newton_step(objective, state)
    part = working_set.restrict(objective, columns, count)
    small = part.objective

    def advance(loop: tuple[Array, Array, State]) -> tuple[Array, Array, State]:
        _, number, old = loop
        new = newton_step(small, old)
        violations = _violations(small, new)
        settled = old.value - new.value <= epsilon(goal) * new.point.size
        done = settled | ~(dot(violations, violations) > goal) | (number >= _MOST_NEWTON_STEPS)
        return done, number + 1, new

    point = state.point._replace(x=part.take(state.point.x))
    first = State(point, small.gradient_at(point), point.x, state.step_size, None, small.layout)
    last = lax.while_loop(lambda loop: ~loop[0], advance, (jnp.array(False), jnp.int32(1), first))[
        2
    ]
    point = last.point._replace(x=part.put(last.point.x))
    return state._replace(point=point, proposal=part.put(last.proposal), step_size=last.step_size)
