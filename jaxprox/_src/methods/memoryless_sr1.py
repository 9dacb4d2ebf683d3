"""The proximal memoryless SR1 method, as published.

Reference:
    Nakayama and Narushima, "Global convergence of a proximal memoryless symmetric rank one
    method for minimizing composite functions", Proceedings of NACA-ICOTA 2019, II, 99-108.
"""

from collections.abc import Iterator

import chex
import jax.numpy as jnp
from jax import Array

from jaxprox._src.methods.base import Method
from jaxprox._src.problem.objective import Objective
from jaxprox._src.steps.line_search import descend
from jaxprox._src.steps.metrics import RankOne, inner_products, symmetric_rank_one
from jaxprox._src.steps.state import State
from jaxprox._src.support.checks import Rule, as_scalar, enforce, fraction, positive
from jaxprox._src.support.naming import public
from jaxprox._src.support.numerics import divide
from jaxprox._src.support.reductions import sums


def _regularise(s: Array, y: Array, nu_bar: float | Array) -> Array:
    """Returns `z = y + nu s`, where `nu` makes `s'z` positive even if `g` is not convex."""
    curvature = divide(*sums(s * y, s * s))
    nu = jnp.where(curvature >= 0, nu_bar * (1 - curvature), nu_bar - curvature)
    return y + jnp.where(curvature >= nu_bar, 0, nu) * s


@public
class MemorylessSR1(Method[tuple[Array, Array]]):
    """Nakayama and Narushima's method, with the metric `B = I + w w' / w's`, `w = gamma z - s`.

    It is not scale-free: off the direction `w` it always steps by 1.

    Args:
        rho: Sets `gamma`: `rho s'z / z'z` if below 1, and `rho s's / s'z` if above.
        nu_bar: The curvature below which `y` is regularised to `z`.
        delta: The share of the predicted decrease that Armijo's rule demands.
        beta: The factor that shortens a step.
    """

    def __init__(
        self,
        rho: chex.Numeric = 0.9,
        nu_bar: chex.Numeric = 1e-3,
        delta: chex.Numeric = 1e-3,
        beta: chex.Numeric = 0.5,
    ) -> None:
        self.rho = as_scalar("rho", rho)
        self.nu_bar = as_scalar("nu_bar", nu_bar)
        self.delta = as_scalar("delta", delta)
        self.beta = as_scalar("beta", beta)
        enforce(self)

    def input_rules(self) -> Iterator[Rule]:
        yield positive("rho", self.rho)
        yield Rule("rho must not be 1, where the metric is singular", self.rho, lambda v: v != 1)
        yield fraction("nu_bar", self.nu_bar)
        yield fraction("delta", self.delta)
        yield fraction("beta", self.beta)

    def first_memory(self, objective: Objective, state: State[None]) -> tuple[Array, Array]:
        zeros = jnp.zeros_like(state.gradient)
        return zeros, zeros  # With `s = 0`, the metric is the identity.

    def _metric(self, s: Array, y: Array) -> RankOne:
        z = _regularise(s, y, self.nu_bar)
        ss, sz, zz = inner_products(s, z)
        below, above = divide(sz, zz), divide(ss, sz)
        gamma = self.rho * jnp.where(self.rho < 1, below, above)
        return symmetric_rank_one(s, z, gamma, step_size=jnp.ones_like(gamma))

    def advance(
        self, objective: Objective, state: State[tuple[Array, Array]]
    ) -> State[tuple[Array, Array]]:
        new = descend(objective, state, self._metric(*state.memory), self.delta, self.beta)
        return new.with_memory((new.point.x - state.point.x, new.gradient - state.gradient))
