"""Symmetric linear systems that may be indefinite and singular, solved without a matrix.

Reference:
    Paige and Saunders, "Solution of sparse indefinite systems of linear equations", SIAM Journal on
    Numerical Analysis 12 (1975).
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jaxprox._src.linalg.conjugate_gradients import Operator
from jaxprox._src.support.numerics import divide, dot, epsilon, norm


class LeastResidual(NamedTuple):
    """An answer, with the norm of the residual that it leaves.

    Attributes:
        unfinished: What was left when the steps ran out.
        unresolved: What was left along directions that are curved, but too little for the dtype.
    """

    u: Array
    unfinished: Array
    unresolved: Array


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


def minres(apply: Operator, rhs: Array, most_steps: Array) -> LeastResidual:
    """Minimises `|apply(u) - rhs|` to about half the digits, for an operator of norm near 1."""
    eps, scale = epsilon(rhs), jnp.max(jnp.abs(rhs))
    size = scale * norm(divide(rhs, scale))
    unit, enough = divide(rhs, size), min(eps**0.5, 1e-5)

    def iterate(loop: tuple[Array, _Lanczos]) -> tuple[Array, _Lanczos]:
        count, old = loop
        new = _advance(apply, old)
        # Another step would divide by rounding.
        return count + 1, new._replace(u=jnp.where(is_least(new), old.u, new.u))

    def is_least(state: _Lanczos) -> Array:
        return state.slope <= min(eps**0.7, 1e-6)

    def is_open(state: _Lanczos) -> Array:
        return (jnp.abs(state.residual) > enough) & ~is_least(state)

    zeros, one = jnp.zeros_like(rhs), jnp.ones_like(size)
    still = _Rotation(one, 0 * one)
    first = _Lanczos((zeros, unit), (zeros, zeros), (still, still), 0 * one, zeros, one, one)
    _, last = lax.while_loop(
        lambda loop: (loop[0] < most_steps) & is_open(loop[1]), iterate, (jnp.int32(0), first)
    )
    rest = unit - apply(last.u)
    is_curved = is_least(last) & (jnp.abs(dot(rest, apply(rest))) > eps**1.5 * dot(rest, rest))
    left = size * norm(rest)
    return LeastResidual(
        size * last.u, *(jnp.where(b, left, 0) for b in (is_open(last), is_curved))
    )
