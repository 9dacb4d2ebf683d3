"""The least-squares loss."""

import jax.numpy as jnp
import optax
from jax import Array, lax
from numpy.typing import ArrayLike

from jaxprox._src.data.data import Data
from jaxprox._src.losses.base import Loss
from jaxprox._src.matrices.convert import MatrixLike
from jaxprox._src.staging.compilation import compiled
from jaxprox._src.support.checks import as_array
from jaxprox._src.support.complex_numbers import squared_modulus
from jaxprox._src.support.naming import public


@public
class LeastSquares(Loss):
    """`mean((A @ x - b) ** 2) / 2`. See `Loss` for the arguments.

    For a multitask fit, `b` is a matrix with one column a task, and so is `x`. The tasks' losses
    are summed. A matrix with one column counts as a vector.

    If `A` or `b` is complex, so is `x`, and the squares are those of the moduli.

    Example:
        >>> print(jp.LeastSquares([[1, 0], [0, 2]], [1, 0])(jnp.ones(2)))
        1.0
    """

    always_finite = rises_in_every_direction = may_be_complex = True
    _shape_of_tasks: tuple[int, ...] = ()

    def __init__(
        self,
        A: MatrixLike,
        b: ArrayLike,
        *,
        sample_weight: ArrayLike | None = None,
        intercept: bool = False,
        offset: ArrayLike | None = None,
    ) -> None:
        b = as_array("b", b, or_complex=True)
        if b.ndim == 2 and b.shape[1] > 1:
            self.output_shape = self._shape_of_tasks = b.shape[1:]  # type: ignore[misc]
        super().__init__(A, b, sample_weight=sample_weight, intercept=intercept, offset=offset)

    def shape_of_one_target(self) -> tuple[int, ...]:
        return self._shape_of_tasks

    def row_loss(self, prediction: Array, target: Array) -> Array:
        return self._over_tasks(squared_modulus(prediction - target) / 2)

    def row_conjugate(self, slope: Array, target: Array) -> Array:
        return self._over_tasks(slope * (slope / 2 + target))

    def row_duality_gap(self, prediction: Array, target: Array, slope: Array) -> Array:
        return self._over_tasks((prediction - target - slope) ** 2 / 2)

    def prediction_scale(self, value: Array) -> Array:
        return jnp.sqrt(2 * value)

    def row_sum_bound(self) -> Array:
        """Returns the largest absolute row sum of the Hessian, which bounds its norm `L`.

        So `1 / loss.row_sum_bound()` is a safe fixed step for `ISTA` and `FISTA`.
        """
        if self.prepared_data.is_complex:
            raise TypeError("row_sum_bound needs real data")
        return _row_sum_bound(self.prepared_data)

    def _over_tasks(self, entries: Array) -> Array:
        return entries.sum(axis=1) if self._shape_of_tasks else entries


@compiled
def _row_sum_bound(data: Data) -> Array:
    layout = data.model_shape(()).layout()
    zeros = jnp.zeros(layout.size, layout.dtype)

    def row_sum(index: Array) -> Array:
        prediction = data.predict(layout.unflatten(zeros.at[index].set(1)))
        return optax.tree.norm(data.pull_back(prediction * data.weights), ord=1)

    return jnp.max(lax.map(row_sum, jnp.arange(zeros.size), batch_size=64))
