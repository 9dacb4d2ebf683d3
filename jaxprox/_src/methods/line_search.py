"""The line search, and the proximal quasi-Newton step around it."""

import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxprox._src.methods.base import State
from jaxprox._src.numerics import dot, epsilon
from jaxprox._src.objective import Objective, Trial
from jaxprox._src.trees import select

_SHORTEST = 1e-30
_LONGEST_LEAP = 5


def backtrack(attempt: Callable[..., tuple[Array, Any]], beta: Any, *operands: Any) -> Any:
    """Returns the first `t` of `1, beta, beta^2, ...` that is accepted, and its result.

    `attempt(t, *operands)` returns how many places to move along that sequence, and a result.
    Zero places accepts `t`. If none is accepted, `t` is zero. Derivatives treat `t` as a
    constant, so reverse mode passes through the loop.
    """

    @jax.custom_jvp
    def search(beta: Array, *operands: Any) -> tuple[Array, Any]:
        def retry(loop: tuple[Array, Array, Array, Any]) -> tuple[Array, Array, Array, Any]:
            t = loop[1]
            places, result = attempt(t, *operands)
            places = places.astype(t.dtype)
            # XLA may compute `places` twice, and round a tie both ways. So `t` always shrinks.
            following, accepted = t * beta ** jnp.maximum(places, 1), places == 0
            return (
                ~accepted & (following >= _SHORTEST),
                following,
                jnp.where(accepted, t, 0),
                result,
            )

        one = jnp.ones_like(beta)
        blank = jax.tree.map(jnp.zeros_like, jax.eval_shape(attempt, one, *operands)[1])
        return lax.while_loop(lambda loop: loop[0], retry, (jnp.array(True), one, one, blank))[2:]

    @search.defjvp
    def search_tangent(primals: tuple[Any, ...], tangents: tuple[Any, ...]) -> tuple[Any, Any]:
        t = lax.stop_gradient(search(*lax.stop_gradient(primals))[0])
        result, tangent = jax.jvp(lambda *rest: attempt(t, *rest)[1], primals[1:], tangents[1:])
        return (t, result), (jnp.zeros_like(t), tangent)

    return search(beta, *operands)


def _noise(point: Trial) -> Array:
    return epsilon(point.x) ** (2 / 3) * point.size


def accepts(old: Trial, new: Trial, highest_value: Array, highest_bend: Array) -> Array:
    """Tests the new value or, if it is within noise of the limit, the bend `s'y` of `g`.

    Values resolve `x` to only half the digits that gradients do.
    """
    bend = dot(new.dual - old.dual, new.prediction - old.prediction)
    is_noise = jnp.abs(new.value - highest_value) <= _noise(new)
    passes = jnp.where(is_noise, bend <= highest_bend, new.value <= highest_value)
    return passes & jnp.isfinite(new.value + bend)


def _armijo_attempt(
    leaps: bool, t: Array, objective: Objective, old: Trial, *line: Array
) -> tuple[Array, Trial]:
    target, target_prediction, decrease, curvature, delta = line
    direction = target_prediction - old.prediction
    # A full step lands on the prox's output exactly, and leaves no drift in the prediction.
    new = objective.trial(
        jnp.where(t == 1, target, old.x + t * (target - old.x)),
        jnp.where(t == 1, target_prediction, old.prediction + t * direction),
    )
    highest_value = old.value + delta * t * jnp.minimum(decrease, 0)
    # The same test if `g` is quadratic, given that `decrease <= -curvature`.
    highest_bend = 2 * (1 - delta) * t * curvature
    accepted = accepts(old, new, highest_value, highest_bend)
    if not leaps:
        return ~accepted, new
    # The parabola through both values is back at the old value after `t / overshoot`.
    overshoot = 1 + (new.value - old.value) / (t * jnp.abs(decrease) + _noise(new))
    halvings = 1 + sum((overshoot > 2**k).astype(jnp.int32) for k in range(1, _LONGEST_LEAP))
    return jnp.where(accepted, 0, halvings), new


def armijo(
    objective: Objective,
    state: State,
    target: Array,
    curvature: Array,
    delta: Any = 1e-3,
    beta: Any = None,
) -> State:
    """Moves along `d = target - x` by Armijo's rule, for two matrix products in all.

    Args:
        objective: The problem.
        state: Where to start.
        target: The minimiser of a model with the metric `B`.
        curvature: `d'Bd`.
        delta: The share of the predicted decrease that a step must achieve.
        beta: The factor that shortens a step. None halves, and leaps over the halvings that a
            parabola rules out.
    """
    old = state.point
    decrease = dot(state.gradient, target - old.x) + objective.penalty(target) - old.penalty
    attempt = functools.partial(_armijo_attempt, beta is None)
    delta, beta = (jnp.asarray(x, target.dtype) for x in (delta, 0.5 if beta is None else beta))
    line = target, objective.predict(target), decrease, curvature, delta
    t, new = backtrack(attempt, beta, objective, old, *line)
    point = select(t > 0, new, old)
    gradient = objective.gradient_at(point)
    return state._replace(point=point, gradient=gradient, proposal=target, step_size=t)


def descend(objective: Objective, state: State, metric: Any, *options: Any) -> State:
    """One step in `metric`: the scaled prox, then `armijo` with `options`."""
    x = state.point.x
    target = metric.minimise(objective.penalty, x, state.gradient)
    return armijo(objective, state, target, dot(target - x, metric.apply(target - x)), *options)
