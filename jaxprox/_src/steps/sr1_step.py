"""The scale-invariant memoryless SR1 step, which `AdaptiveSR1` and every inner solve take.

Reference:
    Becker and Fadili, "A quasi-Newton proximal splitting method", NIPS 2012.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxprox._src.problem.composite import Composite
from jaxprox._src.steps.line_search import descend
from jaxprox._src.steps.metrics import symmetric_rank_one
from jaxprox._src.steps.secant import Secant
from jaxprox._src.steps.state import State
from jaxprox._src.support.naming import storable

FIRST_RHO = 0.8
_LEAST_RHO, _MOST_RHO = 0.1, 0.95

RhoRule = Callable[[Array, Secant, Array], Array]
"""Maps `rho`, the new secant and the line search's `t` to the next `rho`."""


@storable
class SR1Memory(NamedTuple):
    """The last secant, and the share `rho` of its step size that the metric starts from."""

    secant: Secant
    rho: Array


def follow_line_search(rho: Array, secant: Secant, t: Array) -> Array:
    """Raises `rho` after a full step, and lowers it after a shortened one."""
    return jnp.where(t == 1, rho + 0.3 * (1 - rho), 0.7 * rho)


def sr1_step(
    objective: Composite,
    state: State[SR1Memory],
    next_rho: RhoRule | None = follow_line_search,
    scaling: float | Array = 1.0,
) -> State[SR1Memory]:
    """One step on the variable `x / scaling`.

    With a rule for `rho`, curvature is measured only on the coordinates that moved. With None,
    `rho` stays and all coordinates count, as in the reference.
    """
    secant, rho = state.memory
    gamma = rho * secant.step
    # The published metric divided by `gamma`, which then maps `s` to `y`.
    metric = symmetric_rank_one(secant.s, secant.y, gamma, step_size=gamma, scaling=scaling)
    new = descend(objective, state, metric)
    secant = secant.following(state, new, moved_only=next_rho is not None, scaling=scaling)
    if next_rho is not None:
        rho = jnp.clip(next_rho(rho, secant, new.step_size), _LEAST_RHO, _MOST_RHO)
    return new.with_memory(SR1Memory(secant, rho))
