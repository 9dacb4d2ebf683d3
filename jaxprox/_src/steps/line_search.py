"""The line search, and the proximal quasi-Newton step around it."""

import functools
from collections.abc import Callable
from typing import NamedTuple

import chex
import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxprox._src.problem.composite import Composite, Point
from jaxprox._src.staging.precision import in_working_precision
from jaxprox._src.staging.sealed import sealed
from jaxprox._src.steps.metrics import ProxMetric
from jaxprox._src.steps.state import Memory, State
from jaxprox._src.support.numerics import epsilon
from jaxprox._src.support.reductions import sums
from jaxprox._src.support.trees import select

SUFFICIENT_SHARE = 1e-3
_SHORTEST = 1e-30
_LONGEST_LEAP = 5


class _Search(NamedTuple):
    going: Array
    next_t: Array
    accepted_t: Array
    point: Point


def backtrack(
    attempt: Callable[..., tuple[Array, Point]],
    beta: Array,
    objective: Composite,
    *operands: object,
) -> tuple[Array, Point]:
    """Returns the first `t` of `1, beta, beta^2, ...` that is accepted, and its point.

    `attempt(t, objective, *operands)` returns how many times to shrink `t`, and a point. Zero or
    False accepts `t`, and True counts as one. If none is accepted, `t` is zero. Derivatives treat
    `t` as a constant, so reverse mode passes through the loop.
    """

    @jax.custom_jvp
    def search(beta: Array, objective: Composite, *operands: object) -> tuple[Array, Point]:
        def retry(loop: _Search) -> _Search:
            t = loop.next_t
            num_shrinks, point = attempt(t, objective, *operands)
            num_shrinks = num_shrinks.astype(t.dtype)
            # XLA may compute the count twice, and round a tie both ways. So `t` always shrinks.
            next_t, accepted = t * beta ** jnp.maximum(num_shrinks, 1), num_shrinks == 0
            going = ~accepted & (next_t >= _SHORTEST) & objective.lockstep.is_active
            return _Search(going, next_t, jnp.where(accepted, t, 0), point)

        one = jnp.ones_like(beta)
        blank = jax.tree.map(jnp.zeros_like, jax.eval_shape(attempt, one, objective, *operands)[1])
        last = lax.while_loop(
            lambda loop: loop.going, retry, _Search(jnp.array(True), one, one, blank)
        )
        return last.accepted_t, last.point

    @search.defjvp
    @in_working_precision
    def search_tangent(
        primals: tuple[Array, ...], tangents: tuple[Array, ...]
    ) -> tuple[tuple[Array, Point], tuple[Array, Point]]:
        t = lax.stop_gradient(search(*lax.stop_gradient(primals))[0])
        point, tangent = jax.jvp(lambda *rest: attempt(t, *rest)[1], primals[1:], tangents[1:])
        # Under `vmap` this puts the batch in front, where the loop has it. The two must agree.
        point = sealed(lambda point: point)(point)
        return (t, point), (jnp.zeros_like(t), tangent)

    return search(beta, objective, *operands)


def _noise(point: Point) -> Array:
    return epsilon(point.x) ** (2 / 3) * point.magnitude


def accepts(old: Point, new: Point, highest_value: Array, most_curvature: Array) -> Array:
    """Tests the new value or, if it is within noise of the limit, the curvature `s'y` of `g`.

    Values resolve `x` to only half the digits that gradients do.
    """
    (secant_curvature,) = sums((new.dual - old.dual) * (new.prediction - old.prediction))
    is_noise = jnp.abs(new.value - highest_value) <= _noise(new)
    passes = jnp.where(is_noise, secant_curvature <= most_curvature, new.value <= highest_value)
    return passes & jnp.isfinite(new.value + secant_curvature)


class _Line(NamedTuple):
    """Where a full step lands, the fall that its slope predicts (negative), and `d'Bd`."""

    target: Array
    target_prediction: Array
    predicted_change: Array
    model_curvature: Array


def _armijo_attempt(
    leaps: bool, t: Array, objective: Composite, old: Point, line: _Line, delta: Array
) -> tuple[Array, Point]:
    target, target_prediction, predicted_change, model_curvature = line
    direction = target_prediction - old.prediction
    # A full step lands on the prox's output exactly, and leaves no drift in the prediction.
    new = objective.evaluate(
        jnp.where(t == 1, target, old.x + t * (target - old.x)),
        jnp.where(t == 1, target_prediction, old.prediction + t * direction),
    )
    highest_value = old.value + delta * t * jnp.minimum(predicted_change, 0)
    # The same test if `g` is quadratic, given that `predicted_change <= -model_curvature`.
    most_curvature = 2 * (1 - delta) * t * model_curvature
    accepted = accepts(old, new, highest_value, most_curvature)
    if not leaps:
        return ~accepted, new
    # The parabola through both values is back at the old value after `t / overshoot`.
    overshoot = 1 + (new.value - old.value) / (t * jnp.abs(predicted_change) + _noise(new))
    halvings = 1 + sum((overshoot > 2**k).astype(jnp.int32) for k in range(1, _LONGEST_LEAP))
    return jnp.where(accepted, 0, halvings), new


def armijo(
    objective: Composite,
    state: State[Memory],
    target: Array,
    model_curvature: Array,
    delta: chex.Numeric = SUFFICIENT_SHARE,
    beta: chex.Numeric | None = None,
) -> State[Memory]:
    """Moves along `d = target - x` by Armijo's rule, for two matrix products in all.

    Args:
        objective: The problem.
        state: Where to start.
        target: The minimiser of a model with the metric `B`.
        model_curvature: `d'Bd`.
        delta: The share of the predicted decrease that a step must achieve.
        beta: The factor that shortens a step. None halves, and leaps over the halvings that a
            parabola rules out.
    """
    old = state.point
    change = sums(state.gradient * (target - old.x))[0] + objective.penalty(target) - old.penalty
    attempt = functools.partial(_armijo_attempt, beta is None)
    delta, beta = (jnp.asarray(x, target.dtype) for x in (delta, 0.5 if beta is None else beta))
    line = _Line(target, objective.predict(target), change, model_curvature)
    t, new = backtrack(attempt, beta, objective, old, line, delta)
    point = select(t > 0, new, old)
    gradient = objective.gradient_at(point)
    return state._replace(point=point, gradient=gradient, proposal=target, step_size=t)


def descend(
    objective: Composite,
    state: State[Memory],
    metric: ProxMetric,
    delta: chex.Numeric = SUFFICIENT_SHARE,
    beta: chex.Numeric | None = None,
) -> State[Memory]:
    """One step in `metric`: the scaled prox, then `armijo`."""
    x = state.point.x
    target = metric.scaled_prox_step(objective.penalty, x, state.gradient)
    return armijo(objective, state, target, metric.curvature(target - x), delta, beta)
