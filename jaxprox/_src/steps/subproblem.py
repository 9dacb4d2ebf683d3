"""Inexact solves inside a step, by the steps of `AdaptiveSR1`."""

from collections.abc import Callable
from typing import Generic, NamedTuple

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
    """`h` plus a quadratic model of `g` around a state. It sees `g` only through `metric.apply`.

    With `d` the move from that state, a point holds `B d` as its `prediction` and `d` as its
    `dual`. So a step costs one product, and their changes multiply to `s'y`, as a loss's do.
    """

    def __init__(self, penalty: Proximable, origin: State[object], metric: Metric) -> None:
        self._penalty = penalty
        self._origin = origin.with_memory(None)
        self._metric = metric

    @property
    def penalty(self) -> Proximable:
        return self._penalty

    def predict(self, x: Array) -> Array:
        return self._metric.apply(x - self._origin.point.x)

    def evaluate(self, x: Array, prediction: Array | None = None) -> Point:
        prediction = self.predict(x) if prediction is None else prediction
        d = x - self._origin.point.x
        smooth = self._origin.point.smooth + dot(self._origin.gradient + prediction / 2, d)
        return Point(x, prediction, d, smooth, self.penalty(x))

    def gradient_at(self, point: Point) -> Array:
        return self._origin.gradient + point.prediction

    def move_to(self, point: Point) -> Array:
        """`d`."""
        return point.dual

    def curvature_to(self, point: Point) -> Array:
        """`d'Bd`."""
        return dot(point.dual, point.prediction)

    def first_state(self) -> State[None]:
        zeros = jnp.zeros_like(self._origin.gradient)
        return self._origin._replace(
            point=self._origin.point._replace(prediction=zeros, dual=zeros)
        )


class InnerLoop(NamedTuple, Generic[Memory]):
    """What an inner iteration carries."""

    going: Array
    num_steps: Array
    state: State[Memory]


def run_inner_loop(
    advance: Callable[[InnerLoop[Memory]], InnerLoop[Memory]], first: State[Memory]
) -> State[Memory]:
    """Advances at least once, and then while the loop is `going`."""
    start = InnerLoop(jnp.array(True), jnp.int32(0), first)
    return lax.while_loop(lambda loop: loop.going, advance, start).state


def inner_solve(
    objective: Composite,
    state: State[object],
    step_size: Array,
    forcing: float | Array,
    max_steps: int,
    scaling: float | Array = 1.0,
    before_step: Callable[[Array, State[SR1Memory]], State[SR1Memory]] | None = None,
) -> State[SR1Memory]:
    """Takes SR1 steps until the prox-gradient move has shrunk by the factor `forcing`.

    Args:
        objective: What to minimise.
        state: Where to start.
        step_size: That of the first step, and of the prox-gradient move.
        forcing: The factor.
        max_steps: The step limit.
        scaling: A diagonal preconditioner: the steps are those for the variable `x / scaling`.
            It must be equal within the penalty's blocks.
        before_step: May improve the state, given the number of steps so far.
    """
    step_sizes = step_size * scaling**2

    def squared_prox_move(state: State[object]) -> Array:
        x = state.point.x
        d = (objective.penalty.prox(x - step_sizes * state.gradient, step_sizes) - x) / scaling
        return dot(d, d)

    def advance(loop: InnerLoop[SR1Memory]) -> InnerLoop[SR1Memory]:
        state = loop.state if before_step is None else before_step(loop.num_steps, loop.state)
        state = sr1_step(objective, state, scaling=scaling)
        squared_move, t, count = squared_prox_move(state), state.step_size, loop.num_steps + 1
        # Ending on a full step keeps the zeros exact.
        done = ~(squared_move > rounding) | ((squared_move <= squared_goal) & (t == 1))
        return InnerLoop(~done & (t > 0) & (count < max_steps), count, state)

    rounding = epsilon(step_size) ** 2 * dot(state.point.x / scaling, state.point.x / scaling)
    squared_goal = forcing**2 * squared_prox_move(state)
    memory = SR1Memory(Secant.first(state, step_size), jnp.asarray(FIRST_RHO, step_size.dtype))
    return run_inner_loop(advance, state.with_memory(memory))


def descend_inexactly(
    objective: Composite,
    state: State[Memory],
    metric: Metric,
    step_size: Array,
    forcing: float | Array,
    max_steps: int,
) -> State[Memory]:
    """One step in a metric that can only be applied: `inner_solve` on its model, then `armijo`."""
    model = QuadraticModel(objective.penalty, state, metric)
    target = inner_solve(model, model.first_state(), step_size, forcing, max_steps).point
    return armijo(objective, state, target.x, model.curvature_to(target))
