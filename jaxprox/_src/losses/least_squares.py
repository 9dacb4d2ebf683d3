"""The least-squares loss."""

import jax.numpy as jnp
from jax import Array

from jaxprox._src.losses.base import Loss


class LeastSquares(Loss):
    """`mean((A @ x - b) ** 2) / 2`. See `Loss` for the arguments.

    Example:
        >>> print(jp.LeastSquares([[1, 0], [0, 2]], [1, 0])(jnp.ones(2)))
        1.0
    """

    def _row_losses(self, prediction: Array) -> Array:
        return (prediction - self._targets) ** 2 / 2

    def _reach(self, value: Array) -> Array:
        return jnp.sqrt(2 * value)
