"""The Hessian of a `Loss`, in the form that is cheapest to apply.

| columns | lanes that share them | form |
| --- | --- | --- |
| Many or sparse; or outputs or rows are coupled | Any | `MatrixFree` |
| Few | One, or few enough for the memory | A `Gram` each |
| Few | More, on least squares with the same weights | One `Gram` for all |
| Few | More, and the columns are long | `Blend` |
| Few | More, and the columns are short | `Factored` |
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxprox._src.data.linear_model import LinearModel
from jaxprox._src.losses.whole_loss import Curvature
from jaxprox._src.problem.composite import Point
from jaxprox._src.problem.linear_objective import LinearObjective
from jaxprox._src.steps.gram import DAMPING, Gram, weighted_means
from jaxprox._src.steps.shared_hessian import Blend, Factored
from jaxprox._src.support import tuning
from jaxprox._src.support.numerics import divide, epsilon, matmul
from jaxprox._src.support.trees import Layout

_LEAST_CURVATURE = 0.01
_RARITY = 2  # Classes share one diagonal, unless their curvature is this many times below the mean.
_LONG = 16  # Rows a column. With fewer, products with the data cost little more than a blend's.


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
            + DAMPING * self.diagonal * d
        )


def floored_curvature(objective: LinearObjective, point: Point) -> Curvature:
    """A row with slope but next to no curvature would send the step to infinity."""
    curvature = objective.curvature(point)
    least = _LEAST_CURVATURE * divide(jnp.abs(point.dual), objective.prediction_scale(point))
    return curvature._replace(diagonal=jnp.maximum(curvature.diagonal, least))


def fits_every_lane(objective: LinearObjective, num_rows: int = 0) -> bool:
    """Whether each lane may hold a square matrix for the variable, and this many more rows."""
    lockstep, layout = objective.lockstep, objective.layout
    entries = lockstep.num_lanes * layout.size * (layout.size + num_rows)
    suited = tuning.current()
    room = suited.lane_bytes if layout.size <= suited.factored_columns else tuning.HESSIAN_BYTES
    return not lockstep.shares_matrix or entries * layout.dtype.itemsize <= room


def centred_hessian(
    objective: LinearObjective, point: Point
) -> tuple[Gram | Blend | Factored | MatrixFree, Centring]:
    """A positive definite stand-in for the Hessian of `g` in centred variables, and the centring.

    It is floored and damped, and for few columns only as precise as float32.
    """
    data, lockstep, (rows, columns) = (
        objective.data,
        objective.lockstep,
        objective.data.matrix.shape,
    )
    is_common = lockstep.shares_weights and objective.least_squares_form() is not None
    weights = jnp.asarray(data.weights)
    curvature = Curvature(weights) if is_common else floored_curvature(objective, point)
    row_weights = curvature.diagonal.reshape(rows, -1).mean(axis=1)
    means = weighted_means(data, row_weights)
    centring = Centring(means, objective.layout)
    if curvature.off_diagonal is not None or not data.matrix.suits_gram():
        diagonal = _diagonal(objective, row_weights, means)
        if objective.formula.sees_only_contrasts:
            shares = _shares_of_classes(curvature)
            diagonal = (diagonal.reshape(-1, len(shares)) * shares[None]).ravel()
        return MatrixFree(objective, curvature, centring, diagonal), centring
    if is_common or fits_every_lane(objective, rows):
        return Gram.of(data, row_weights, means, data.column_squares), centring
    if rows >= _LONG * columns:
        blend = Blend.of(data, row_weights, lockstep)
        return (blend.formed() if fits_every_lane(objective) else blend), centring
    diagonal = _diagonal(objective, row_weights, means)
    return Factored.of(data, row_weights, diagonal, lockstep), centring


def _shares_of_classes(curvature: Curvature) -> Array:
    """A rare class has far less curvature than the others, and an absent one next to none."""
    totals = curvature.diagonal.sum(axis=0)
    return jnp.clip(_RARITY * divide(totals, totals.mean(), 1), epsilon(totals) ** 0.5, 1)


def _diagonal(objective: LinearObjective, row_weights: Array, means: Array | None) -> Array:
    total, squares = jnp.sum(row_weights), objective.data.matrix.column_squares(row_weights)
    if objective.formula.ignores_constants:
        means = divide(objective.data.matrix.rmatvec(row_weights), total)
    if means is not None:
        squares = jnp.maximum(squares - total * means**2, 8 * epsilon(squares) * squares)
    return objective.flat(objective.model_shape.for_each_output(squares), at_intercept=total)
