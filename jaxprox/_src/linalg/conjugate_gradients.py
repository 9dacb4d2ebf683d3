"""Symmetric linear systems that may be singular, solved without a matrix."""

from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jaxprox._src.support.branching import run_if
from jaxprox._src.support.numerics import divide, dot, epsilon
from jaxprox._src.support.trees import select

Operator = Callable[[Array], Array]

_ROUNDINGS = 16


class PseudoSolution(NamedTuple):
    """`apply(u) = rhs - dropped`, where `dropped` has no curvature. `u` is NaN if none is found."""

    u: Array
    dropped: Array


class _Search(NamedTuple):
    """An iterate, and the mean of all so far that has the least residual. Each has its square."""

    u: Array
    residual: Array
    direction: Array
    square: Array
    mean: Array
    least_square: Array


def rescaled(apply: Operator, scaling: Array) -> Operator:
    """The same symmetric operator, for the variable `x / scaling`."""
    return lambda d: scaling * apply(scaling * d)


def rounded_otherwise(apply: Operator, v: Array) -> Array:
    """`apply(v)` with other rounding errors. What the two do not share is noise."""
    return apply(0.7 * v) / 0.7


def _is_flat(apply: Operator, direction: Array, curvature: Array) -> Array:
    """Whether the curvature is only rounding.

    Its size cannot say: a matrix's curvatures drown at `eps`, but those of `A' (A p)` at `eps^2`.
    The noise of a second product tells the two apart.
    """
    eps, square = epsilon(direction), dot(direction, direction)

    def is_noise(_: Array) -> Array:
        noise = jnp.abs(dot(direction, rounded_otherwise(apply, direction)) - curvature)
        # A function also rounds alike in both products, so much noise hides more.
        hidden = jnp.where(noise > eps**1.4 * square, 50 * noise, 2 * noise)
        return jnp.abs(curvature) <= hidden + (_ROUNDINGS * eps) ** 2 * square

    return run_if(jnp.abs(curvature) <= _ROUNDINGS * eps * square, is_noise, jnp.array(False))


def conjugate_gradients(apply: Operator, rhs: Array, tol: float | Array = 1e-5) -> PseudoSolution:
    """Solves to a relative residual of `tol` or half the digits, for a diagonal near 1.

    A part of `rhs` outside the range turns the search into a flat direction, where the iterates
    blow up. Their mean does not, and its residual is that part.
    """
    scale = jnp.max(jnp.abs(rhs))
    unit = divide(rhs, scale)
    size, limit = dot(unit, unit), 100 + 20 * min(rhs.size, 1000)
    enough = jnp.minimum(epsilon(rhs), tol**2) * size

    def iterate(loop: tuple[Array, Array, _Search]) -> tuple[Array, Array, _Search]:
        count, _, old = loop
        image = apply(old.direction)
        curvature = dot(old.direction, image)
        length = old.square / curvature
        u, residual = old.u + length * old.direction, old.residual - length * image
        square = dot(residual, residual)
        direction = residual + square / old.square * old.direction
        share = old.least_square / (old.least_square + square)
        new = _Search(
            u, residual, direction, square, old.mean + share * (u - old.mean), share * square
        )
        # In a long search, rounding keeps the directions curved, and only the iterate turns flat.
        of_u, of_direction = (old.u, dot(old.u, unit - old.residual)), (old.direction, curvature)
        quotients = [jnp.abs(bend) / dot(v, v) for v, bend in (of_u, of_direction)]
        is_flat = _is_flat(apply, *select(8 * quotients[0] < quotients[1], of_u, of_direction))
        return count + 1, is_flat, select(is_flat, old, new)

    def is_open(loop: tuple[Array, Array, _Search]) -> Array:
        return (loop[0] < limit) & ~loop[1] & (loop[2].square > enough)

    zeros = jnp.zeros_like(rhs)
    first = jnp.int32(0), jnp.array(False), _Search(zeros, unit, unit, size, zeros, size)
    _, is_flat, last = lax.while_loop(is_open, iterate, first)
    u = jnp.where(is_flat, last.mean, jnp.where(last.square <= enough, last.u, jnp.nan))
    dropped = jnp.where(is_flat, last.least_square / last.square * last.direction, 0)
    return PseudoSolution(scale * u, scale * dropped)
