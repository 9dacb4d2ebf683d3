"""The line search, and the proximal quasi-Newton step around it."""

import functools
from collections.abc import Callable

import chex
import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxprox._src.problem.composite import Composite, Point
from jaxprox._src.steps.metrics import ProxMetric
from jaxprox._src.steps.state import Memory, State
from jaxprox._src.support.numerics import dot, epsilon
from jaxprox._src.support.trees import select

_SHORTEST = 1e-30
_LONGEST_LEAP = 5


def backtrack(
    attempt: Callable[..., tuple[Array, Point]], beta: Array, *operands: object
) -> tuple[Array, Point]:
    """Returns the first `t` of `1, beta, beta^2, ...` that is accepted, and its point.

    `attempt(t, *operands)` returns how many places to move along that sequence, and a point.
    Zero places accepts `t`. If none is accepted, `t` is zero. Derivatives treat `t` as a
    constant, so reverse mode passes through the loop.
    """

    @jax.custom_jvp
    def search(beta: Array, *operands: object) -> tuple[Array, Point]:
        def retry(loop: tuple[Array, Array, Array, Point]) -> tuple[Array, Array, Array, Point]:
            t = loop[1]
            places, point = attempt(t, *operands)
            places = places.astype(t.dtype)
            # XLA may compute `places` twice, and round a tie both ways. So `t` always shrinks.
            following, accepted = t * beta ** jnp.maximum(places, 1), places == 0
            return (
                ~accepted & (following >= _SHORTEST),
                following,
                jnp.where(accepted, t, 0),
                point,
            )

        one = jnp.ones_like(beta)
        blank = jax.tree.map(jnp.zeros_like, jax.eval_shape(attempt, one, *operands)[1])
        return lax.while_loop(lambda loop: loop[0], retry, (jnp.array(True), one, one, blank))[2:]

    @search.defjvp
    def search_tangent(
        primals: tuple[Array, ...], tangents: tuple[Array, ...]
    ) -> tuple[tuple[Array, Point], tuple[Array, Point]]:
        t = lax.stop_gradient(search(*lax.stop_gradient(primals))[0])
        point, tangent = jax.jvp(lambda *rest: attempt(t, *rest)[1], primals[1:], tangents[1:])
        return (t, point), (jnp.zeros_like(t), tangent)

    return search(beta, *operands)


def _noise(point: Point) -> Array:
    return epsilon(point.x) ** (2 / 3) * point.magnitude


def accepts(old: Point, new: Point, highest_value: Array, most_curvature: Array) -> Array:
    """Tests the new value or, if it is within noise of the limit, the curvature `s'y` of `g`.

    Values resolve `x` to only half the digits that gradients do.
    """
    curvature = dot(new.dual - old.dual, new.prediction - old.prediction)
    is_noise = jnp.abs(new.value - highest_value) <= _noise(new)
    passes = jnp.where(is_noise, curvature <= most_curvature, new.value <= highest_value)
    return passes & jnp.isfinite(new.value + curvature)


def _armijo_attempt(
    leaps: bool, t: Array, objective: Composite, old: Point, *line: Array
) -> tuple[Array, Point]:
    target, target_prediction, decrease, curvature, delta = line
    direction = target_prediction - old.prediction
    # A full step lands on the prox's output exactly, and leaves no drift in the prediction.
    new = objective.evaluate(
        jnp.where(t == 1, target, old.x + t * (target - old.x)),
        jnp.where(t == 1, target_prediction, old.prediction + t * direction),
    )
    highest_value = old.value + delta * t * jnp.minimum(decrease, 0)
    # The same test if `g` is quadratic, given that `decrease <= -curvature`.
    most_curvature = 2 * (1 - delta) * t * curvature
    accepted = accepts(old, new, highest_value, most_curvature)
    if not leaps:
        return ~accepted, new
    # The parabola through both values is back at the old value after `t / overshoot`.
    overshoot = 1 + (new.value - old.value) / (t * jnp.abs(decrease) + _noise(new))
    halvings = 1 + sum((overshoot > 2**k).astype(jnp.int32) for k in range(1, _LONGEST_LEAP))
    return jnp.where(accepted, 0, halvings), new


def armijo(
    objective: Composite,
    state: State[Memory],
    target: Array,
    curvature: Array,
    delta: chex.Numeric = 1e-3,
    beta: chex.Numeric | None = None,
) -> State[Memory]:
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


def descend(
    objective: Composite, state: State[Memory], metric: ProxMetric, *options: float | Array
) -> State[Memory]:
    """One step in `metric`: the scaled prox, then `armijo` with `options`."""
    x = state.point.x
    target = metric.minimise(objective.penalty, x, state.gradient)
    return armijo(objective, state, target, dot(target - x, metric.apply(target - x)), *options)
