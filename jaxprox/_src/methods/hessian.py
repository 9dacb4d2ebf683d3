"""The Hessian of a built-in loss, in the form that is cheapest to apply."""

from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxprox._src.losses.base import Curvature, LinearModel
from jaxprox._src.numerics import divide, epsilon, matmul
from jaxprox._src.objective import Objective, Trial

_LEAST_CURVATURE = 0.01
_DAMPING = 2e-7  # Of the diagonal: about the rounding of a Gram matrix in float32.


class Centring(NamedTuple):
    """Variables in which the columns have weighted mean zero, and so part from the intercept.

    Only the intercept differs from the user's, and no penalty sees that.
    """

    means: Array | None
    layout: Any

    def move(self, d: Array) -> Array:
        """A move in these variables, as one in the user's."""
        if self.means is None:
            return d
        coef, intercept = self.layout.unflatten(d)
        return self.layout.flatten(LinearModel(coef, intercept - matmul(self.means, coef)))

    def slope(self, gradient: Array) -> Array:
        """The transpose of `move`."""
        if self.means is None:
            return gradient
        coef, intercept = self.layout.unflatten(gradient)
        shift = jnp.outer(self.means, intercept).reshape(coef.shape)
        return self.layout.flatten(LinearModel(coef - shift, intercept))


class Gram(NamedTuple):
    """The Hessian as a matrix."""

    matrix: Array
    diagonal: Array

    def apply(self, d: Array) -> Array:
        return matmul(self.matrix, d)


class Products(NamedTuple):
    """The Hessian as two products with the data."""

    objective: Objective
    curvature: Curvature
    centring: Centring
    diagonal: Array

    def apply(self, d: Array) -> Array:
        bent = self.curvature.apply(self.objective.predict(self.centring.move(d)))
        return self.centring.slope(self.objective.pull_back(bent)) + _DAMPING * self.diagonal * d


def _safe_curvature(objective: Objective, point: Trial) -> Curvature:
    """A row with slope but next to no curvature would send the step to infinity."""
    curvature = objective.loss._curvature(point.prediction, point.dual)
    least = _LEAST_CURVATURE * divide(jnp.abs(point.dual), objective.loss._reach(point.size))
    return curvature._replace(added=curvature.added + jnp.maximum(least - curvature.diagonal, 0))


def centred_hessian(objective: Objective, point: Trial) -> tuple[Gram | Products, Centring]:
    loss, curvature = objective.loss, _safe_curvature(objective, point)
    matrix, rows = loss._matrix, curvature.diagonal.reshape(len(point.dual), -1).mean(axis=1)
    total = jnp.sum(rows)
    means = divide(matrix.rmatvec(rows), total) if loss.intercept else None
    centring = Centring(means, objective.layout)
    if point.dual.ndim == 1 and matrix.suits_gram():
        # Unit columns and weights keep data of any scale within the range of float32.
        lengths = jnp.sqrt(loss._column_squares)
        gram = matrix.gram(divide(rows, total), means, divide(1, lengths))
        gram = total * lengths[:, None] * gram * lengths[None, :]
        if loss.intercept:
            gram = jnp.pad(gram, (0, 1)).at[-1, -1].set(total)
        diagonal = jnp.diag(gram)
        return Gram(gram + jnp.diag(_DAMPING * diagonal), diagonal), centring
    squares = matrix.column_squares(rows)
    if means is not None:
        squares = jnp.maximum(squares - total * means**2, 8 * epsilon(squares) * squares)
    diagonal = objective.layout.flatten(loss._spread(squares, total))
    return Products(objective, curvature, centring, diagonal), centring
