"""The accelerated proximal gradient method.

References:
    Beck and Teboulle, "A fast iterative shrinkage-thresholding algorithm for linear inverse
    problems", SIAM Journal on Imaging Sciences 2 (2009).

    O'Donoghue and Candes, "Adaptive restart for accelerated gradient schemes", Foundations of
    Computational Mathematics 15 (2015).
"""

from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxprox._src.methods.base import State
from jaxprox._src.methods.ista import ISTA
from jaxprox._src.numerics import dot
from jaxprox._src.objective import Objective
from jaxprox._src.trees import select


class _Momentum(NamedTuple):
    """The extrapolated point, its prediction, and Nesterov's sequence."""

    x: Array
    prediction: Array
    t: Array


class FISTA(ISTA):
    """`ISTA` from an extrapolated point. Without a penalty, this is Nesterov's method.

    Args:
        step_size: As for `ISTA`.
        restart: Whether to drop the momentum whenever it points uphill.
    """

    _patience = 200  # The objective does not fall at every step.

    def __init__(self, step_size: Any = None, restart: bool = True) -> None:
        self.restart = bool(restart)
        super().__init__(step_size)

    def _first_memory(self, objective: Objective, state: State) -> _Momentum:
        return _Momentum(state.point.x, state.point.prediction, jnp.ones_like(state.value))

    def _advance(self, objective: Objective, state: State) -> State:
        old, memory = state.point, state.memory
        ahead = objective.trial(memory.x, memory.prediction)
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
        return state._replace(memory=_Momentum(x, prediction, following))
