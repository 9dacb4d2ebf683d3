"""The Hessian of a `Loss`, in the form that is cheapest to apply."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxprox._src.data.linear_model import LinearModel
from jaxprox._src.losses.row_mean import Curvature
from jaxprox._src.problem.composite import Point
from jaxprox._src.problem.linear_objective import LinearObjective
from jaxprox._src.support.numerics import divide, epsilon, matmul
from jaxprox._src.support.trees import Layout

_LEAST_CURVATURE = 0.01
_DAMPING = 2e-7  # Of the diagonal: about the rounding of a Gram matrix in float32.


class Centring(NamedTuple):
    """Variables in which the columns have weighted mean zero, and so part from the intercept.

    Only the intercept differs from the objective's, and no penalty sees that. Unlike the data's
    fixed shift, the means are weighted by the curvature, and last for one step.
    """

    means: Array | None
    layout: Layout

    def move(self, d: Array) -> Array:
        """A move in these variables, as one in the objective's."""
        if self.means is None:
            return d
        coef, intercept = self.layout.unflatten(d)
        return self.layout.flatten(LinearModel(coef, intercept - matmul(self.means, coef)))

    def gradient(self, gradient: Array) -> Array:
        """The objective's gradient, as one in these variables: the transpose of `move`."""
        if self.means is None:
            return gradient
        coef, intercept = self.layout.unflatten(gradient)
        correction = jnp.outer(self.means, intercept).reshape(coef.shape)
        return self.layout.flatten(LinearModel(coef - correction, intercept))


class Gram(NamedTuple):
    """The Hessian as a damped matrix, and its diagonal before the damping."""

    matrix: Array
    diagonal: Array

    def apply(self, d: Array) -> Array:
        return matmul(self.matrix, d)


class MatrixFree(NamedTuple):
    """The Hessian as two products with the data."""

    objective: LinearObjective
    curvature: Curvature
    centring: Centring
    diagonal: Array

    def apply(self, d: Array) -> Array:
        dual_change = self.curvature.apply(self.objective.predict(self.centring.move(d)))
        return (
            self.centring.gradient(self.objective.pull_back(dual_change))
            + _DAMPING * self.diagonal * d
        )


def floored_curvature(objective: LinearObjective, point: Point) -> Curvature:
    """A row with slope but next to no curvature would send the step to infinity."""
    curvature = objective.curvature(point)
    least = _LEAST_CURVATURE * divide(jnp.abs(point.dual), objective.prediction_scale(point))
    return curvature._replace(diagonal=jnp.maximum(curvature.diagonal, least))


def centred_hessian(objective: LinearObjective, point: Point) -> tuple[Gram | MatrixFree, Centring]:
    """A positive definite stand-in for the Hessian of `g` in centred variables, and the centring.

    It is floored and damped, and a Gram matrix is only as precise as float32.
    """
    data, curvature = objective.data, floored_curvature(objective, point)
    matrix, row_weights = data.matrix, curvature.diagonal.reshape(len(point.dual), -1).mean(axis=1)
    total = jnp.sum(row_weights)
    means = divide(matrix.rmatvec(row_weights), total) if data.has_intercept else None
    centring = Centring(means, objective.layout)
    if curvature.off_diagonal is None and matrix.suits_gram():
        # Unit columns and weights keep data of any scale within the range of float32.
        lengths = jnp.sqrt(data.column_squares)
        gram = matrix.gram(divide(row_weights, total), means, divide(1, lengths))
        gram = total * lengths[:, None] * gram * lengths[None, :]
        if data.has_intercept:
            gram = jnp.pad(gram, (0, 1)).at[-1, -1].set(total)
        diagonal = jnp.diag(gram)
        return Gram(gram + jnp.diag(_DAMPING * diagonal), diagonal), centring
    squares = matrix.column_squares(row_weights)
    if means is not None:
        squares = jnp.maximum(squares - total * means**2, 8 * epsilon(squares) * squares)
    diagonal = objective.flat(objective.model_shape.for_each_output(squares), at_intercept=total)
    return MatrixFree(objective, curvature, centring, diagonal), centring
