"""Symmetric linear systems that may be indefinite and singular, solved without a matrix.

Reference:
    Paige and Saunders, "Solution of sparse indefinite systems of linear equations", SIAM Journal on
    Numerical Analysis 12 (1975).
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jaxprox._src.support.conjugate_gradients import Operator
from jaxprox._src.support.numerics import divide, dot, epsilon

_MOST_STEPS = 200_000
# A rough answer is accepted only after this many steps, and this many entries of products.
_LEAST_STEPS, _LEAST_WORK = 256, 2**25


class _Rotation(NamedTuple):
    cos: Array
    sin: Array


class _Lanczos(NamedTuple):
    """The last two basis vectors, search directions and rotations, and what they have given."""

    basis: tuple[Array, Array]
    directions: tuple[Array, Array]
    rotations: tuple[_Rotation, _Rotation]
    beta: Array
    u: Array
    residual: Array
    slope: Array


def _advance(apply: Operator, old: _Lanczos) -> _Lanczos:
    """One step, which also finds the `slope` of the old residual: `|apply(r)| / |r|`."""
    (v_old, v), (d_old, d), (second_last, last) = old.basis, old.directions, old.rotations
    image = apply(v) - old.beta * v_old
    alpha = dot(v, image)
    image -= alpha * v
    beta = jnp.sqrt(dot(image, image))
    # The new column of the tridiagonal matrix, turned by the earlier rotations.
    above = last.cos * second_last.cos * old.beta + last.sin * alpha
    diagonal = last.cos * alpha - last.sin * second_last.cos * old.beta
    pivot = jnp.hypot(diagonal, beta)
    new = _Rotation(divide(diagonal, pivot), divide(beta, pivot, otherwise=1.0))
    direction = (v - above * d - second_last.sin * old.beta * d_old) * divide(1.0, pivot)
    return _Lanczos(
        (v, image * divide(1.0, beta)),
        (d, direction),
        (last, new),
        beta,
        old.u + new.cos * old.residual * direction,
        -new.sin * old.residual,
        jnp.hypot(diagonal, last.cos * beta),
    )


def minres(apply: Operator, rhs: Array) -> Array:
    """Returns a `u` that minimises `|apply(u) - rhs|`, or NaN if that fails.

    The operator should have a norm near 1. Where its spectrum crowds towards zero the residual
    falls ever more slowly, so a small one is accepted after a fair effort.
    """
    eps, scale = epsilon(rhs), jnp.max(jnp.abs(rhs))
    unit = divide(rhs, scale)
    norm = jnp.sqrt(dot(unit, unit))
    least_steps = min(max(_LEAST_STEPS, _LEAST_WORK // rhs.size), _MOST_STEPS // 2)
    exact, rough = eps**0.7, max(1e-4, 1e3 * eps)

    def iterate(loop: tuple[Array, _Lanczos]) -> tuple[Array, _Lanczos]:
        count, old = loop
        new = _advance(apply, old)
        # What is left then lies outside the range, and another step would divide by rounding.
        is_least = new.slope <= exact
        ends = is_least | ~(jnp.abs(new.residual) > jnp.where(count < least_steps, exact, rough))
        return jnp.where(ends, -1, count + 1), new._replace(u=jnp.where(is_least, old.u, new.u))

    def is_open(loop: tuple[Array, _Lanczos]) -> Array:
        return (loop[0] >= 0) & (loop[0] < _MOST_STEPS)

    zeros, one = jnp.zeros_like(rhs), jnp.ones_like(norm)
    still = _Rotation(one, 0 * one)
    first = _Lanczos(
        (zeros, divide(unit, norm)), (zeros, zeros), (still, still), 0 * one, zeros, one, one
    )
    count, last = lax.while_loop(is_open, iterate, (jnp.int32(0), first))
    return jnp.where(count < 0, scale * norm * last.u, jnp.nan)
