"""The weight that ADMM gives the constraint `x = z`, and its adjustment.

Reference:
    Wohlberg, "ADMM penalty parameter selection by residual balancing" (2017).
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxprox._src.steps.secant import first_step_size
from jaxprox._src.steps.state import State
from jaxprox._src.support.naming import storable
from jaxprox._src.support.numerics import epsilon

_IMBALANCE = 3.0
_MOST_CHANGES = 100  # Convergence is proved only if `rho` stops changing.


@storable
class Coupling(NamedTuple):
    """The weight `rho` of the constraint `x = z`, its lower bound, and its count of changes."""

    rho: Array
    least: Array
    changes: Array

    @classmethod
    def first(cls, state: State[None], rho: float | Array | None, balance: bool) -> "Coupling":
        """None estimates `rho` from the problem. Without `balance`, it never changes."""
        rho = 1 / first_step_size(state) if rho is None else jnp.asarray(rho)
        changes = jnp.int32(0 if balance else _MOST_CHANGES)
        return cls(rho, epsilon(state.gradient) ** 0.5 * rho, changes)

    def balanced(self, primal: Array, dual: Array) -> "Coupling":
        """Doubles or halves `rho` if one squared relative residual far exceeds the other."""
        # Spiralling residuals would flip `rho` to and fro, so each change makes the next harder.
        margin = (_IMBALANCE * 1.1 ** self.changes.astype(primal.dtype)) ** 2
        up = primal > margin * dual
        down = (dual > margin * primal) & (self.rho > self.least)
        change = (up | down) & (self.changes < _MOST_CHANGES)
        rho = jnp.where(change, jnp.where(up, 2 * self.rho, self.rho / 2), self.rho)
        return Coupling(rho, self.least, self.changes + change.astype(jnp.int32))
