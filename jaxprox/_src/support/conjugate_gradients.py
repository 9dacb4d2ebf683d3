"""Symmetric linear systems, solved without a matrix and with a verdict."""

from collections.abc import Callable

import jax.numpy as jnp
from jax import Array, lax

from jaxprox._src.support.branching import run_if
from jaxprox._src.support.numerics import divide, dot, epsilon

Operator = Callable[[Array], Array]


def rescaled(apply: Operator, scaling: Array) -> Operator:
    """The same symmetric operator, for the variable `x / scaling`."""
    return lambda d: scaling * apply(scaling * d)


def conjugate_gradients(apply: Operator, rhs: Array) -> tuple[Array, Array]:
    """Returns a solution of `apply(u) = rhs`, and whether its true residual is small.

    The operator should have a diagonal near 1. Unlike JAX's own, this stops at a direction
    without curvature, where the iterates would otherwise blow up.
    """
    eps, scale = epsilon(rhs), jnp.max(jnp.abs(rhs))
    unit = divide(rhs, scale)
    size, limit = dot(unit, unit), 100 + 20 * min(rhs.size, 1000)

    def iterate(loop: tuple[Array, ...]) -> tuple[Array, ...]:
        _, count, u, r, p, square = loop
        image = apply(p)
        curvature = dot(p, image)
        curved = jnp.abs(curvature) > eps * dot(p, p)
        length = jnp.where(curved, square / curvature, 0)
        u, r = u + length * p, r - length * image
        following = dot(r, r)
        going = curved & (following > eps**1.5 * size) & (count < limit)
        return going, count + 1, u, r, r + following / square * p, following

    start: tuple[Array, ...] = size > 0, jnp.int32(0), jnp.zeros_like(rhs), unit, unit, size
    u = lax.while_loop(lambda loop: loop[0], iterate, start)[2]
    residual = apply(u) - unit
    return scale * u, dot(residual, residual) <= eps ** (2 / 3) * size


def pseudo_solve(apply: Operator, rhs: Array) -> Array:
    """Solves for the part of `rhs` in the operator's range. Returns NaN if that fails."""

    def within_range(_: tuple[Array, Array]) -> tuple[Array, Array]:
        reachable, projected = conjugate_gradients(apply, apply(rhs))
        u, solved = conjugate_gradients(apply, reachable)
        # What was dropped must have no curvature beyond the operator's rounding. The second
        # term excuses the projection's own error, which lies along well-curved directions.
        rest, eps = rhs - reachable, epsilon(rhs)
        image = apply(rest)
        excused = 8 * eps * dot(rest, rest) + dot(image, image) / eps ** (1 / 3)
        return u, projected & solved & (jnp.abs(dot(rest, image)) <= excused)

    u, solved = conjugate_gradients(apply, rhs)
    u, solved = run_if(~solved, within_range, (u, solved))
    return jnp.where(solved, u, jnp.nan)
