"""The L1 norm."""

from collections.abc import Iterator
from typing import Self

import chex
import jax
import jax.numpy as jnp
import optax
from jax import Array

from jaxprox._src.penalties.base import Step, indicator, times
from jaxprox._src.penalties.sparsifying import Sparsifying
from jaxprox._src.support.checks import Rule, as_floats, nonnegative
from jaxprox._src.support.naming import public
from jaxprox._src.support.node import replace
from jaxprox._src.support.numerics import divide
from jaxprox._src.support.reductions import sums
from jaxprox._src.support.trees import broadcast_like
from jaxprox._src.support.types import PyTree


def soft_threshold(v: Array, threshold: chex.Numeric) -> Array:
    """Moves `v` towards zero by `threshold`, and no further."""
    return jnp.where(jnp.abs(v) < threshold, 0, v - jnp.sign(v) * threshold)


@public
class L1(Sparsifying):
    """The lasso penalty `lam * sum(weights * |x|)`.

    Args:
        lam: The strength.
        weights: Nonnegative factors that broadcast to `x`. Zero leaves a coordinate free.
        positive: Whether to require `x >= 0` too.

    Example:
        >>> print(jp.L1(1.0).prox(jnp.array([3.0, -0.5]), 1.0))
        [2. 0.]
    """

    separable = True

    def __init__(self, lam: chex.Numeric, weights: PyTree = None, positive: bool = False) -> None:
        self.weights = as_floats("weights", weights)
        self.positive = bool(positive)
        super().__init__(lam)

    def __call__(self, x: PyTree) -> Array:
        x = as_floats("x", x)
        sizes = jax.tree.map(jnp.abs, x)
        if self.weights is not None:
            sizes = optax.tree.mul(sizes, broadcast_like("weights", self.weights, x))
        total = optax.tree.sum(jax.tree.map(lambda leaf: sums(leaf)[0], sizes))
        value = times(self.lam, times(self._l1_share, total))
        return value + indicator(optax.tree.min(x) >= 0, x) if self.positive else value

    def prox(self, v: PyTree, step: Step) -> PyTree:
        def shrink(leaf: Array, strength: Array, step: Array) -> Array:
            if self.positive:
                return jnp.where(leaf < strength * step, 0, leaf - strength * step)
            return soft_threshold(leaf, strength * step)

        v = as_floats("v", v)
        return jax.tree.map(shrink, v, self._l1_strengths(v), broadcast_like("step", step, v))

    @property
    def _l1_share(self) -> float | Array:
        return 1.0

    def _l1_strengths(self, x: PyTree) -> PyTree:
        return jax.tree.map(lambda lam: times(self._l1_share, lam), self._strengths(x))

    def _strengths(self, x: PyTree) -> PyTree:
        lams = broadcast_like("lam", self.lam, x)
        if self.weights is None:
            return lams
        return optax.tree.mul(lams, broadcast_like("weights", self.weights, x))

    def restricted_to_columns(self, columns: Array, coef: Array) -> Self:
        if self.weights is None:
            return self
        return replace(self, weights=broadcast_like("weights", self.weights, coef)[columns])

    def _pull(self, v: Array) -> Array:
        """How hard `v` pulls each coefficient away from zero."""
        return v if self.positive else jnp.abs(v)

    def violations_at_zero(self, gradient: Array) -> Array:
        return self._pull(-gradient) - self._l1_strengths(gradient)

    def unpenalised_entries(self, coef: Array) -> Array:
        return self._strengths(coef) == 0

    def penalised_dual_norm(self, v: Array) -> Array:
        pulled = ~self.unpenalised_entries(v) & (self._pull(v) > 0)
        return jnp.max(jnp.where(pulled, divide(self._pull(v), self._l1_strengths(v), jnp.inf), 0))

    def input_rules(self) -> Iterator[Rule]:
        yield from super().input_rules()
        yield nonnegative("weights", self.weights)
