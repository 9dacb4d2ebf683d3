"""Inexact solves inside a step, by the steps of `AdaptiveSR1`."""

from collections.abc import Callable

import jax.numpy as jnp
from jax import Array, lax

from jaxprox._src.problem.composite import Composite, Point, Proximable
from jaxprox._src.steps.line_search import armijo
from jaxprox._src.steps.metrics import Metric
from jaxprox._src.steps.secant import Secant
from jaxprox._src.steps.sr1_step import FIRST_RHO, SR1Memory, sr1_step
from jaxprox._src.steps.state import Memory, State
from jaxprox._src.support.numerics import dot, epsilon


class QuadraticModel(Composite):
    """`h` plus a quadratic model of `g` around a state. It never touches the data.

    With `d` the move from that state, a point's `prediction` is `B d` and its `dual` is `d`. So a
    step costs one product, and `dual'prediction` is the curvature, as it is for a loss.
    """

    def __init__(self, penalty: Proximable, centre: State[object], metric: Metric) -> None:
        self._penalty = penalty
        self.centre = centre.with_memory(None)
        self.metric = metric

    @property
    def penalty(self) -> Proximable:
        return self._penalty

    def predict(self, x: Array) -> Array:
        return self.metric.apply(x - self.centre.point.x)

    def evaluate(self, x: Array, prediction: Array | None = None) -> Point:
        prediction = self.predict(x) if prediction is None else prediction
        d = x - self.centre.point.x
        smooth = self.centre.point.smooth + dot(self.centre.gradient + prediction / 2, d)
        return Point(x, prediction, d, smooth, self.penalty(x))

    def gradient_at(self, point: Point) -> Array:
        return self.centre.gradient + point.prediction

    def first_state(self) -> State[None]:
        zeros = jnp.zeros_like(self.centre.gradient)
        return self.centre._replace(point=self.centre.point._replace(prediction=zeros, dual=zeros))


def inner_solve(
    objective: Composite,
    state: State[object],
    step: Array,
    forcing: float | Array,
    limit: int,
    units: float | Array = 1.0,
    between: Callable[[Array, State[SR1Memory]], State[SR1Memory]] | None = None,
) -> State[SR1Memory]:
    """Steps until a prox-gradient move of size `step` has shrunk by the factor `forcing`.

    Args:
        objective: What to minimise.
        state: Where to start.
        step: A first step size.
        forcing: The factor.
        limit: The most steps.
        units: The method works on `x / units`. They must be equal within the penalty's blocks.
        between: May improve the state before each step, given the number of steps so far.
    """
    steps = step * units**2

    def squared_move(state: State[object]) -> Array:
        x = state.point.x
        d = (objective.penalty.prox(x - steps * state.gradient, steps) - x) / units
        return dot(d, d)

    def advance(
        loop: tuple[Array, Array, State[SR1Memory]],
    ) -> tuple[Array, Array, State[SR1Memory]]:
        _, count, state = loop
        state = state if between is None else between(count, state)
        state = sr1_step(objective, state, units=units)
        move = squared_move(state)
        # Ending on a full step keeps the zeros exact.
        done = ~(move > rounding) | (move <= goal) & (state.step_size == 1)
        return ~done & (state.step_size > 0) & (count + 1 < limit), count + 1, state

    rounding = epsilon(step) ** 2 * dot(state.point.x / units, state.point.x / units)
    goal = forcing**2 * squared_move(state)
    memory = SR1Memory(Secant.first(state, step), jnp.asarray(FIRST_RHO, step.dtype))
    start = jnp.array(True), jnp.int32(0), state.with_memory(memory)
    return lax.while_loop(lambda loop: loop[0], advance, start)[2]


def descend_inexactly(
    objective: Composite,
    state: State[Memory],
    metric: Metric,
    step: Array,
    forcing: float | Array,
    limit: int,
) -> State[Memory]:
    """One step in a metric that can only be applied: `inner_solve` on its model, then `armijo`."""
    model = QuadraticModel(objective.penalty, state, metric)
    target = inner_solve(model, model.first_state(), step, forcing, limit).point
    return armijo(objective, state, target.x, dot(target.dual, target.prediction))
