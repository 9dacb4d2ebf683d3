"""Polyak's heavy ball, with a prox.

Reference:
    Ochs, Chen, Brox and Pock, "iPiano: inertial proximal algorithm for nonconvex optimization",
    SIAM Journal on Imaging Sciences 7 (2014).
"""

from collections.abc import Iterator

import chex
import jax.numpy as jnp
from jax import Array

from jaxprox._src.methods.ista import ISTA
from jaxprox._src.problem.objective import Objective
from jaxprox._src.steps.state import State
from jaxprox._src.support.checks import Rule, as_scalar, decay
from jaxprox._src.support.naming import public


@public
class HeavyBall(ISTA):
    """`x = prox(x - step_size * gradient + momentum * (x - previous x))`.

    Args:
        momentum: From 0 up to, but not including, 1.
        step_size: None backtracks to keep the step below `2 (1 - momentum) / L`.
    """

    patience = 200  # The objective does not fall at every step.

    def __init__(self, momentum: chex.Numeric = 0.8, step_size: chex.Numeric | None = None) -> None:
        self.momentum = as_scalar("momentum", momentum)
        super().__init__(step_size)

    def input_rules(self) -> Iterator[Rule]:
        yield from super().input_rules()
        yield decay("momentum", self.momentum)

    def first_memory(self, objective: Objective, state: State[None]) -> Array:
        return jnp.zeros_like(state.gradient)

    def advance(self, objective: Objective, state: State[Array]) -> State[Array]:
        push, share = self.momentum * state.memory, 1.9 * (1 - self.momentum)
        new = self._step_from(objective, state, state.point, state.gradient, push, share)
        return new.with_memory(new.point.x - state.point.x)
