"""Hessians for lanes that share a matrix, where one for each would cost too much."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jaxprox._src.data.data import Data
from jaxprox._src.matrices.base import Matrix
from jaxprox._src.steps.gram import DAMPING, Gram, weighted_means
from jaxprox._src.support.lockstep import LANES, Lockstep
from jaxprox._src.support.numerics import divide, dot, epsilon, matmul
from jaxprox._src.support.reductions import sums

_NUM_ANCHORS = 4


class Blend(NamedTuple):
    """A weighted sum of the Hessians of a few lanes, which lie along the first axis of `anchors`.

    Once no more members are left than anchors, each has its own.
    """

    anchors: Gram
    weights: Array

    @classmethod
    def of(cls, data: Data, row_weights: Array, lockstep: Lockstep) -> "Blend":
        """Each anchor is the lane whose rows' curvatures are least like those before."""
        total = jnp.sum(row_weights)
        shares = lax.all_gather(jnp.nan_to_num(divide(row_weights, total)), LANES)
        squares = lockstep.max(jnp.asarray(data.column_squares))

        def add_anchor(nearest: Array, _: None) -> tuple[Array, tuple[Gram, Array]]:
            anchor = shares[jnp.argmax(nearest)]
            distances = jnp.sum(jnp.abs(shares - anchor[None]), axis=1)
            gram = Gram.of(data, anchor, weighted_means(data, anchor), squares)
            return jnp.minimum(nearest, distances), (gram, distances)

        far = jnp.where(lax.all_gather(lockstep.is_active, LANES), jnp.inf, -jnp.ones_like(total))
        anchors, distances = lax.scan(add_anchor, far, length=min(_NUM_ANCHORS, len(shares)))[1]
        own = distances[:, lax.axis_index(LANES)]
        # Between its two nearest anchors, a lane's Hessian is right to first order.
        is_near = own <= jnp.sort(own)[1]
        closeness = jnp.where(is_near, 1 / (own + epsilon(own)), 0)
        return cls(anchors, total * closeness / jnp.sum(closeness))

    @property
    def diagonal(self) -> Array:
        return matmul(self.weights, self.anchors.diagonal)

    def apply(self, d: Array) -> Array:
        return matmul(self.weights, self.anchors.apply(d))

    def formed(self) -> Gram:
        return Gram(jnp.tensordot(self.weights, self.anchors.matrix, 1), self.diagonal)


class Factored(NamedTuple):
    """A lane's own Hessian, as two products with one copy of the columns in float32.

    Attributes:
        columns: The data, with each column divided by its length.
        lengths: Those lengths.
        shares: Each row's part of the `total` curvature.
        diagonal: That of the Hessian. It is longer than `lengths` if there is an intercept.
    """

    columns: Matrix
    lengths: Array
    shares: Array
    total: Array
    diagonal: Array

    @classmethod
    def of(cls, data: Data, row_weights: Array, diagonal: Array, lockstep: Lockstep) -> "Factored":
        total, lengths = row_weights.sum(), jnp.sqrt(lockstep.max(jnp.asarray(data.column_squares)))
        columns = data.matrix.in_single_precision(divide(1, lengths))
        return cls(
            columns, lengths, divide(row_weights, total).astype(jnp.float32), total, diagonal
        )

    def apply(self, d: Array) -> Array:
        coef, intercept = jnp.split(d, [len(self.lengths)])
        (size,) = sums(jnp.abs(self.lengths * coef))  # The move too must be within range.
        change = self.columns.matvec(divide(self.lengths * coef, size).astype(jnp.float32))
        if intercept.size:
            change -= dot(self.shares, change)
        image = self.columns.rmatvec(self.shares * change).astype(d.dtype) * self.lengths * size
        return self.total * jnp.append(image, intercept) + DAMPING * self.diagonal * d
