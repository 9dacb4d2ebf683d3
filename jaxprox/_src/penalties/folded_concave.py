"""Penalties that start as the lasso does and level off, and so leave large coefficients alone.

No method meets their concavity. Each step minimises the weighted lasso that lies above the penalty
and touches it at the iterate, and so lowers the true objective too.

Reference:
    Zou and Li, "One-step sparse estimates in nonconcave penalized likelihood models", Annals of
    Statistics 36 (2008).
"""

from collections.abc import Iterator
from typing import ClassVar, Self

import chex
import jax
import jax.numpy as jnp
import numpy as np
import optax
from jax import Array

from jaxprox._src.penalties.base import Step, times
from jaxprox._src.penalties.l1 import L1
from jaxprox._src.penalties.moduli import keeping_phases, of_moduli
from jaxprox._src.penalties.sparsifying import Sparsifying
from jaxprox._src.support.checks import Rule, as_floats, as_scalar, nonnegative
from jaxprox._src.support.node import replace
from jaxprox._src.support.numerics import divide
from jaxprox._src.support.trees import Layout, broadcast_like
from jaxprox._src.support.types import PyTree


class FoldedConcave(Sparsifying):
    """In `|x|`, the slope is `lam` up to `knee * lam`, and falls evenly to zero at `gamma * lam`.

    A coefficient's `lam` is the penalty's, times its weight.
    """

    separable = True
    knee: ClassVar[float]

    def __init__(self, lam: chex.Numeric, gamma: chex.Numeric, weights: PyTree) -> None:
        self.gamma = as_scalar("gamma", gamma)
        self.weights = as_floats("weights", weights)
        super().__init__(lam)

    @of_moduli
    def __call__(self, x: PyTree) -> Array:
        sizes = jax.tree.map(jnp.abs, x)
        return optax.tree.sum(jax.tree.map(self._value, sizes, self._lams(x)))

    @keeping_phases
    def prox(self, v: PyTree, step: Step) -> PyTree:
        """The global minimiser. From a step of `gamma - knee` on, it jumps."""

        def shrink(leaf: Array, lam: Array, step: Array) -> Array:
            size, knee, level_from = jnp.abs(leaf), self.knee * lam, times(self.gamma, lam)
            bend = times(self.concavity_bound(), step)
            near = jnp.where(size < step * lam, 0, size - step * lam)
            middle = divide(size - bend * level_from, 1 - bend)
            smoothly = jnp.where(near <= knee, near, middle)

            def cost(candidate: Array) -> Array:
                return step * self._value(candidate, lam) + (candidate - size) ** 2 / 2

            near = jnp.where(near <= knee, near, knee)
            is_kept = (size >= level_from) & ((bend < 1) | (cost(size) <= cost(near)))
            return jnp.where(is_kept, leaf, jnp.sign(leaf) * jnp.where(bend < 1, smoothly, near))

        return jax.tree.map(shrink, v, self._lams(v), broadcast_like("step", step, v))

    def concavity_bound(self) -> float | Array:
        return 1 / (self.gamma - self.knee)

    @of_moduli
    def convex_majorant_at(self, x: PyTree) -> "Majorant":
        def slope(leaf: Array, lam: Array) -> Array:
            falling = times(self.concavity_bound(), times(self.gamma, lam) - jnp.abs(leaf))
            return jnp.where(jnp.abs(leaf) <= self.knee * lam, lam, jnp.maximum(falling, 0))

        slopes = jax.tree.map(slope, x, self._lams(x))
        return Majorant(self, slopes, self(x) - optax.tree.vdot(slopes, jax.tree.map(jnp.abs, x)))

    def restricted_to_columns(self, columns: Array, coef: Array) -> Self:
        return replace(self, weights=self._lasso().restricted_to_columns(columns, coef).weights)

    def violations_at_zero(self, gradient: Array) -> Array:
        return self._lasso().violations_at_zero(gradient)

    def unpenalised_entries(self, coef: Array) -> Array:
        return self._lams(coef) == 0

    def penalised_dual_norm(self, v: Array) -> Array:
        return self._lasso().penalised_dual_norm(v)

    def input_rules(self) -> Iterator[Rule]:
        yield from super().input_rules()
        yield nonnegative("weights", self.weights)
        least = self.knee + 1
        message = f"gamma must be finite and above {least:g}"
        yield Rule(message, self.gamma, lambda gamma: (gamma > least) & (gamma < np.inf))

    def _lasso(self) -> L1:
        """What the penalty is at zero."""
        return L1(self.lam, self.weights)

    def _lams(self, x: PyTree) -> PyTree:
        return self._lasso().coordinate_strengths(x)

    def _value(self, size: Array, lam: Array) -> Array:
        level_from = times(self.gamma, lam)
        size = jnp.where(size < level_from, size, level_from)
        past_knee = jnp.where(size > self.knee * lam, size - self.knee * lam, 0)
        return lam * size - times(self.concavity_bound(), past_knee**2) / 2


class Majorant(L1):
    """`lam * (sum(weights * |x|) + height)`, which at `lam = 1` touches `exact` from above."""

    def __init__(self, exact: FoldedConcave, weights: PyTree, height: Array) -> None:
        self.exact = exact
        self.height = height
        super().__init__(jnp.ones((), Layout(weights).dtype), weights)

    def __call__(self, x: PyTree) -> Array:
        return super().__call__(x) + self.lam * self.height

    def scaled_conjugate(self, v: Array, x: Array) -> tuple[Array, float | Array]:
        factor, conjugate = super().scaled_conjugate(v, x)
        return factor, conjugate - self.lam * self.height
