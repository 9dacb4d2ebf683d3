"""Inexact solves inside a step, by `AdaptiveSR1`."""

from collections.abc import Callable
from typing import Any

import jax.numpy as jnp
from jax import Array, lax

from jaxprox._src.methods.adaptive_sr1 import AdaptiveSR1
from jaxprox._src.methods.base import State
from jaxprox._src.methods.line_search import armijo
from jaxprox._src.methods.secant import Secant
from jaxprox._src.numerics import dot, epsilon
from jaxprox._src.objective import Objective, Trial


class Model(Objective):
    """`h` plus a quadratic model of `g` around a state. It never touches the data.

    Its prediction is `B d`, with `d` the move from that state, so a step costs one product.
    """

    def __init__(self, penalty: Any, centre: State, metric: Any) -> None:
        self.penalty = penalty
        self.centre = centre
        self.metric = metric

    def predict(self, x: Array) -> Array:
        return self.metric.apply(x - self.centre.point.x)

    def trial(self, x: Array, prediction: Array | None = None) -> Trial:
        prediction = self.predict(x) if prediction is None else prediction
        d = x - self.centre.point.x
        smooth = self.centre.point.smooth + dot(self.centre.gradient + prediction / 2, d)
        return Trial(x, prediction, d, smooth, self.penalty(x))

    def gradient_at(self, point: Trial) -> Array:
        return self.centre.gradient + point.prediction

    def first_state(self) -> State:
        zeros = jnp.zeros_like(self.centre.gradient)
        return self.centre._replace(point=self.centre.point._replace(prediction=zeros, dual=zeros))


def improve(
    objective: Objective,
    state: State,
    step: Array,
    forcing: Any,
    limit: int,
    units: Any = 1.0,
    between: Callable[[Array, State], State] | None = None,
) -> State:
    """Steps until a prox-gradient move of size `step` has shrunk by the factor `forcing`.

    Args:
        objective: What to minimise.
        state: Where to start.
        step: A first step size.
        forcing: The factor.
        limit: The most steps.
        units: The method works on `x / units`. The penalty must have pooled them.
        between: May improve the state before each step, given the number of steps so far.
    """
    method, steps = AdaptiveSR1(), step * units**2

    def squared_move(state: State) -> Array:
        x = state.point.x
        d = (objective.penalty.prox(x - steps * state.gradient, steps) - x) / units
        return dot(d, d)

    def advance(loop: tuple[Array, Array, State]) -> tuple[Array, Array, State]:
        _, count, state = loop
        state = state if between is None else between(count, state)
        state = method._advance(objective, state, units)
        move = squared_move(state)
        # Ending on a full step keeps the zeros exact.
        done = ~(move > rounding) | (move <= goal) & (state.step_size == 1)
        return ~done & (state.step_size > 0) & (count + 1 < limit), count + 1, state

    rounding = epsilon(step) ** 2 * dot(state.point.x / units, state.point.x / units)
    goal = forcing**2 * squared_move(state)
    memory = method._memory_for(Secant.first(state, step))
    start = jnp.array(True), jnp.int32(0), state._replace(memory=memory)
    return lax.while_loop(lambda loop: loop[0], advance, start)[2]


def descend_inexactly(
    objective: Objective, state: State, metric: Any, step: Array, forcing: Any, limit: int
) -> State:
    """One step in a metric that can only be applied: `improve` on its model, then `armijo`."""
    model = Model(objective.penalty, state._replace(memory=None), metric)
    target = improve(model, model.first_state(), step, forcing, limit).point
    return armijo(objective, state, target.x, dot(target.dual, target.prediction))
