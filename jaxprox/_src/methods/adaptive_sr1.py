"""Memoryless SR1 without units, choosing `rho` as it runs.

Reference:
    Becker and Fadili, "A quasi-Newton proximal splitting method", NIPS 2012.
"""

from collections.abc import Iterator
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxprox._src.checks import Rule, as_scalar, fraction
from jaxprox._src.methods.base import Method, State
from jaxprox._src.methods.line_search import descend
from jaxprox._src.methods.metrics import symmetric_rank_one
from jaxprox._src.methods.secant import Secant
from jaxprox._src.objective import Objective

_LEAST_RHO, _FIRST_RHO, _MOST_RHO = 0.1, 0.8, 0.95


class _Memory(NamedTuple):
    secant: Secant
    rho: Array


class AdaptiveSR1(Method):
    """The published metric divided by `gamma`, so that rescaling the problem changes nothing.

    By default `rho` rises after a full step and falls after a shortened one, within
    `[0.1, 0.95]`, and curvature is measured only on the coordinates that moved.

    Args:
        rho: A value between 0 and 1 turns both adaptations off. 0.8 gives Becker and Fadili's
            zero-memory SR1 method, with a line search added.
    """

    def __init__(self, rho: Any = None) -> None:
        self.rho = None if rho is None else as_scalar("rho", rho)
        self._enforce()

    def _rules(self) -> Iterator[Rule]:
        yield fraction("rho", self.rho)

    def _first_memory(self, objective: Objective, state: State) -> _Memory:
        return self._memory_for(Secant.first(state))

    def _memory_for(self, secant: Secant) -> _Memory:
        rho = _FIRST_RHO if self.rho is None else self.rho
        return _Memory(secant, jnp.asarray(rho, secant.s.dtype))

    def _next_rho(self, rho: Array, secant: Secant, t: Array) -> Array:
        return jnp.where(t == 1, rho + 0.3 * (1 - rho), 0.7 * rho)

    def _advance(self, objective: Objective, state: State, units: Any = 1.0) -> State:
        secant, rho = state.memory
        gamma = rho * secant.step
        metric = symmetric_rank_one(secant.s, secant.y, gamma, gamma, units)
        new = descend(objective, state, metric)
        secant = secant.following(state, new, moved_only=self.rho is None, units=units)
        if self.rho is None:
            rho = jnp.clip(self._next_rho(rho, secant, new.step_size), _LEAST_RHO, _MOST_RHO)
        return new._replace(memory=_Memory(secant, rho))
