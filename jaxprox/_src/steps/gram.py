"""The Hessian of a `Loss` as a matrix, in variables where the columns are centred."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxprox._src.data.data import Data
from jaxprox._src.linalg.cholesky import diagonal
from jaxprox._src.support.numerics import divide, matmul
from jaxprox._src.support.types import HostOrDevice

DAMPING = 2e-7
"""Of the diagonal: about the rounding of a Gram matrix in float32."""


class Gram(NamedTuple):
    """The Hessian as a damped matrix, and its diagonal before the damping."""

    matrix: Array
    diagonal: Array

    def apply(self, d: Array) -> Array:
        return matmul(self.matrix, d)

    @classmethod
    def of(
        cls, data: Data, row_weights: Array, means: Array | None, squares: HostOrDevice
    ) -> "Gram":
        """`means` are from `weighted_means`, and `squares` are about those of the columns."""
        # Unit columns and weights keep data of any scale within the range of float32.
        total, lengths = jnp.sum(row_weights), jnp.sqrt(squares)
        gram = data.matrix.gram(divide(row_weights, total), means, divide(1, lengths))
        gram = total * lengths[:, None] * gram * lengths[None, :]
        if means is not None:
            gram = jnp.pad(gram, (0, 1)).at[-1, -1].set(total)
        return cls(gram + jnp.diag(DAMPING * diagonal(gram)), diagonal(gram))


def weighted_means(data: Data, row_weights: Array) -> Array | None:
    """Those of the columns. None if there is no intercept to absorb them."""
    if not data.has_intercept:
        return None
    return divide(data.matrix.rmatvec(row_weights), jnp.sum(row_weights))
