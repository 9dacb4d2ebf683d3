"""The least-squares loss."""

import jax.numpy as jnp
import optax
from jax import Array, lax
from jax.flatten_util import ravel_pytree

from jaxprox._src.losses.base import Loss


class LeastSquares(Loss):
    """`mean((A @ x - b) ** 2) / 2`. See `Loss` for the arguments.

    Example:
        >>> print(jp.LeastSquares([[1, 0], [0, 2]], [1, 0])(jnp.ones(2)))
        1.0
    """

    def row_sum_bound(self) -> Array:
        """Returns the largest absolute row sum of the Hessian, which bounds its norm `L`.

        So `1 / loss.row_sum_bound()` is a safe fixed step for `ISTA` and `FISTA`.
        """
        zeros, unflatten = ravel_pytree(self._zeros())

        def row_sum(index: Array) -> Array:
            prediction = self._predict(unflatten(zeros.at[index].set(1)))
            return optax.tree.norm(self._pull_back(self._weights * prediction), ord=1)

        return jnp.max(lax.map(row_sum, jnp.arange(zeros.size), batch_size=64))

    def _row_losses(self, prediction: Array) -> Array:
        return (prediction - self._targets) ** 2 / 2

    def _row_conjugates(self, slopes: Array) -> Array:
        return slopes * (slopes / 2 + self._targets)

    def _reach(self, value: Array) -> Array:
        return jnp.sqrt(2 * value)
