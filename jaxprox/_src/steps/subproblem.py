"""The subproblem of a step, `h` plus a quadratic model of `g`, and its inexact solution.

The steps are those of `AdaptiveSR1`. On a quadratic they need no line search, so each is a fixed
sequence of operations.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jaxprox._src.problem.composite import Proximable
from jaxprox._src.problem.objective import Objective
from jaxprox._src.steps.line_search import SUFFICIENT_SHARE, armijo
from jaxprox._src.steps.lowered_metric import Lowered
from jaxprox._src.steps.metrics import Metric
from jaxprox._src.steps.sr1_step import FIRST_RHO, bounded, follow_line_search
from jaxprox._src.steps.state import Memory, State
from jaxprox._src.support import tuning
from jaxprox._src.support.branching import run_cheaply_if
from jaxprox._src.support.lockstep import Lockstep
from jaxprox._src.support.numerics import divide, dot, epsilon
from jaxprox._src.support.reductions import sums
from jaxprox._src.support.trees import select

_POLISH_PERIOD = 4


class QuadraticModel(NamedTuple):
    """`h(x) + gradient'd + d'Bd / 2`, for the move `d = x - origin`.

    `units` are the step sizes of a first prox-gradient step, and precondition all the others. They
    must be equal within the penalty's blocks.
    """

    penalty: Proximable
    origin: Array
    gradient: Array
    metric: Metric
    units: Array

    def curvature(self, trial: "Trial") -> Array:
        """`d'Bd`. If rounding left it negative, no step along `d` would be short enough."""
        return jnp.maximum(dot(trial.x - self.origin, trial.image), 0)


class Trial(NamedTuple):
    """A point, and `B d` for the move to it."""

    x: Array
    image: Array


class _Iterate(NamedTuple):
    trial: Trial
    metric: Lowered
    rho: Array
    can_improve: Array


class _Loop(NamedTuple):
    iterate: _Iterate
    answer: Trial | None
    is_done: Array


def solve_roughly(
    model: QuadraticModel,
    forcing: float,
    max_steps: int,
    lockstep: Lockstep,
    polish: Callable[[Trial], Trial] | None = None,
) -> tuple[Trial, Array]:
    """Takes steps until the prox-gradient move has shrunk by the factor `forcing`.

    Any `polish` improves the trial once in a few steps.

    Returns:
        The answer, and whether the steps ran out first.
    """
    start = Trial(model.origin, jnp.zeros_like(model.origin))
    first, size = sums(_squared_moves(model, start), model.origin**2 / model.units)

    length = tuning.current().inner_round
    overruns = lockstep.num_lanes > 1 or length > 1

    def advance(loop: _Loop, _: None) -> tuple[_Loop, None]:
        new, is_full = _step(model, loop.iterate)
        (move,) = sums(_squared_moves(model, new.trial))
        new = new._replace(can_improve=new.can_improve & (move > epsilon(move) ** 2 * size))
        is_done = loop.is_done | ~new.can_improve | ((move <= forcing**2 * first) & is_full)
        # Steps may go on after it is done, but only a full one keeps the zeros exact.
        answer = select(is_full | ~loop.is_done, new.trial, loop.answer) if overruns else None
        return _Loop(new, answer, is_done), None

    def take_round(outer: tuple[Array, Array, _Loop]) -> tuple[Array, Array, _Loop]:
        _, count, loop = outer
        count += length
        if polish is not None:
            trial = run_cheaply_if(count % _POLISH_PERIOD == 0, polish, loop.iterate.trial)
            loop = loop._replace(iterate=loop.iterate._replace(trial=trial))
        loop = lax.scan(advance, loop, length=length)[0]
        return lockstep.many(~loop.is_done) & (count < max_steps), count, loop

    rho, yes = jnp.asarray(FIRST_RHO, first.dtype), jnp.array(True)
    metric = Lowered(rho * model.units, jnp.zeros_like(start.x), jnp.ones_like(rho))
    begun = _Loop(_Iterate(start, metric, rho, yes), start if overruns else None, ~yes)
    _, count, last = lax.while_loop(lambda outer: outer[0], take_round, (yes, jnp.int32(0), begun))
    return last.answer or last.iterate.trial, ~last.is_done & (count >= max_steps)


def _squared_moves(model: QuadraticModel, trial: Trial) -> Array:
    moved = model.penalty.prox(trial.x - model.units * (model.gradient + trial.image), model.units)
    return (moved - trial.x) ** 2 / model.units


def _step(model: QuadraticModel, old: _Iterate) -> tuple[_Iterate, Array]:
    """One step, unless it is past improving, and whether it was a full one."""
    (x, so_far), metric, units = old.trial, old.metric, model.units
    target = metric.scaled_prox_step(model.penalty, x, model.gradient + so_far)
    s = target - x
    image = model.metric.apply(s)
    y = jnp.where(s == 0, 0, image)
    ss, sy, yy, plain, lowering = sums(
        s * s / units, s * y, y * y * units, s * s / metric.steps, metric.u * s
    )
    # The model falls at least as `sy t^2 / 2 - descent t` does. Its values would cancel.
    descent = jnp.maximum(plain - lowering**2, metric.ratio * plain)
    t = jnp.where(sy <= 2 * (1 - SUFFICIENT_SHARE) * descent, 1, descent / sy)
    t = jnp.where(old.can_improve & jnp.isfinite(yy + descent), t, 0)
    trial = Trial(
        jnp.where(t == 1, target, jnp.where(t > 0, x + t * s, x)),
        jnp.where(t > 0, so_far + t * image, so_far),
    )
    rho = bounded(follow_line_search(old.rho, t))
    fitted = Lowered.fitted(s, y, ss, divide(sy, yy), sy, rho, units)
    return _Iterate(trial, fitted, rho, (t > 0) & (sy > 0)), t == 1


def descend_inexactly(
    objective: Objective,
    state: State[Memory],
    metric: Metric,
    step_size: Array,
    forcing: float,
    max_steps: int,
) -> State[Memory]:
    """One step in a metric that can only be applied: `solve_roughly`, then `armijo`."""
    model = QuadraticModel(objective.penalty, state.point.x, state.gradient, metric, step_size)
    answer, _ = solve_roughly(model, forcing, max_steps, objective.lockstep)
    return armijo(objective, state, answer.x, model.curvature(answer))
