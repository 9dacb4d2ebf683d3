"""A diagonal matrix above the Hessian of `g`, found from products alone.

Reference:
    Ruiz, "A scaling algorithm to equilibrate both rows and columns norms in matrices", report
    RAL-TR-2001-034 (2001).
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jaxprox._src.linalg.conjugate_gradients import Operator, rescaled
from jaxprox._src.linalg.probing import probe, row_norms, spectral_radius
from jaxprox._src.support.branching import repeat
from jaxprox._src.support.naming import storable
from jaxprox._src.support.numerics import divide, dot, typical_size
from jaxprox._src.support.reductions import anywhere

_MOST_SWEEPS, _EVEN_ENOUGH = 8, 2.0
_RADIUS_TOL, _SHORTFALL_TOL = 1e-3, 1e-2
_DRIFT = 0.5


@storable
class CurvatureBound(NamedTuple):
    """The bound at one point, and a way to tell whether it still holds at another.

    Attributes:
        diagonal: Zero where the Hessian has a row of zeros, and exact if the Hessian is diagonal.
        is_exact: Whether it is.
        typical: A typical entry of it that is not zero, or zero if there is none.
        convexity: The share of the bound that the Hessian keeps in every direction, if it is most.
        direction: A random vector.
        image: The Hessian times `direction`.
    """

    diagonal: Array
    is_exact: Array
    typical: Array
    convexity: Array
    direction: Array
    image: Array

    @classmethod
    def unknown(cls, x: Array) -> "CurvatureBound":
        zeros, zero = jnp.zeros_like(x), jnp.zeros((), x.dtype)
        return cls(zeros, jnp.array(False), zero, zero, zeros, zeros)

    @classmethod
    def of(cls, hessian: Operator, x: Array) -> "CurvatureBound":
        diagonal = _equilibrated(hessian, x)
        scaled = rescaled(hessian, divide(1.0, jnp.sqrt(diagonal)))
        radius = spectral_radius(scaled, x, _RADIUS_TOL)
        diagonal *= jnp.where(radius < jnp.inf, radius, 1)
        # The power method errs low, so only a small shortfall can be trusted.
        shortfall = spectral_radius(lambda d: d - scaled(d) / radius, x, _SHORTFALL_TOL)
        convexity = jnp.where(shortfall < 0.5, 1 - shortfall, 0)
        typical = jnp.nan_to_num(typical_size(diagonal))
        filled = jnp.where(diagonal > 0, diagonal, jnp.where(typical > 0, typical, 1))
        direction = probe(x, 0) * lax.rsqrt(filled)
        image = hessian(direction)
        is_exact = ~anywhere(jnp.abs(direction * (image - diagonal * direction)) > _SHORTFALL_TOL)
        return cls(diagonal, is_exact, typical, convexity, direction, image)

    def has_drifted(self, hessian: Operator) -> Array:
        """Whether any row of this Hessian is far from the one that was bounded."""
        old, new = self.direction * self.image, self.direction * hessian(self.direction)
        floor = jnp.where(self.diagonal > 0, jnp.sqrt(dot(old, old) / old.size) / 10, 0)
        return anywhere(jnp.abs(new - old) > _DRIFT * (jnp.abs(old) + floor))


def _equilibrated(hessian: Operator, x: Array) -> Array:
    """A diagonal by which the scaled Hessian has rows of about equal norm."""

    def sweep(diagonal: Array) -> tuple[Array, Array]:
        scaled = rescaled(hessian, divide(1.0, jnp.sqrt(diagonal)))
        norms = row_norms(scaled, x, x, is_symmetric=True)
        is_even = jnp.max(norms) <= _EVEN_ENOUGH * jnp.min(jnp.where(norms > 0, norms, jnp.inf))
        return diagonal * norms, ~is_even

    return repeat(sweep, jnp.ones_like(x), _MOST_SWEEPS)
