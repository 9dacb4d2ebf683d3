"""The primal and dual residuals of `g(x) + h(x) + sum(h_i(K_i x - s_i))`, as errors in its value.

A prox turns any multiplier into a `y` that is a subgradient of `h_i` at a known point `z`. Another
moves `x` to a point `w` that nearly minimises the Lagrangian, whose slope there is `r`. For a
convex problem and every feasible `v`,

    f(v) >= g(w) + h(w) + sum(h_i(z) + y'(K_i w - s_i - z)) + r'(v - w).

The first terms make a duality gap. The last vanishes where the Hessian of `g` is diagonal and
positive, as in denoising. Elsewhere it is estimated, as in `loop/optimality.py`.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxprox._src.problem.composite import Point
from jaxprox._src.problem.flat_term import Duals, FlatTerm, pull_back
from jaxprox._src.problem.objective import Objective
from jaxprox._src.steps.term_scales import TermScales
from jaxprox._src.support.branching import run_if
from jaxprox._src.support.naming import storable
from jaxprox._src.support.numerics import divide, dot, epsilon
from jaxprox._src.support.probing import probe

_STRICTNESS = 5  # Of constraints over the value, since a row's size is known only roughly.


@storable
class Residuals(NamedTuple):
    """Each is relative, and so free of units.

    Attributes:
        primal: What the objective owes to `K x - s` being away from `z`, or to a broken constraint.
        dual: What it owes to `x` not minimising the Lagrangian.
        violation: The most by which a row breaks a constraint, over the size of its terms.
    """

    primal: Array
    dual: Array
    violation: Array

    @property
    def error(self) -> Array:
        """The measure that `tol` bounds."""
        error = jnp.maximum(self.primal + self.dual, _STRICTNESS * self.violation)
        return jnp.where(jnp.isnan(error), jnp.inf, error)


class TermValue(NamedTuple):
    """A term at `x`. Its `value` is at `nearest`, the closest to `image` in its domain."""

    image: Array
    nearest: Array
    value: Array

    @classmethod
    def at(cls, term: FlatTerm, x: Array) -> "TermValue":
        image, h = term.image(x), term.penalty

        def project(_: TermValue) -> TermValue:
            nearest = h.project(image)
            return cls(image, nearest, h(nearest))

        value = h(image)
        inside = cls(image, image, value)
        return run_if(~jnp.isfinite(value), project, inside) if term.may_be_infinite else inside


class Units(NamedTuple):
    """The scales of a problem.

    Attributes:
        terms: Those of each term.
        weights: The balance of each term's steps.
        curvature: A diagonal above the Hessian of `g`.
        least_size: A size of the entries of `x` that is as good as zero.
    """

    terms: tuple[TermScales, ...]
    weights: Array
    curvature: Array
    least_size: Array


def evaluate_whole(objective: Objective, x: Array) -> tuple[Point, list[TermValue]]:
    """The point, with the terms counted in its penalty, and each of those."""
    point, values = objective.evaluate(x), [TermValue.at(term, x) for term in objective.terms]
    return point._replace(penalty=sum((term.value for term in values), point.penalty)), values


def measure(
    objective: Objective,
    point: Point,
    gradient: Array,
    values: list[TermValue],
    duals: Duals,
    units: Units,
) -> Residuals:
    """The residuals at what `evaluate_whole` gave."""
    x, h = point.x, objective.penalty
    reaches = [
        _Reach.of(value, y, scales, jnp.abs(x) + units.least_size)
        for value, y, scales in zip(values, duals, units.terms, strict=True)
    ]
    size = _size(point, gradient, reaches, units)

    primal = violation = jnp.zeros_like(size)
    subgradients, slopes = [], jnp.abs(gradient)
    for i, (term, scales) in enumerate(zip(objective.terms, units.terms, strict=True)):
        # A short step keeps `y` where it is, and the digits of a small one.
        step = size / reaches[i].length ** 2
        step = jnp.where((step > 0) & (step < units.weights[i]), step, units.weights[i])
        y, gap = _complementarity(term, values[i], duals[i], step * scales.rows)
        subgradients.append(y)
        primal += gap
        if term.may_be_infinite:
            broken = _violation(term, values[i], scales, _sizes_for_rows(point, gradient, units))
            violation = jnp.maximum(violation, broken)
        slopes += reaches[i].slope * jnp.sqrt(scales.columns)

    pull = pull_back(objective.terms, tuple(subgradients), jnp.zeros_like(x))
    slopes += jnp.sqrt(size) * jnp.sqrt(units.curvature)
    # Where `g` is flat, a slope of `f / radius` moves a coordinate by one radius.
    flat = divide(size, (jnp.abs(x) + divide(size, slopes)) ** 2)
    stiffness = jnp.where(units.curvature > 0, units.curvature, flat)
    steps = 1 / h.max_over_blocks(jnp.where(stiffness > 0, stiffness, 1))
    v = x - steps * (gradient + pull)
    w = objective.evaluate(h.prox(v, steps))
    subgradient = (v - w.x) / steps
    r = objective.gradient_at(w) + pull + subgradient

    own = point.penalty - sum(term.value for term in values)
    fall = (point.smooth - w.smooth) + (own - w.penalty) + dot(pull, x - w.x)
    # The minimiser is taken to differ from `w` by its own size, or in one entry by a length scale.
    to_origin = jnp.abs(dot(r, w.x)) + 2 * jnp.sqrt(dot(r * w.x, r * w.x))
    farthest = jnp.max(_relative(jnp.abs(r), slopes + jnp.abs(subgradient)))
    dual = _relative(jnp.abs(fall) + to_origin, size) + farthest
    return Residuals(_relative(primal, size), dual, violation)


class _Reach(NamedTuple):
    """Norms, none of which can cancel.

    Attributes:
        length: That of a term's argument.
        rate: The term's value over the norm of its image.
        slope: The larger of that and the norm of its multiplier.
    """

    length: Array
    rate: Array
    slope: Array

    @classmethod
    def of(cls, value: TermValue, y: Array, scales: TermScales, sizes: Array) -> "_Reach":
        norm = scales.image_norm(value.image)
        rate = divide(jnp.abs(value.value), norm)
        return cls(scales.primal_norm(sizes) + norm, rate, jnp.maximum(scales.dual_norm(y), rate))


def _size(point: Point, gradient: Array, reaches: list[_Reach], units: Units) -> Array:
    """`|f|`. If that is lost in the rounding of `x`, the size of the terms that have cancelled."""
    sizes, rounding = jnp.abs(point.x) + units.least_size, 2 * epsilon(point.x) ** 0.875
    linear = sum((r.rate * r.length for r in reaches), dot(jnp.abs(gradient), sizes))
    quadratic = dot(units.curvature * sizes, sizes)
    has_vanished = point.magnitude <= rounding * (linear + rounding * quadratic)
    coupled = sum((r.slope + units.weights[i] * r.length) * r.length for i, r in enumerate(reaches))
    usual = jnp.maximum(jnp.abs(point.value), 0.01 * point.magnitude)
    return jnp.where(has_vanished, linear + quadratic + coupled, usual)


def _complementarity(
    term: FlatTerm, value: TermValue, y: Array, step: Array
) -> tuple[Array, Array]:
    """A subgradient near `y`, and how far the term's value is from its bound."""
    v = value.image + y / step
    z = term.penalty.prox(v, 1 / step)
    y = step * (v - z)
    gap = value.value - term.penalty(z) - dot(y, value.nearest - z)
    return y, jnp.abs(gap) + jnp.abs(dot(y, value.image - value.nearest))


def _sizes_for_rows(point: Point, gradient: Array, units: Units) -> Array:
    """A minimiser of zero has no size, so a small share of the length scale of `g` stands in."""
    slopes = jnp.abs(gradient) + jnp.sqrt(point.magnitude * units.curvature)
    lengths = jnp.where(units.curvature > 0, divide(point.magnitude, slopes), 0)
    return (
        jnp.abs(point.x) + units.least_size + (epsilon(lengths) / lengths.size**2) ** 0.25 * lengths
    )


def _violation(term: FlatTerm, value: TermValue, scales: TermScales, sizes: Array) -> Array:
    count = jnp.sum(scales.columns > 0, dtype=sizes.dtype)
    usual = divide(scales.primal_norm(sizes), jnp.sqrt(count * scales.squared_norm * scales.rows))
    # A row on small entries must not hide behind large ones that it does not read.
    own = 3 * jnp.abs(term.times(sizes * probe(sizes, 0))) + epsilon(sizes) ** 0.15 * usual
    terms = jnp.minimum(usual, own) + jnp.abs(value.nearest)
    return jnp.max(_relative(jnp.abs(value.image - value.nearest), terms))


def _relative(error: Array, size: Array) -> Array:
    return jnp.where(error == 0, 0, error / size)
