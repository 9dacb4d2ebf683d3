"""Tests the end of a primal-dual solve for a direction that the residuals cannot see.

They measure each coordinate by itself. Along the difference of two nearly parallel columns, or a
variable that no active row holds, a slope too small for them can go on for a very long way. So this
measures the slope `r` of the Lagrangian by `r' inv(G) r`, where `G` is the Hessian of `g` and, for
all that binds, the curvature at which its slope would have changed `f` by `f`.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jaxprox._src.problem.flat_term import pull_back
from jaxprox._src.problem.objective import Objective
from jaxprox._src.steps.residuals import Bound
from jaxprox._src.steps.term_scales import TermScales
from jaxprox._src.support.numerics import divide, dot, epsilon

_MOST_STEPS = 100


class _Search(NamedTuple):
    steps_left: Array
    fall: Array
    residual: Array
    direction: Array


def hides_a_fall(
    objective: Objective, bound: Bound, scales: tuple[TermScales, ...], tol: Array
) -> Array:
    """Whether conjugate gradients find that measure, over `f`, to be above `tol ** 1.25`."""
    h, w, size = objective.penalty, bound.point, bound.size
    hessian, enough, floor = objective.hessian(w.prediction), tol**1.25, 16 * epsilon(size)
    pushed = h.prox(w.x + 1.001 * bound.steps * bound.subgradient, bound.steps)
    is_pinned = (pushed == w.x) & (bound.subgradient != 0)
    lengths = jnp.where(is_pinned, 0, divide(1.0, bound.slopes))  # Each is over `f`.
    weights = [
        jnp.where(is_constraint & (y == 0), 0, slope**2 * term_scales.rows)
        for is_constraint, y, slope, term_scales in zip(
            bound.are_constraints, bound.duals, bound.term_slopes, scales, strict=True
        )
    ]

    def curvature(u: Array) -> Array:
        d = lengths * u
        images = (weight * t.times(d) for t, weight in zip(objective.terms, weights, strict=True))
        own = size * hessian(d) + bound.subgradient**2 * d
        return lengths * pull_back(objective.terms, tuple(images), own) + floor * u

    def advance(search: _Search) -> _Search:
        steps_left, fall, residual, direction = search
        image, square = curvature(direction), dot(residual, residual)
        bend = dot(direction, image)
        # Rounding can undercut the floor. Only a `g` that is not convex can do so by far.
        least = floor * dot(direction, direction)
        length = jnp.where(bend > -least / floor**0.5, divide(square, jnp.maximum(bend, least)), 0)
        residual = residual - length * image
        direction = residual + divide(dot(residual, residual), square) * direction
        return _Search(
            jnp.where(length > 0, steps_left - 1, 0), fall + length * square, residual, direction
        )

    def is_open(search: _Search) -> Array:
        most = search.fall + dot(search.residual, search.residual) / floor
        return (search.steps_left > 0) & (search.fall <= enough) & (most > enough)

    r = lengths * bound.r
    first = _Search(jnp.int32(_MOST_STEPS), jnp.zeros_like(size), r, r)
    return lax.while_loop(is_open, advance, first).fall > enough
