"""The accelerated proximal gradient method.

References:
    Beck and Teboulle, "A fast iterative shrinkage-thresholding algorithm for linear inverse
    problems", SIAM Journal on Imaging Sciences 2 (2009).

    O'Donoghue and Candes, "Adaptive restart for accelerated gradient schemes", Foundations of
    Computational Mathematics 15 (2015).
"""

from typing import NamedTuple

import chex
import jax.numpy as jnp
from jax import Array

from jaxprox._src.methods.ista import ISTA
from jaxprox._src.problem.objective import Objective
from jaxprox._src.steps.state import State
from jaxprox._src.support.naming import public, storable
from jaxprox._src.support.numerics import dot
from jaxprox._src.support.trees import select


@storable
class Momentum(NamedTuple):
    """The extrapolated point, its prediction, and Nesterov's sequence."""

    x: Array
    prediction: Array
    t: Array


@public
class FISTA(ISTA):
    """`ISTA` from an extrapolated point. Without a penalty, this is Nesterov's method.

    Args:
        step_size: As for `ISTA`.
        restart: Whether to drop the momentum whenever it points uphill.
    """

    patience = 200  # The objective does not fall at every step.

    def __init__(self, step_size: chex.Numeric | None = None, restart: bool = True) -> None:
        self.restart = bool(restart)
        super().__init__(step_size)

    def first_memory(self, objective: Objective, state: State[None]) -> Momentum:
        return Momentum(state.point.x, state.point.prediction, jnp.ones_like(state.value))

    def advance(self, objective: Objective, state: State[Momentum]) -> State[Momentum]:
        old, memory = state.point, state.memory
        ahead = objective.evaluate(memory.x, memory.prediction)
        gradient = objective.gradient_at(ahead)
        defined = jnp.isfinite(ahead.smooth + jnp.sum(gradient))
        ahead, gradient = select(defined, (ahead, gradient), (old, state.gradient))
        state = self._step_from(objective, state, ahead, gradient)

        new = state.point
        uphill = self.restart & (dot(ahead.x - new.x, new.x - old.x) > 0)
        t = jnp.where(uphill | ~defined, 1, memory.t)
        following = (1 + jnp.sqrt(1 + 4 * t * t)) / 2
        weight = (t - 1) / following
        x = new.x + weight * (new.x - old.x)
        prediction = new.prediction + weight * (new.prediction - old.prediction)
        return state.with_memory(Momentum(x, prediction, following))
