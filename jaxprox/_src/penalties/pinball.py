"""The pinball, or check, function of quantile regression.

Reference:
    Koenker and Bassett, "Regression quantiles", Econometrica 46 (1978).
"""

from collections.abc import Iterator

import chex
import jax
import jax.numpy as jnp
import optax
from jax import Array

from jaxprox._src.penalties.base import Regulariser, Step, times
from jaxprox._src.penalties.box import clip
from jaxprox._src.support.checks import Rule, as_floats, as_scalar, nonnegative, proportion
from jaxprox._src.support.naming import public
from jaxprox._src.support.trees import broadcast_like
from jaxprox._src.support.types import PyTree


@public
class Pinball(Regulariser):
    """`lam * sum(weights * maximum((1 - quantile) * x, -quantile * x))`.

    Here `x` is a prediction less its target. So `Composed(Pinball(1.0, quantile), A, b)` is
    least where that share of the targets `b` lies below the predictions.

    Args:
        lam: The strength.
        quantile: From 0 to 1. At 0.5, this is half the L1 norm.
        weights: Nonnegative factors that broadcast to `x`.

    Example:
        >>> b = jnp.array([1.0, 2.0, 3.0, 4.0, 50.0])
        >>> print(jp.minimize(None, jp.Composed(jp.Pinball(1.0, 0.7), jnp.ones((5, 1)), b)).x)
        [4.]
    """

    separable = True

    def __init__(
        self, lam: chex.Numeric, quantile: chex.Numeric = 0.5, weights: PyTree = None
    ) -> None:
        self.quantile = as_scalar("quantile", quantile)
        self.weights = as_floats("weights", weights)
        super().__init__(lam)

    def __call__(self, x: PyTree) -> Array:
        def charge(leaf: Array, low: Array, high: Array) -> Array:
            return jnp.where(leaf < 0, low, high) * leaf

        x = as_floats("x", x)
        return optax.tree.sum(jax.tree.map(charge, x, *self.slopes_beside_zero(x)))

    def prox(self, v: PyTree, step: Step) -> PyTree:
        def shrink(leaf: Array, step: Array, low: Array, high: Array) -> Array:
            return leaf - clip(leaf, step * low, step * high)

        v = as_floats("v", v)
        return jax.tree.map(shrink, v, broadcast_like("step", step, v), *self.slopes_beside_zero(v))

    def prox_of_conjugate(self, v: PyTree, step: Step) -> PyTree:
        return jax.tree.map(clip, v, *self.slopes_beside_zero(v))

    def may_be_infinite(self) -> bool:
        return False

    def slopes_beside_zero(self, x: PyTree) -> tuple[PyTree, PyTree]:
        """For each entry, the slope below zero and the slope above. Internal."""
        weights = broadcast_like("weights", 1.0 if self.weights is None else self.weights, x)

        def scaled(share: chex.Numeric) -> PyTree:
            return jax.tree.map(lambda weight: times(share, times(self.lam, weight)), weights)

        return scaled(-self.quantile), scaled(1 - self.quantile)

    def input_rules(self) -> Iterator[Rule]:
        yield from super().input_rules()
        yield proportion("quantile", self.quantile)
        yield nonnegative("weights", self.weights)
