"""The L1 norm."""

from collections.abc import Iterator
from typing import Any

import jax
import jax.numpy as jnp
import optax
from jax import Array

from jaxprox._src.checks import Rule, as_floats, nonnegative
from jaxprox._src.penalties.base import Regulariser, indicator, times
from jaxprox._src.trees import PyTree, broadcast_like


def soft_threshold(v: Array, threshold: Any) -> Array:
    """Moves `v` towards zero by `threshold`, and no further."""
    return jnp.where(jnp.abs(v) < threshold, 0, v - jnp.sign(v) * threshold)


class L1(Regulariser):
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

    def __init__(self, lam: Any, weights: PyTree = None, positive: bool = False) -> None:
        self.weights = as_floats("weights", weights)
        self.positive = bool(positive)
        super().__init__(lam)

    def __call__(self, x: PyTree) -> Array:
        x = as_floats("x", x)
        sizes = jax.tree.map(jnp.abs, x)
        if self.weights is not None:
            sizes = optax.tree.mul(sizes, broadcast_like("weights", self.weights, x))
        value = times(self.lam, times(self._l1_share, optax.tree.sum(sizes)))
        return value + indicator(optax.tree.min(x) >= 0, x) if self.positive else value

    def prox(self, v: PyTree, step: Any) -> PyTree:
        def shrink(leaf: Array, slope: Array, step: Array) -> Array:
            if self.positive:
                return jnp.where(leaf < slope * step, 0, leaf - slope * step)
            return soft_threshold(leaf, slope * step)

        v = as_floats("v", v)
        return jax.tree.map(shrink, v, self._slopes(v), broadcast_like("step", step, v))

    @property
    def _l1_share(self) -> Any:
        return 1.0

    def _slopes(self, x: PyTree) -> PyTree:
        return jax.tree.map(lambda lam: times(self._l1_share, lam), self._strengths(x))

    def _strengths(self, x: PyTree) -> PyTree:
        lams = broadcast_like("lam", self.lam, x)
        if self.weights is None:
            return lams
        return optax.tree.mul(lams, broadcast_like("weights", self.weights, x))

    def _rules(self) -> Iterator[Rule]:
        yield from super()._rules()
        yield nonnegative("weights", self.weights)
