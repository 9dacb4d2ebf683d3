"""The Hessian of a `Loss`, in the form that is cheapest to apply."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jaxprox._src.data.linear_model import LinearModel
from jaxprox._src.losses.row_mean import Curvature
from jaxprox._src.matrices.dense import Dense
from jaxprox._src.problem.composite import Point
from jaxprox._src.problem.linear_objective import LinearObjective
from jaxprox._src.support import platform
from jaxprox._src.support.numerics import divide, dot, epsilon, matmul
from jaxprox._src.support.reductions import sums
from jaxprox._src.support.trees import Layout
from jaxprox._src.support.types import HostOrDevice

_LEAST_CURVATURE = 0.01
_DAMPING = 2e-7  # Of the diagonal: about the rounding of a Gram matrix in float32.
_NUM_ANCHORS = 4
_TALL = 16  # Rows a column. With fewer, a product with the data costs little more than a blend.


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


class Blend(NamedTuple):
    """The Hessian as a weighted sum of a few matrices, which all lanes share."""

    anchors: Gram  # With a leading axis on both fields.
    weights: Array

    @property
    def diagonal(self) -> Array:
        return matmul(self.weights, self.anchors.diagonal)

    def apply(self, d: Array) -> Array:
        return matmul(self.weights, self.anchors.apply(d))

    def formed(self) -> Gram:
        return Gram(jnp.tensordot(self.weights, self.anchors.matrix, 1), self.diagonal)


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


class Factored(NamedTuple):
    """The Hessian as two products with columns in float32, which all lanes share.

    Attributes:
        columns: The data, with each column divided by its length.
        lengths: Those lengths.
        shares: Each row's part of the `total` curvature.
        means: As in `Centring`.
    """

    columns: Dense
    lengths: Array
    shares: Array
    total: Array
    means: Array | None
    diagonal: Array

    def apply(self, d: Array) -> Array:
        coef = d[: len(self.lengths)]
        size = jnp.sqrt(sums(self.diagonal * d * d)[0] / self.total)
        unit = divide(self.lengths * coef, size).astype(jnp.float32)
        change = self.columns.matvec(unit)
        if self.means is not None:
            change -= dot(self.shares, change)
        image = self.columns.rmatvec(self.shares * change).astype(d.dtype) * self.lengths * size
        image = jnp.concatenate([image, d[len(coef) :]])
        return self.total * image + _DAMPING * self.diagonal * d


def floored_curvature(objective: LinearObjective, point: Point) -> Curvature:
    """A row with slope but next to no curvature would send the step to infinity."""
    curvature = objective.curvature(point)
    least = _LEAST_CURVATURE * divide(jnp.abs(point.dual), objective.prediction_scale(point))
    return curvature._replace(diagonal=jnp.maximum(curvature.diagonal, least))


def fits_every_lane(objective: LinearObjective, num_rows: int = 0) -> bool:
    """Whether each lane may hold a square matrix for the variable, and this many more rows."""
    lockstep, layout = objective.lockstep, objective.layout
    entries = lockstep.num_lanes * layout.size * (layout.size + num_rows)
    return not lockstep.shares_matrix or entries * layout.dtype.itemsize <= platform.HESSIAN_BYTES


def centred_hessian(
    objective: LinearObjective, point: Point
) -> tuple[Gram | Blend | MatrixFree, Centring]:
    """A positive definite stand-in for the Hessian of `g` in centred variables, and the centring.

    It is floored and damped, and a Gram matrix is only as precise as float32.
    """
    data, form = objective.data, objective.least_squares_form()
    is_common = form is not None and objective.lockstep.shares_weights
    curvature = (
        Curvature(jnp.asarray(data.weights)) if is_common else floored_curvature(objective, point)
    )
    matrix, row_weights = data.matrix, curvature.diagonal.reshape(len(point.dual), -1).mean(axis=1)
    total, means = jnp.sum(row_weights), _means(objective, row_weights)
    centring, (rows, columns) = Centring(means, objective.layout), matrix.shape
    if curvature.off_diagonal is None and matrix.suits_gram():
        if is_common or fits_every_lane(objective, rows):
            return _gram(objective, row_weights, means, data.column_squares), centring
        if rows >= _TALL * columns:
            blend = _blend(objective, row_weights)
            return (blend.formed() if fits_every_lane(objective) else blend), centring
    squares = matrix.column_squares(row_weights)
    if means is not None:
        squares = jnp.maximum(squares - total * means**2, 8 * epsilon(squares) * squares)
    diagonal = objective.flat(objective.model_shape.for_each_output(squares), at_intercept=total)
    if curvature.off_diagonal is None and matrix.suits_gram():
        lengths = jnp.sqrt(objective.lockstep.max(jnp.asarray(data.column_squares)))
        shares = divide(row_weights, total).astype(jnp.float32)
        return Factored(
            matrix.in_single_precision(divide(1, lengths)), lengths, shares, total, means, diagonal
        ), centring
    return MatrixFree(objective, curvature, centring, diagonal), centring


def _means(objective: LinearObjective, row_weights: Array) -> Array | None:
    if not objective.data.has_intercept:
        return None
    return divide(objective.data.matrix.rmatvec(row_weights), jnp.sum(row_weights))


def _gram(
    objective: LinearObjective, row_weights: Array, means: Array | None, squares: HostOrDevice
) -> Gram:
    # Unit columns and weights keep data of any scale within the range of float32.
    total, lengths = jnp.sum(row_weights), jnp.sqrt(squares)
    gram = objective.data.matrix.gram(divide(row_weights, total), means, divide(1, lengths))
    gram = total * lengths[:, None] * gram * lengths[None, :]
    if means is not None:
        gram = jnp.pad(gram, (0, 1)).at[-1, -1].set(total)
    diagonal = jnp.diag(gram)
    return Gram(gram + jnp.diag(_DAMPING * diagonal), diagonal)


def _blend(objective: LinearObjective, row_weights: Array) -> Blend:
    """Forms the Hessians of a few lanes, each the least like those before, and interpolates.

    Once no more members are left than that, each has its own.
    """
    lockstep, total = objective.lockstep, jnp.sum(row_weights)
    shares = lockstep.gather(divide(row_weights, total))
    squares = lockstep.max(jnp.asarray(objective.data.column_squares))

    def add_anchor(nearest: Array, _: None) -> tuple[Array, tuple[Gram, Array]]:
        anchor = shares[jnp.argmax(nearest)]
        distances = jnp.sum(jnp.abs(shares - anchor[None]), axis=1)
        gram = _gram(objective, anchor, _means(objective, anchor), squares)
        return jnp.minimum(nearest, distances), (gram, distances)

    far = jnp.full(len(shares), jnp.inf, total.dtype)
    anchors, distances = lax.scan(add_anchor, far, length=min(_NUM_ANCHORS, len(shares)))[1]
    own = distances[:, lockstep.lane]
    # Between its two nearest anchors, a lane's Hessian is right to first order.
    closeness = jnp.where(own <= jnp.sort(own)[1], 1 / (own + epsilon(own)), 0)
    return Blend(anchors, total * closeness / jnp.sum(closeness))
