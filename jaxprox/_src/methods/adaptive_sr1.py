"""Memoryless SR1 without units, choosing `rho` as it runs.

Reference:
    Becker and Fadili, "A quasi-Newton proximal splitting method", NIPS 2012.
"""

from collections.abc import Iterator

import chex
import jax.numpy as jnp

from jaxprox._src.methods.base import Method
from jaxprox._src.problem.objective import Objective
from jaxprox._src.steps.secant import Secant
from jaxprox._src.steps.sr1_step import FIRST_RHO, SR1Memory, sr1_step, zero_memory_step
from jaxprox._src.steps.state import State
from jaxprox._src.support.checks import Rule, as_scalar, enforce, fraction
from jaxprox._src.support.naming import public


@public
class AdaptiveSR1(Method[SR1Memory]):
    """The published metric divided by `gamma`, so that rescaling the problem changes nothing.

    By default `rho` rises after a full step and falls after a shortened one, within
    `[0.1, 0.95]`, and curvature is measured only on the coordinates that moved.

    Args:
        rho: A value between 0 and 1 turns both adaptations off. 0.8 gives Becker and Fadili's
            zero-memory SR1 method, with a line search added.
    """

    def __init__(self, rho: chex.Numeric | None = None) -> None:
        self.rho = None if rho is None else as_scalar("rho", rho)
        enforce(self)

    def input_rules(self) -> Iterator[Rule]:
        yield fraction("rho", self.rho)

    def first_memory(self, objective: Objective, state: State[None]) -> SR1Memory:
        rho = FIRST_RHO if self.rho is None else self.rho
        return SR1Memory(Secant.first(state), jnp.asarray(rho, state.gradient.dtype))

    def advance(self, objective: Objective, state: State[SR1Memory]) -> State[SR1Memory]:
        return (sr1_step if self.rho is None else zero_memory_step)(objective, state)
