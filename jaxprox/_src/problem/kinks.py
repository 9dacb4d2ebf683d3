"""A whole penalty as `sum(max(low * z, high * z) + ridge * z ** 2 / 2)`, where `z = K w - at`.

The unknown `w` is `x`, followed by any extras. A row of `K` either picks an entry of `w`, and is
then that entry's *own*, or belongs to one dense matrix. Several kinks can share a row.
"""

import functools
import itertools
from collections.abc import Callable

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxprox._src.support.node import Node
from jaxprox._src.support.numerics import matmul
from jaxprox._src.support.reductions import sums


def by_side(vector: Array) -> Array:
    """The vector as seen from below a kink, and from above. Every such pair is in this order."""
    return jnp.stack([-vector, vector])


class Rows(Node):
    """`K`, with a row for each kink.

    Attributes:
        matrix: The rows that are no entry's own, each once.
        spans: For each run of kinks, its first row and its length. Own rows are counted first.
    """

    def __init__(self, matrix: Array, spans: tuple[tuple[int, int], ...]) -> None:
        self.matrix, self.spans = matrix, spans

    @property
    def num_unknowns(self) -> int:
        return self.matrix.shape[1]

    @property
    def is_own(self) -> np.ndarray:
        starts, lengths = np.array(self.spans, int).reshape(-1, 2).T
        return np.repeat(starts < self.num_unknowns, lengths)

    def spread(self, own: Array, others: Array | None = None) -> Array:
        """Gives each kink the number that its row has. None stands for zeros."""
        others = jnp.zeros(len(self.matrix), own.dtype) if others is None else others
        rows = jnp.concatenate([own, others])
        return jnp.concatenate([own[:0], *(rows[i : i + length] for i, length in self.spans)])

    def gather(
        self, values: Array, join: Callable[[Array, Array], Array] = jnp.add, blank: float = 0.0
    ) -> tuple[Array, Array]:
        """Joins the values of the kinks that share a row: for the own rows, and for the others."""
        size, ends = self.num_unknowns, itertools.accumulate(length for _, length in self.spans)
        own, others = [jnp.full(size, blank, values.dtype)], dict[int, Array]()
        for (start, length), end in zip(self.spans, ends, strict=True):
            part = values[end - length : end]
            if start < size:
                own.append(jnp.pad(part, (start, size - start - length), constant_values=blank))
            else:
                others[start] = join(others[start], part) if start in others else part
        return functools.reduce(join, own), jnp.concatenate([values[:0], *others.values()])

    def times(self, d: Array) -> Array:
        """Returns `K d`."""
        return self.spread(d, matmul(self.matrix, d))

    def adjoint_times(self, y: Array) -> Array:
        """Returns `K' y`."""
        own, others = self.gather(y)
        return own + matmul(others, self.matrix)

    def gram_times(self, weights: Array, directions: Array) -> Array:
        """Applies `K' diag(weights) K` to each row of `directions`."""
        own, others = self.gather(weights)
        images = matmul(directions, self.matrix.T)
        return directions * own[None] + matmul(images * others[None], self.matrix)

    def snapped(self, w: Array, is_held: Array, at: Array) -> Array:
        """Puts each unknown exactly `at` the place of an own kink that holds it."""
        places = self.gather(jnp.where(is_held, at, -jnp.inf), _larger, -np.inf)[0]
        return jnp.where(places > -jnp.inf, places, w)


class Kinks(Node):
    """Vectors such as `z` have an entry for each kink.

    Attributes:
        rows: `K`.
        sizes: `abs(K)`, whose products are the sizes of the terms in those of `K`.
        squares: `K ** 2`.
        at: Where each kink lies.
        slopes: `low` and `high`.
        ridges: The curvature on both sides.
        is_kink: False where the two slopes are equal.
        has_side: Whether `z` may lie on that side of a kink.
        num_sides: How many sides there are, but at least 1.
        steepness: For each unknown, how far the finite kinks can turn its slope.
        is_penalised: Whether those, or a ridge, charge it at all.
        bounds: The least and the greatest value that its own kinks allow each unknown.
    """

    def __init__(self, rows: Rows, at: Array, slopes: Array, ridges: Array) -> None:
        self.rows, self.at, self.slopes, self.ridges = rows, at, slopes, ridges
        matrix, at, slopes = lax.stop_gradient((rows.matrix, at, slopes))
        self.sizes, self.squares = Rows(jnp.abs(matrix), rows.spans), Rows(matrix**2, rows.spans)
        self.is_kink = slopes[0] < slopes[1]
        self.has_side = jnp.isfinite(slopes) & self.is_kink[None]
        self.num_sides = jnp.maximum(sums(self.has_side.astype(at.dtype))[0], 1)
        widths = jnp.where(self.has_side.all(0), slopes[1] - slopes[0], 0)
        self.steepness = self.sizes.adjoint_times(widths)
        self.is_penalised = self.steepness + self.sizes.adjoint_times(lax.stop_gradient(ridges)) > 0
        limits = jnp.where(jnp.isinf(slopes), by_side(at), jnp.inf)
        lower, upper = (rows.gather(side, jnp.minimum, np.inf)[0] for side in limits)
        self.bounds = -lower, upper

    @property
    def steepest_slopes(self) -> Array:
        """For each kink, the size of its steeper finite slope."""
        return jnp.max(jnp.where(self.has_side, jnp.abs(self.slopes), 0), axis=0)

    def z(self, w: Array) -> Array:
        return self.rows.times(w) - self.at

    def slopes_at(self, z: Array) -> Array:
        return jnp.where(z > 0, self.slopes[1], self.slopes[0])

    def value(self, z: Array) -> Array:
        """The penalty, with every constraint counted as met."""
        slopes = self.slopes_at(z)
        return sums((jnp.where(jnp.isfinite(slopes), slopes, 0) + self.ridges * z / 2) * z)[0]


def _larger(a: Array, b: Array) -> Array:
    """At a tie `jnp.maximum` would split the derivative."""
    return jnp.where(a >= b, a, b)
