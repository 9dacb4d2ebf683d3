"""A whole penalty as `sum(max(low * z, high * z) + ridge * z ** 2 / 2)`, where `z = K w - at`.

The unknown `w` is `x`, followed by any extras. A row of `K` either picks an entry of `w`, and is
then that entry's *own*, or belongs to one dense matrix. Several kinks can share a row.
"""

import functools
from collections.abc import Callable

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxprox._src.support.node import Node, replace
from jaxprox._src.support.numerics import dot, matmul


def by_side(vector: Array) -> Array:
    """The vector as seen from below a kink, and from above. Every such pair is in this order."""
    return jnp.stack([-vector, vector])


class Kinks(Node):
    """Vectors such as `z` have an entry for each kink.

    Attributes:
        matrix: The rows that are no entry's own.
        spans: For each run of kinks, its first row and its length. Own rows are counted first.
        at: Where each kink lies.
        slopes: `low` and `high`. They are equal where there is no kink after all.
        ridges: The curvature on both sides.
    """

    def __init__(
        self,
        matrix: Array,
        spans: tuple[tuple[int, int], ...],
        at: Array,
        slopes: Array,
        ridges: Array,
    ) -> None:
        self.matrix, self.spans = matrix, spans
        self.at, self.slopes, self.ridges = at, slopes, ridges

    @property
    def num_unknowns(self) -> int:
        return self.matrix.shape[1]

    @property
    def is_own(self) -> np.ndarray:
        starts, lengths = np.array(self.spans, int).reshape(-1, 2).T
        return np.repeat(starts < self.num_unknowns, lengths)

    @property
    def is_kink(self) -> Array:
        return self.slopes[0] < self.slopes[1]

    @property
    def has_side(self) -> Array:
        """Whether `z` may lie on that side of a kink."""
        return jnp.isfinite(self.slopes) & self.is_kink[None]

    @property
    def num_sides(self) -> Array:
        """At least 1."""
        return jnp.maximum(self.has_side.sum(dtype=self.at.dtype), 1)

    def of_unknowns(self, values: Array) -> Array:
        """Gives each own kink the number that its unknown has, and any other zero."""
        return self.of_rows(values, jnp.zeros(len(self.matrix), values.dtype))

    def of_rows(self, own: Array, others: Array) -> Array:
        """Gives each kink the number that its row has."""
        rows = jnp.concatenate([own, others])
        return jnp.concatenate([rows[:0], *(rows[i : i + length] for i, length in self.spans)])

    def by_row(
        self, values: Array, join: Callable[[Array, Array], Array] = jnp.add, blank: float = 0.0
    ) -> tuple[Array, Array]:
        """Joins the values of the kinks that share a row: for the own rows, and for the others."""
        count, end = sum(self.matrix.shape), 0
        parts = [jnp.full(count, blank, values.dtype)]
        for start, length in self.spans:
            part, end = values[end : end + length], end + length
            parts.append(jnp.pad(part, (start, count - start - length), constant_values=blank))
        rows = functools.reduce(join, parts)
        return rows[: self.num_unknowns], rows[self.num_unknowns :]

    def times(self, d: Array) -> Array:
        """Returns `K d`."""
        return self.of_rows(d, matmul(self.matrix, d))

    def z(self, w: Array) -> Array:
        return self.times(w) - self.at

    def adjoint_times(self, y: Array) -> Array:
        """Returns `K' y`."""
        own, others = self.by_row(y)
        return own + matmul(others, self.matrix)

    def gram_times(self, weights: Array, directions: Array) -> Array:
        """Applies `K' diag(weights) K` to each row of `directions`."""
        own, others = self.by_row(weights)
        images = matmul(directions, self.matrix.T)
        return directions * own[None] + matmul(images * others[None], self.matrix)

    def absolute(self) -> "Kinks":
        """With `abs(K)`, whose products are the sizes of the terms in those of `K`."""
        return replace(self, matrix=jnp.abs(self.matrix))

    def squared(self) -> "Kinks":
        return replace(self, matrix=self.matrix**2)

    def slopes_at(self, z: Array) -> Array:
        return jnp.where(z > 0, self.slopes[1], self.slopes[0])

    def value(self, z: Array) -> Array:
        """The penalty, with every constraint counted as met."""
        slopes = self.slopes_at(z)
        return dot(jnp.where(jnp.isfinite(slopes), slopes, 0) + self.ridges * z / 2, z)

    def bounds(self) -> tuple[Array, Array]:
        """The least and the greatest value that its own kinks allow each unknown."""
        limits = jnp.where(jnp.isinf(self.slopes), by_side(self.at), jnp.inf)
        lower, upper = (self.by_row(side, jnp.minimum, np.inf)[0] for side in limits)
        return -lower, upper

    def snapped(self, w: Array, is_held: Array) -> Array:
        """Puts each unknown exactly on an own kink that holds it."""
        places = self.by_row(jnp.where(is_held, self.at, -jnp.inf), _larger, -np.inf)[0]
        return jnp.where(places > -jnp.inf, places, w)


def _larger(a: Array, b: Array) -> Array:
    """At a tie `jnp.maximum` would split the derivative."""
    return jnp.where(a >= b, a, b)
