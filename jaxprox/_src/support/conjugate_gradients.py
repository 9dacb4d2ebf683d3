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
    dropped: Array
    u: Array
    residual: Array
    direction: Array
    square: Array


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


def conjugate_gradients(apply: Operator, rhs: Array) -> PseudoSolution:
    """Solves to about half the digits, for an operator whose diagonal is near 1.

    A part of `rhs` outside the range turns the search into a flat direction, where the iterates
    would blow up. That part is then dropped, and the search begins again.
    """
    scale = jnp.max(jnp.abs(rhs))
    unit = divide(rhs, scale)
    enough, limit = min(epsilon(rhs), 1e-10) * dot(unit, unit), 100 + 20 * min(rhs.size, 1000)

    def begin(dropped: Array) -> _Search:
        rest = unit - dropped
        return _Search(dropped, jnp.zeros_like(rhs), rest, rest, dot(rest, rest))

    def iterate(loop: tuple[Array, _Search]) -> tuple[Array, _Search]:
        count, (dropped, u, r, p, square) = loop
        image = apply(p)
        curvature = dot(p, image)
        u, r = u + square / curvature * p, r - square / curvature * image
        following = dot(r, r)
        advanced = _Search(dropped, u, r, r + following / square * p, following)
        restarted = begin(dropped + dot(p, unit - dropped) / dot(p, p) * p)
        return count + 1, select(_is_flat(apply, p, curvature), restarted, advanced)

    def is_open(loop: tuple[Array, _Search]) -> Array:
        return (loop[0] < limit) & (loop[1].square > enough)

    last = lax.while_loop(is_open, iterate, (jnp.int32(0), begin(jnp.zeros_like(rhs))))[1]
    u = jnp.where(last.square <= enough, scale * last.u, jnp.nan)
    return PseudoSolution(u, scale * last.dropped)
