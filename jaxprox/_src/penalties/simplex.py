"""The simplex, and the L1 ball, whose faces are simplices.

Reference:
    Michelot, "A finite algorithm for finding the projection of a point onto the canonical
    simplex of R^n", Journal of Optimization Theory and Applications 50 (1986).
"""

from collections.abc import Iterator

import chex
import jax.numpy as jnp
from jax import Array, lax

from jaxprox._src.penalties.base import Ball, Step, VectorPenalty, indicator, rounding
from jaxprox._src.penalties.moduli import keeping_phases, of_moduli
from jaxprox._src.support.checks import Rule, as_floats, as_scalar, enforce, nonnegative
from jaxprox._src.support.naming import public
from jaxprox._src.support.numerics import divide
from jaxprox._src.support.types import PyTree


def _project(v: Array, total: Array) -> Array:
    """Drops the entries below the level that the others imply, until none is; needs no sort."""
    v = v - lax.stop_gradient(jnp.max(v))  # Keeps the digits of the entries that survive.

    def level(kept: Array) -> Array:
        return (jnp.sum(v, where=kept) - total) / jnp.sum(kept, dtype=v.dtype)

    def drop(loop: tuple[Array, Array]) -> tuple[Array, Array]:
        kept = loop[1]
        return kept, kept & ~(v < level(kept))

    first = ~(v < -total)
    kept = lax.while_loop(lambda loop: jnp.any(loop[0] != loop[1]), drop, (~first, first))[1]
    x = jnp.where(kept, v - level(kept), 0)
    return x * divide(total, jnp.sum(x), otherwise=1.0)


@public
class Simplex(VectorPenalty):
    """The constraint `x >= 0` and `sum(x) == total`, over all of `x`."""

    def __init__(self, total: chex.Numeric = 1.0) -> None:
        self.total = as_scalar("total", total)
        enforce(self)

    def __call__(self, x: PyTree) -> Array:
        return super().__call__(as_floats("x", x))

    def prox(self, v: PyTree, step: Step) -> PyTree:
        return super().prox(as_floats("v", v), step)

    def _value(self, x: Array) -> Array:
        total = jnp.asarray(self.total, x.dtype)
        return indicator(jnp.all(x >= 0) & (jnp.abs(jnp.sum(x) - total) <= rounding(x) * total), x)

    def _prox(self, v: Array, step: Array) -> Array:
        return _project(v, jnp.asarray(self.total, v.dtype))

    def input_rules(self) -> Iterator[Rule]:
        yield nonnegative("total", self.total)


@public
class L1Ball(Ball):
    """The constraint `sum(|x|) <= radius`, over all of `x`."""

    @of_moduli
    def __call__(self, x: PyTree) -> Array:
        return super().__call__(x)

    @keeping_phases
    def prox(self, v: PyTree, step: Step) -> PyTree:
        return super().prox(v, step)

    def _norm(self, x: Array) -> Array:
        return jnp.sum(jnp.abs(x))

    def _onto_surface(self, v: Array, radius: Array) -> Array:
        return jnp.sign(v) * _project(jnp.abs(v), radius)
