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
from jaxprox._src.support.lockstep import Lockstep
from jaxprox._src.support.numerics import divide, dot, epsilon, run_if
from jaxprox._src.support.reductions import sums

# Lanes go on while they have been this busy, so a hard subproblem does not hold up the others.
_LEAST_BUSY, _GRACE_STEPS = 0.25, 10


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


class Trial(NamedTuple):
    """A point, and `B d` for the move to it."""

    x: Array
    image: Array


class Shortcut(NamedTuple):
    """A way to improve a trial, which is worth its cost once in `period` steps."""

    improve: Callable[[Trial], Trial]
    period: int


class _Iterate(NamedTuple):
    trial: Trial
    metric: Lowered
    rho: Array
    going: Array


class _Tally(NamedTuple):
    steps: Array
    busy_steps: Array


def solve_roughly(
    model: QuadraticModel,
    forcing: float,
    max_steps: int,
    lockstep: Lockstep,
    shortcut: Shortcut | None = None,
) -> tuple[Array, Array]:
    """Takes steps until the prox-gradient move has shrunk by the factor `forcing`.

    Returns:
        The point, and `d'Bd` for the move to it.
    """
    start = Trial(model.origin, jnp.zeros_like(model.origin))
    first, size = sums(_squared_moves(model, start), model.origin**2 / model.units)

    def advance(loop: tuple[_Iterate, _Tally]) -> tuple[_Iterate, _Tally]:
        old, (count, busy) = loop
        if shortcut is not None:
            is_due = (count % shortcut.period == shortcut.period - 1) & old.going
            old = old._replace(trial=run_if(is_due, shortcut.improve, old.trial))
        new, is_full = _step(model, old)
        (move,) = sums(_squared_moves(model, new.trial))
        # Ending on a full step keeps the zeros exact.
        done = ~(move > epsilon(move) ** 2 * size) | ((move <= forcing**2 * first) & is_full)
        going = new.going & ~done
        return new._replace(going=going), _Tally(count + 1, busy + lockstep.share(old.going))

    def goes_on(loop: tuple[_Iterate, _Tally]) -> Array:
        last, (count, busy) = loop
        is_worthwhile = _LEAST_BUSY * (count - _GRACE_STEPS).astype(busy.dtype) < busy
        return lockstep.any(last.going) & (count < max_steps) & is_worthwhile

    rho = jnp.asarray(FIRST_RHO, first.dtype)
    metric = Lowered(rho * model.units, jnp.zeros_like(start.x), jnp.ones_like(rho))
    begun = _Iterate(start, metric, rho, jnp.array(True)), _Tally(jnp.int32(0), jnp.float32(0))
    x, image = lax.while_loop(goes_on, advance, begun)[0].trial
    return x, dot(x - model.origin, image)


def _squared_moves(model: QuadraticModel, trial: Trial) -> Array:
    moved = model.penalty.prox(trial.x - model.units * (model.gradient + trial.image), model.units)
    return (moved - trial.x) ** 2 / model.units


def _step(model: QuadraticModel, old: _Iterate) -> tuple[_Iterate, Array]:
    """One step, unless this lane has finished, and whether it was a full one."""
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
    t = jnp.where(old.going & jnp.isfinite(yy + descent), t, 0)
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
    return armijo(objective, state, *solve_roughly(model, forcing, max_steps, objective.lockstep))
