"""The value of a term at a point that may break its constraint, and by how much it does."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxprox._src.linalg.probing import probe
from jaxprox._src.problem.composite import Point
from jaxprox._src.problem.flat_term import Duals, FlatTerm
from jaxprox._src.problem.objective import Objective
from jaxprox._src.steps.term_scales import TermScales
from jaxprox._src.support.branching import run_if
from jaxprox._src.support.numerics import divide, dot, epsilon, relative

# By the bits of a float: the least share of a row's terms that rounding lets it be measured by.
_LEAST_SHARE = {64: 1e-7, 32: 0.1}


class TermValue(NamedTuple):
    """A term at `x`. Its `value` is at `nearest`, the closest to `image` in its domain.

    That is infinite for a barrier that `x` is beyond, and NaN only if there is no such point.
    """

    image: Array
    nearest: Array
    value: Array

    @classmethod
    def at(cls, term: FlatTerm, x: Array) -> "TermValue":
        image, h = term.image(x), term.penalty

        def project(_: TermValue) -> TermValue:
            nearest = h.project(image)
            value = jnp.fmin(h(nearest), jnp.inf)
            return cls(image, nearest, jnp.where(jnp.isnan(nearest).any(), jnp.nan, value))

        inside = cls(image, image, h(image))
        if not term.may_be_infinite:
            return inside
        return run_if(~jnp.isfinite(inside.value), project, inside)

    def violation(self, term: FlatTerm, y: Array, scales: TermScales, sizes: Array) -> Array:
        """The most by which a row breaks the constraint, for entries of `x` of these `sizes`.

        It is relative to the row's terms or, if that is stricter, to the bounds that bind.
        """
        units, count = jnp.sqrt(scales.rows), jnp.sum(scales.columns > 0, dtype=sizes.dtype)
        usual = divide(scales.primal_norm(sizes), jnp.sqrt(count * scales.squared_norm) * units)
        # A row on small entries must not hide behind large ones that it does not read.
        own = 3 * jnp.abs(term.times(sizes * probe(sizes, 0))) + epsilon(sizes) ** 0.15 * usual
        terms = jnp.minimum(usual, own) + jnp.abs(self.nearest)
        # Nor may a contradiction hide behind large entries that cancel.
        bounds = jnp.abs(self.nearest - term.image(jnp.zeros_like(sizes)))
        bound = jnp.max(jnp.where(y != 0, units * bounds, 0)) / units
        least = _LEAST_SHARE[jnp.finfo(sizes.dtype).bits] * terms
        terms = jnp.where(bound > 0, jnp.clip(10 * bound, least, terms), terms)
        return jnp.max(relative(jnp.abs(self.image - self.nearest), terms))


def evaluate_whole(objective: Objective, x: Array) -> tuple[Point, list[TermValue]]:
    """The point, with the terms counted in its penalty, and each of those."""
    point, values = objective.evaluate(x), [TermValue.at(term, x) for term in objective.terms]
    return point._replace(penalty=sum((term.value for term in values), point.penalty)), values


def with_exact_penalty(objective: Objective, x: Array, duals: Duals) -> Point:
    """The point, with a charge for broken constraints that optimal `duals` make too high to pay."""
    point, values = evaluate_whole(objective, x)
    pairs = zip(values, duals, strict=True)
    charges = (2 * dot(jnp.abs(y), jnp.abs(term.image - term.nearest)) for term, y in pairs)
    return point._replace(penalty=sum(charges, point.penalty))
