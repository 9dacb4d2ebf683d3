"""The alternating direction method of multipliers.

References:
    Boyd, Parikh, Chu, Peleato and Eckstein, "Distributed optimization and statistical learning
    via the alternating direction method of multipliers" (2011).

    Wohlberg, "ADMM penalty parameter selection by residual balancing" (2017).
"""

from collections.abc import Iterator
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxprox._src.checks import Rule, as_scalar, positive
from jaxprox._src.methods.base import Method, State
from jaxprox._src.methods.secant import first_step
from jaxprox._src.methods.smooth_prox import factorise, smooth_prox
from jaxprox._src.numerics import dot, epsilon
from jaxprox._src.objective import Objective

_IMBALANCE = 3.0
_MOST_CHANGES = 100  # Convergence is proved only if `rho` stops changing.


class Coupling(NamedTuple):
    """The weight `rho` of the constraint `x = z`, its lower bound, and its count of changes."""

    rho: Array
    least: Array
    changes: Array

    def balanced(self, primal: Array, dual: Array) -> "Coupling":
        """Doubles or halves `rho` if one squared relative residual far exceeds the other."""
        # Spiralling residuals would flip `rho` to and fro, so each change makes the next harder.
        margin = (_IMBALANCE * 1.1 ** self.changes.astype(primal.dtype)) ** 2
        up = primal > margin * dual
        down = (dual > margin * primal) & (self.rho > self.least)
        change = (up | down) & (self.changes < _MOST_CHANGES)
        rho = jnp.where(change, jnp.where(up, 2 * self.rho, self.rho / 2), self.rho)
        return Coupling(rho, self.least, self.changes + change.astype(jnp.int32))


class _Splitting(NamedTuple):
    multiplier: Array
    coupling: Coupling
    spectrum: Any


class ADMM(Method):
    """Splits `g(x) + h(z)` with `x = z`, and takes the prox of each in turn. It reports `z`.

    For dense least squares, the prox of `g` reuses one factorisation of the smaller Gram matrix.
    If that is large, or the data is sparse, it uses conjugate gradients, and for any other loss
    a few steps of `AdaptiveSR1`.

    Args:
        rho: The first weight of the constraint. None estimates it from the problem.
        balance: Whether to adjust `rho` so that the primal and dual residuals stay close.
    """

    _patience = 1000  # The iterates spiral, so the objective can rise for long.
    _unrolls = False

    def __init__(self, rho: Any = None, balance: bool = True) -> None:
        self.rho = None if rho is None else as_scalar("rho", rho)
        self.balance = bool(balance)
        self._enforce()

    def _rules(self) -> Iterator[Rule]:
        yield positive("rho", self.rho)

    def _first_coupling(self, state: State) -> Coupling:
        rho = 1 / first_step(state) if self.rho is None else self.rho
        changes = jnp.int32(0 if self.balance else _MOST_CHANGES)
        return Coupling(rho, epsilon(state.gradient) ** 0.5 * rho, changes)

    def _first_memory(self, objective: Objective, state: State) -> Any:
        # With this multiplier, a start at the optimum stays there.
        spectrum = factorise(objective, state.gradient.size)
        return _Splitting(-state.gradient, self._first_coupling(state), spectrum)

    def _advance(self, objective: Objective, state: State) -> State:
        (y, coupling, spectrum), previous = state.memory, state.point.x
        rho = coupling.rho
        x = smooth_prox(objective, spectrum, state, previous - y / rho, rho)
        z = objective.penalty.prox(x + y / rho, 1 / rho)
        y = y + rho * (x - z)

        # The two relative residuals, multiplied through by their denominators.
        primal = dot(x - z, x - z) * dot(y, y)
        dual = rho**2 * dot(z - previous, z - previous) * jnp.maximum(dot(x, x), dot(z, z))
        point = objective.trial(z)
        memory = _Splitting(y, coupling.balanced(primal, dual), spectrum)
        return State(point, objective.gradient_at(point), z, 1 / rho, memory, state.layout)
