"""Tests the end of a primal-dual solve for a direction that the residuals cannot see.

They measure each coordinate by itself. Along the difference of two nearly parallel columns, or a
variable that no active row holds, a slope too small for them can go on for a very long way. So this
measures the slope `r` of the Lagrangian by `r' inv(G) r`, where `G` is the Hessian of `g` and, for
all that binds, the curvature at which its slope would have changed `f` by `f`.

`G` has a floor, which hides a slope of a few roundings. That can go far only in the *loose*
coordinates, where the penalty's slope is smaller still. A second search takes those alone, with the
bare Hessian, and adds a rounding error to `r`. If that is worth much, no gradient can show that `x`
is accurate.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jaxprox._src.certify import looseness, optimality
from jaxprox._src.linalg.conjugate_gradients import Operator
from jaxprox._src.linalg.probing import probe
from jaxprox._src.problem.flat_term import pull_back
from jaxprox._src.problem.linear_objective import LinearObjective
from jaxprox._src.problem.objective import Objective
from jaxprox._src.steps.residuals import Bound
from jaxprox._src.steps.term_scales import TermScales
from jaxprox._src.support.branching import run_if
from jaxprox._src.support.numerics import divide, dot, epsilon
from jaxprox._src.support.trees import select

_MOST_STEPS, _MOST_LOOSE_STEPS = 100, 200
_FLOOR_ULPS, _FLAT_ULPS = 16, 2
_NOISE, _SOLVED = 1 / 16, 1e-4  # In roundings of `Bound.slopes`, which overstate the terms of `r`.
_SYMMETRY_BITS = 3
_DEPENDENT_ULPS, _PROBES = 3, 32


class _Search(NamedTuple):
    """Conjugate gradients on `G u = r`, in scaled units. `fall` is `r'u`."""

    r: Array
    fall: Array
    residual: Array
    direction: Array

    @classmethod
    def of(cls, r: Array) -> "_Search":
        return cls(r, jnp.zeros((), r.dtype), r, r)


def weak_coordinates(objective: Objective, bound: Bound) -> tuple[Array, Array]:
    """Which are loose, and which seem to be free of the penalty altogether."""
    x, size, eps = bound.point.x, bound.size, epsilon(bound.size)
    rough = optimality.default_tolerance(x.dtype)
    hidden_slopes = 2 * (_FLOOR_ULPS * eps * rough**1.25) ** 0.5 * bound.slopes
    far = divide(rough * size, hidden_slopes)
    is_loose, is_free = lax.map(
        lambda budget: looseness.can_go(objective, x, bound.duals, far, budget),
        jnp.stack([rough * size, eps**2 * size]),
    )
    if isinstance(objective, LinearObjective):
        is_loose &= ~looseness.reference_outputs(objective, is_loose)
    return is_loose, is_free


def hides_a_fall(
    objective: Objective,
    bound: Bound,
    scales: tuple[TermScales, ...],
    weak: tuple[Array, Array],
    tol: Array,
) -> Array:
    """Whether that measure exceeds `tol ** 1.25` of `f` in either search, or may do so."""
    h, w, size, (is_loose, is_free) = objective.penalty, bound.point, bound.size, weak
    hessian, eps = objective.hessian(w.prediction), epsilon(size)
    most, floor, flat = tol**1.25, _FLOOR_ULPS * eps, (_FLAT_ULPS * eps) ** 2
    pushed = h.prox(w.x + 1.001 * bound.steps * bound.subgradient, bound.steps)
    is_pinned = (pushed == w.x) & (bound.subgradient != 0)
    lengths = jnp.where(is_pinned, 0, divide(1.0, bound.slopes))  # Each is over `f`.
    weights = [
        jnp.where(is_constraint & (y == 0), 0, slope**2 * term_scales.rows)
        for is_constraint, y, slope, term_scales in zip(
            bound.are_constraints, bound.duals, bound.term_slopes, scales, strict=True
        )
    ]

    def binding(d: Array) -> Array:
        images = (weight * t.times(d) for t, weight in zip(objective.terms, weights, strict=True))
        return pull_back(objective.terms, tuple(images), bound.subgradient**2 * d)

    def solve(system: tuple[Array, Array, Array]) -> tuple[_Search, Array]:
        """One loop serves both searches, and is compiled once. It also gives a flat direction."""
        is_whole, lengths, r = system

        def advance(loop: tuple[Array, _Search, Array]) -> tuple[Array, _Search, Array]:
            steps_left, (r, fall, residual, direction), first_flat = loop
            d = lengths * direction
            added = jnp.where(is_whole, lengths * binding(d) + floor * direction, 0)
            image, square = lengths * (size * hessian(d)) + added, dot(residual, residual)
            bend, span = dot(direction, image), dot(direction, direction)
            # Rounding can undercut the floor. Only a `g` that is not convex can do so by far.
            is_convex = bend > -jnp.where(is_whole, floor**0.5, flat) * span
            is_flat = ~is_whole & is_convex & (bend <= flat * span)
            length = divide(square, jnp.maximum(bend, jnp.where(is_whole, floor, flat) * span))
            length = jnp.where(is_convex, length, 0)
            residual = residual - length * image
            turned = residual + divide(dot(residual, residual), square) * direction
            # A flat direction would mask all that are nearly so, so the search restarts without it.
            search = select(
                is_flat,
                _Search.of(r - divide(dot(r, direction), span) * direction),
                _Search(r, fall + length * square, residual, turned),
            )
            first_flat = jnp.where(is_flat & ~first_flat.any(), direction, first_flat)
            return jnp.where(length > 0, steps_left - 1, 0), search, first_flat

        def is_open(loop: tuple[Array, _Search, Array]) -> Array:
            steps_left, (_, fall, residual, _), _ = loop
            is_undecided = (fall <= most) & (fall + dot(residual, residual) / floor > most)
            return (steps_left > 0) & jnp.where(is_whole, is_undecided, ~_is_solved(residual))

        count = jnp.where(is_whole, jnp.int32(_MOST_STEPS), jnp.int32(_MOST_LOOSE_STEPS))
        return lax.while_loop(is_open, advance, (count, _Search.of(r), jnp.zeros_like(r)))[1:]

    r, loose_lengths = lengths * bound.r, jnp.where(is_loose, lengths, 0)
    in_roundings = jnp.where(loose_lengths > 0, r / eps + _NOISE * probe(r, 0), 0)
    systems = (
        jnp.array([True, False]),
        jnp.stack([lengths, loose_lengths]),
        jnp.stack([r, in_roundings]),
    )
    searches, flats = lax.map(solve, systems)
    # A search that is cut short may only have been on its way to a flat direction of free columns.
    heading = _leading(searches.direction[1])
    counts = _is_solved(searches.residual[1]) | flats[1].any() | (~is_free & (heading != 0)).any()
    fall = jnp.fmax(searches.fall[0], jnp.where(counts, eps**2 * searches.fall[1], 0))
    # The slope along a flat direction is lost in rounding. Only free columns count as dependent.
    flat_part = _leading(flats[1])
    may_pay = (~is_free & (flat_part != 0)).any()
    may_pay |= run_if(
        flats[1].any(), lambda _: _is_resolved(hessian, lengths * flats[1], size), jnp.array(False)
    )
    if not isinstance(objective, LinearObjective):  # Its softmax has no reference outputs held.
        may_pay = run_if(may_pay, lambda _: ~_is_symmetry(hessian, flat_part, lengths), may_pay)
    return (fall > most) | may_pay


def _is_solved(residual: Array) -> Array:
    return jnp.max(jnp.abs(residual)) <= _SOLVED


def _leading(direction: Array) -> Array:
    least = epsilon(direction) ** 0.4 * jnp.max(jnp.abs(direction))
    return jnp.where(jnp.abs(direction) > least, direction, 0)


def _is_resolved(hessian: Operator, d: Array, size: Array) -> Array:
    """Whether the curvature along `d` exceeds the rounding of its own terms.

    The search knows only a bound on those. Random signs keep them from cancelling.
    """

    def bend(seed: Array) -> Array:
        mixed = jnp.where(seed == 0, d, d * probe(d, seed))
        return dot(mixed, size * hessian(mixed))

    bends = lax.map(bend, jnp.arange(_PROBES + 1, dtype=jnp.int32))
    return bends[0] > (_DEPENDENT_ULPS * epsilon(d)) ** 2 * jnp.mean(bends[1:])


def _is_symmetry(hessian: Operator, flat: Array, lengths: Array) -> Array:
    """Whether the direction, rounded to a few bits, cancels exactly, as a softmax's shift does."""
    d = lengths * divide(flat, jnp.max(jnp.abs(flat)))
    return (hessian(lax.reduce_precision(d, jnp.finfo(d.dtype).nexp, _SYMMETRY_BITS)) == 0).all()
