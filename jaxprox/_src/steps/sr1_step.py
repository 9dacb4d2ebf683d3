"""The scale-invariant memoryless SR1 step, which `AdaptiveSR1` and every inner solve take.

Reference:
    Becker and Fadili, "A quasi-Newton proximal splitting method", NIPS 2012.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxprox._src.problem.composite import Composite
from jaxprox._src.steps.line_search import descend
from jaxprox._src.steps.lowered_metric import Lowered
from jaxprox._src.steps.metrics import symmetric_rank_one
from jaxprox._src.steps.secant import Secant
from jaxprox._src.steps.state import State
from jaxprox._src.support.naming import storable
from jaxprox._src.support.reductions import sums

FIRST_RHO = 0.8
_LEAST_RHO, _MOST_RHO = 0.1, 0.95


@storable
class SR1Memory(NamedTuple):
    """The last secant, and the share `rho` of its step size that the metric starts from."""

    secant: Secant
    rho: Array


def follow_line_search(rho: Array, t: Array) -> Array:
    """Raises `rho` after a full step, and lowers it after a shortened one."""
    return jnp.where(t == 1, rho + 0.3 * (1 - rho), 0.7 * rho)


def bounded(rho: Array) -> Array:
    return jnp.clip(rho, _LEAST_RHO, _MOST_RHO)


def sr1_step(objective: Composite, state: State[SR1Memory]) -> State[SR1Memory]:
    """One adaptive step: `rho` follows the line search, and only coordinates that moved count."""
    secant, rho = state.memory
    s, y, step = secant
    ss, sy = sums(s * s, s * y)
    new = descend(objective, state, Lowered.fitted(s, y, ss, step, sy, rho, 1.0))
    secant = secant.following(state, new, moved_only=True)
    return new.with_memory(SR1Memory(secant, bounded(follow_line_search(rho, new.step_size))))


def zero_memory_step(objective: Composite, state: State[SR1Memory]) -> State[SR1Memory]:
    """The step of the reference: `rho` stays, all coordinates count, and the prox is exact."""
    secant, rho = state.memory
    gamma = rho * secant.step
    # The published metric divided by `gamma`, which then maps `s` to `y`.
    new = descend(objective, state, symmetric_rank_one(secant.s, secant.y, gamma, step_size=gamma))
    return new.with_memory(SR1Memory(secant.following(state, new), rho))
