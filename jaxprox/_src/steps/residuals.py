"""The primal and dual residuals of `g(x) + h(x) + sum(h_i(K_i x - s_i))`, as errors in its value.

A prox turns any multiplier into a `y` that is a subgradient of `h_i` at a known point `z`. Another
moves `x` to a point `w` that nearly minimises the Lagrangian, whose slope there is `r`. For a
convex problem and every feasible `v`,

    f(v) >= g(w) + h(w) + sum(h_i(z) + y'(K_i w - s_i - z)) + r'(v - w).

The first terms make a duality gap. The last vanishes where the Hessian of `g` is diagonal and
positive, as in denoising. Elsewhere it is estimated, as in `certify/optimality.py`.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxprox._src.penalties.l1 import soft_threshold
from jaxprox._src.problem.composite import Point
from jaxprox._src.problem.flat_term import Duals, FlatTerm, pull_back
from jaxprox._src.problem.objective import Objective
from jaxprox._src.steps.term_scales import TermScales
from jaxprox._src.steps.term_values import TermValue
from jaxprox._src.support.naming import storable
from jaxprox._src.support.numerics import divide, dot, epsilon, relative

_STRICTNESS = 5  # Of constraints over the value, since a row's size is known only roughly.
_FARTHEST_ZERO = 3  # From `x`, in units of `_rounding`, if `_size` finds the objective vanished.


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


class Units(NamedTuple):
    """The scales of a problem.

    Attributes:
        terms: Those of each term.
        weights: The balance of each term's steps.
        curvature: A diagonal above the Hessian of `g`.
        is_diagonal: Whether that is the Hessian itself.
        least_size: A size of the entries of `x` that is as good as zero.
    """

    terms: tuple[TermScales, ...]
    weights: Array
    curvature: Array
    is_diagonal: Array
    least_size: Array


class Bound(NamedTuple):
    """What the residuals rest on.

    Attributes:
        point: `w`.
        r: The slope of the Lagrangian there.
        subgradient: That of `h`, which is part of `r`.
        steps: Those of the prox that gave it.
        duals: The subgradient of each term.
        term_slopes: The size of each of those.
        are_constraints: Whether each term has no value, so that only its active rows hold `x`.
        size: What errors in the objective are relative to.
        slopes: The same for each entry of `r`.
    """

    point: Point
    r: Array
    subgradient: Array
    steps: Array
    duals: Duals
    term_slopes: list[Array]
    are_constraints: list[Array]
    size: Array
    slopes: Array


class _Reach(NamedTuple):
    """Norms, none of which can cancel.

    Attributes:
        length: That of a term's argument.
        rate: The term's value over the norm of its image.
        slope: The larger of that and the norm of its multiplier.
        noise: What the roundings of its rows, with their random signs, add to the Lagrangian.
    """

    length: Array
    rate: Array
    slope: Array
    noise: Array

    @classmethod
    def of(
        cls, term: FlatTerm, value: TermValue, y: Array, scales: TermScales, sizes: Array
    ) -> "_Reach":
        norm = jnp.sqrt(
            term.layout.sum_parts(lambda z, rows: rows * z**2, value.image, scales.rows)
        )
        rate = divide(jnp.abs(value.value), norm)
        slope = jnp.sqrt(term.layout.sum_parts(lambda y, rows: y**2 / rows, y, scales.rows))
        length = scales.primal_norm(sizes) + norm
        return cls(
            length, rate, jnp.maximum(slope, rate), epsilon(y) * slope * length / y.size**0.5
        )


def measure(
    objective: Objective,
    point: Point,
    gradient: Array,
    values: list[TermValue],
    duals: Duals,
    units: Units,
) -> tuple[Residuals, Bound]:
    """The residuals at what `evaluate_whole` gave."""
    x, h = point.x, objective.penalty
    reaches = [
        _Reach.of(term, value, y, scales, jnp.abs(x) + units.least_size)
        for term, value, y, scales in zip(objective.terms, values, duals, units.terms, strict=True)
    ]
    own = point.penalty - sum(term.value for term in values)
    usual = objective.size_at(point)
    size = _size(point, usual, own, gradient, values, reaches, units)

    primal = violation = jnp.zeros_like(size)
    subgradients, slopes = [], jnp.abs(gradient) + jnp.sqrt(size) * jnp.sqrt(units.curvature)
    for i, (term, scales) in enumerate(zip(objective.terms, units.terms, strict=True)):
        # A short step keeps `y` where it is, and the digits of a small one.
        step = size / reaches[i].length ** 2
        step = jnp.where((step > 0) & (step < units.weights[i]), step, units.weights[i])
        y, gap = _complementarity(term, values[i], duals[i], step * scales.rows)
        subgradients.append(y)
        primal += gap
        slopes += reaches[i].slope * jnp.sqrt(scales.columns)
        if term.may_be_infinite:
            sizes = _sizes_for_rows(point, gradient, units)
            violation = jnp.maximum(violation, values[i].violation(term, y, scales, sizes))

    pull = pull_back(objective.terms, tuple(subgradients), jnp.zeros_like(x))
    # Where `g` is flat, a slope of `f / radius` moves a coordinate by one radius.
    flat = divide(size, (jnp.abs(x) + divide(size, slopes)) ** 2)
    stiffness = jnp.where(units.curvature > 0, units.curvature, flat)
    steps = 1 / h.max_over_blocks(jnp.where(stiffness > 0, stiffness, 1))
    v = x - steps * (gradient + pull)
    w = objective.evaluate(h.prox(v, steps))
    subgradient = (v - w.x) / steps
    r, slopes = objective.gradient_at(w) + pull + subgradient, slopes + jnp.abs(subgradient)

    fall = (point.smooth - w.smooth) + (own - w.penalty) + dot(pull, x - w.x)
    # However small the objective is beside `x`, a bound above zero shows that it has not vanished.
    doubt = _most_fall_to_zero(point, gradient + pull, fall, r, units)
    doubt += sum(reach.noise for reach in reaches)
    size = jnp.where(point.value - primal > doubt, usual, size)
    beyond_rounding = soft_threshold(r, epsilon(x) * units.curvature * jnp.abs(x))
    # The minimiser is taken to differ from `w` by its own size, or in one entry by a length scale.
    terms = beyond_rounding * w.x
    to_origin = jnp.abs(jnp.sum(terms)) + 2 * jnp.sqrt(dot(terms, terms))
    farthest = jnp.max(relative(jnp.abs(beyond_rounding), slopes))
    dual = relative(jnp.abs(fall) + to_origin, size) + farthest
    primal = jnp.where(jnp.isfinite(point.value), relative(primal, size), jnp.inf)
    of_terms = tuple(subgradients), [r.slope for r in reaches], [r.rate == 0 for r in reaches]
    return Residuals(primal, dual, violation), Bound(
        w, r, subgradient, steps, *of_terms, size, slopes
    )


def _size(
    point: Point,
    usual: Array,
    own: Array,
    gradient: Array,
    values: list[TermValue],
    reaches: list[_Reach],
    units: Units,
) -> Array:
    """The `usual`. If each part is lost in the rounding of `x`, the size of what has cancelled."""
    sizes, rounding = jnp.abs(point.x) + units.least_size, _rounding(point.x)
    linear, quadratic = dot(jnp.abs(gradient), sizes), dot(units.curvature * sizes, sizes)
    has_vanished = jnp.abs(point.smooth) <= rounding * (linear + rounding * quadratic)
    has_vanished &= (own == 0) | (jnp.max(jnp.abs(point.x)) <= rounding * units.least_size)
    cancelled = linear + quadratic
    for i, (value, reach) in enumerate(zip(values, reaches, strict=True)):
        has_vanished &= jnp.abs(value.value) <= rounding * reach.rate * reach.length
        cancelled += (reach.slope + units.weights[i] * reach.length) * reach.length
    return jnp.where(has_vanished, cancelled, usual)


def _most_fall_to_zero(point: Point, slope: Array, fall: Array, r: Array, units: Units) -> Array:
    """How far the Lagrangian can fall from `x` to a minimiser that only rounding keeps it from."""
    nearby = _rounding(point.x) * (jnp.abs(point.x) + units.least_size)
    by_way_of_w, directly = fall + dot(jnp.abs(r), nearby), dot(jnp.abs(slope), nearby)
    # Between correlated columns, an exact fit can be much further than its residuals show.
    unseen = jnp.where(units.is_diagonal, 0, jnp.abs(point.smooth))
    rounding = _rounding(point.x) * point.magnitude
    return jnp.minimum(by_way_of_w, _FARTHEST_ZERO * directly) + unseen + rounding


def _rounding(x: Array) -> float:
    """The relative error with which the iterations can reach a point."""
    return 2 * epsilon(x) ** 0.875


def _complementarity(
    term: FlatTerm, value: TermValue, y: Array, step: Array
) -> tuple[Array, Array]:
    """A subgradient near `y`, and how far the term's value is from its bound."""
    layout, image, nearest = term.layout, value.image, value.nearest
    v = layout.map_parts(lambda image, y, step: image + y / step, image, y, step)
    z = term.penalty.prox(v, 1 / step)
    y = layout.map_parts(lambda v, z, step: step * (v - z), v, z, step)
    inside, outside = (
        layout.sum_parts(lambda y, a, b: y * (a - b), y, *ends)
        for ends in ((nearest, z), (image, nearest))
    )
    return y, jnp.abs(value.value - term.penalty(z) - inside) + jnp.abs(outside)


def _sizes_for_rows(point: Point, gradient: Array, units: Units) -> Array:
    """A minimiser of zero has no size, so a small share of the length scale of `g` stands in."""
    slopes = jnp.abs(gradient) + jnp.sqrt(point.magnitude * units.curvature)
    lengths = jnp.where(units.curvature > 0, divide(point.magnitude, slopes), 0)
    share = (epsilon(lengths) / lengths.size**2) ** 0.25
    return jnp.abs(point.x) + units.least_size + share * lengths
