"""Diagonal scalings of a term's operator `K`, found from products alone.

Reference:
    Pock and Chambolle, "Diagonal preconditioning for first order primal-dual algorithms in convex
    optimization", ICCV 2011.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jaxprox._src.linalg.probing import probe, row_norms, spectral_radius
from jaxprox._src.problem.flat_term import FlatTerm
from jaxprox._src.support.naming import storable
from jaxprox._src.support.numerics import divide, dot

_SWEEPS = 2
_MARGIN = 1.1  # The power method errs low. The steps stay stable up to a further 4/3.


@storable
class TermScales(NamedTuple):
    """Says that `K' diag(rows) K <= diag(columns)`, and that this is nearly tight.

    So for any *weight* `w > 0`, the dual steps `w * rows` are stable with primal steps whose
    reciprocals are at least `w * columns`.

    Attributes:
        rows: A scalar, or a vector that is equal within the blocks of the term's penalty.
        columns: Zero for a coordinate that the term does not read.
        squared_norm: The part of `columns` that is owed to the norm of the scaled operator.
    """

    rows: Array
    columns: Array
    squared_norm: Array

    def primal_norm(self, x: Array) -> Array:
        return jnp.sqrt(dot(self.columns * x, x))

    def image_norm(self, z: Array) -> Array:
        """It is at most the `primal_norm` of `x`, if `z = K x`."""
        return jnp.sqrt(dot(self.rows * z, z))

    def dual_norm(self, y: Array) -> Array:
        return jnp.sqrt(dot(y / self.rows, y))


def find_scales(term: FlatTerm, x: Array) -> TermScales:
    """Equilibrates the columns and rows in turn, unless a bound on the norm is known."""
    y = term.layout.zeros()
    if (bound := term.norm_bound()) is not None:
        squared_norm = jnp.asarray(bound**2, x.dtype)
        columns = jnp.where(term.adjoint_times(probe(y, 0)) == 0, 0, squared_norm)
        # A chance cancellation must not pass for a coordinate that is not read.
        columns = jnp.where(term.adjoint_times(probe(y, 1)) == 0, columns, squared_norm)
        return TermScales(jnp.ones((), x.dtype), columns, squared_norm)

    def sweep(_: Array, factors: tuple[Array, Array]) -> tuple[Array, Array]:
        right = divide(1.0, row_norms(lambda u: term.adjoint_times(factors[0] * u), y, x))
        norms = term.penalty.max_over_blocks(row_norms(lambda d: term.times(right * d), x, y))
        return divide(1.0, norms, otherwise=divide(1.0, jnp.max(norms), otherwise=1.0)), right

    ones = jnp.ones_like(y), jnp.ones_like(x)
    left, right = lax.fori_loop(jnp.int32(0), jnp.int32(_SWEEPS), sweep, ones)
    radius = spectral_radius(
        lambda d: right * term.adjoint_times(left**2 * term.times(right * d)), x
    )
    squared_norm = jnp.where(radius > 0, _MARGIN * radius, 1)
    return TermScales(left**2, divide(squared_norm, right**2), squared_norm)


def coupling(scales: tuple[TermScales, ...], weights: Array, x: Array) -> Array:
    """What the terms add to the reciprocal of each primal step."""
    return sum((weights[i] * s.columns for i, s in enumerate(scales)), jnp.zeros_like(x))
