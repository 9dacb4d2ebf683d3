"""The alternating direction method of multipliers.

Reference:
    Boyd, Parikh, Chu, Peleato and Eckstein, "Distributed optimization and statistical learning
    via the alternating direction method of multipliers" (2011).
"""

from collections.abc import Iterator
from typing import NamedTuple

import chex
import jax.numpy as jnp
from jax import Array

from jaxprox._src.methods.base import Method
from jaxprox._src.problem.objective import Objective
from jaxprox._src.steps.coupling import Coupling
from jaxprox._src.steps.smooth_prox import Spectrum, factorise, smooth_prox
from jaxprox._src.steps.state import State
from jaxprox._src.support.checks import Rule, as_scalar, enforce, positive
from jaxprox._src.support.naming import public, storable
from jaxprox._src.support.numerics import dot


@storable
class Splitting(NamedTuple):
    """The multiplier of `x = z`, its weight, and any factors of the Hessian."""

    multiplier: Array
    coupling: Coupling
    spectrum: Spectrum | None


@public
class ADMM(Method):
    """Splits `g(x) + h(z)` with `x = z`, and takes the prox of each in turn. It reports `z`.

    For dense least squares, the prox of `g` reuses one factorisation of the smaller Gram matrix.
    If that is large, or the data is sparse, it uses conjugate gradients, and for any other loss
    a few steps of `AdaptiveSR1`.

    Args:
        rho: The first weight of the constraint. None estimates it from the problem.
        balance: Whether to adjust `rho` so that the primal and dual residuals stay close.
    """

    patience = 1000  # The iterates spiral, so the objective can rise for long.
    can_unroll = False

    def __init__(self, rho: chex.Numeric | None = None, balance: bool = True) -> None:
        self.rho = None if rho is None else as_scalar("rho", rho)
        self.balance = bool(balance)
        enforce(self)

    def input_rules(self) -> Iterator[Rule]:
        yield positive("rho", self.rho)

    def first_memory(self, objective: Objective, state: State[None]) -> tuple[object, ...]:
        # With this multiplier, a start at the optimum stays there.
        coupling = Coupling.first(state, self.rho, self.balance)
        return Splitting(-state.gradient, coupling, factorise(objective))

    def advance(self, objective: Objective, state: State) -> State:
        (y, coupling, spectrum), previous = state.memory, state.point.x
        rho = coupling.rho
        x = smooth_prox(objective, spectrum, state, previous - y / rho, rho)
        z = objective.penalty.prox(x + y / rho, 1 / rho)
        y = y + rho * (x - z)

        # The two relative residuals, multiplied through by their denominators.
        primal = dot(x - z, x - z) * dot(y, y)
        dual = rho**2 * dot(z - previous, z - previous) * jnp.maximum(dot(x, x), dot(z, z))
        point = objective.evaluate(z)
        memory = Splitting(y, coupling.balanced(primal, dual), spectrum)
        return State(point, objective.gradient_at(point), z, 1 / rho, memory, state.layout)
