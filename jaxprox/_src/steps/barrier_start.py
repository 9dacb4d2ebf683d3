"""Where interior points start: in equilibrated units, as far inside as the start is from optimal.

Reference:
    Ruiz, "A scaling algorithm to equilibrate both rows and columns norms in matrices", report
    RAL-TR-2001-034 (2001).
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jaxprox._src.linalg.cholesky import diagonal
from jaxprox._src.problem.composite import Point
from jaxprox._src.problem.flat_term import Duals
from jaxprox._src.problem.kinked_objective import multipliers_near
from jaxprox._src.problem.kinks import Kinks, by_side
from jaxprox._src.problem.objective import Objective
from jaxprox._src.steps.barrier import Interior, evaluate, hessian_times
from jaxprox._src.support.branching import repeat
from jaxprox._src.support.naming import storable
from jaxprox._src.support.numerics import divide, epsilon
from jaxprox._src.support.reductions import largest, largest_size, sums

_ROUNDS, _MOST_RETREATS = 4, 40


@storable
class Scales(NamedTuple):
    """How far the start may be from a minimiser.

    Attributes:
        columns: In each unknown.
        rows: In each kink's `z`.
        gain: In the objective.
        negligible: An error in the objective that is as good as none, even beside a minimum of 0.
    """

    columns: Array
    rows: Array
    gain: Array
    negligible: Array


def start(objective: Objective, x0: Array, duals: Duals) -> tuple[Interior, Scales, Point, Array]:
    """Returns the point in both its forms, its scales and its gradient."""
    kinks = objective.kinks
    w = jnp.clip(jnp.pad(x0, (0, kinks.rows.num_unknowns - x0.size)), *kinks.bounds)
    point, gradient = evaluate(objective, w)
    y, scales = _distance(objective, w, point, gradient, duals)

    def retreat(last: _Attempt) -> tuple[_Attempt, Array]:
        """`g` may not exist beyond the bounds, so `x` must be inside. Far inside, it may soar."""
        lower, upper = kinks.bounds
        margin = jnp.clip((upper - lower) / 4, 0, last.share * scales.columns)
        inside = jnp.clip(w, lower + margin, upper - margin)
        new, new_gradient = evaluate(objective, inside)
        linear, distance, check = sums(gradient * (inside - w), jnp.abs(inside - w), new_gradient)
        rise = new.smooth - point.smooth - linear
        is_sound = jnp.isfinite(new.smooth + check) & ~(rise > w.size * scales.gain)
        return _Attempt(last.share / 8, inside, new, new_gradient), ~is_sound & (distance > 0)

    if kinks.rows.is_own.any():
        first = _Attempt(jnp.ones_like(scales.gain), w, point, gradient)
        _, w, point, gradient = repeat(retreat, first, _MOST_RETREATS)
    return _centred(kinks, w, y, scales), scales, point, gradient


class _Attempt(NamedTuple):
    share: Array
    w: Array
    point: Point
    gradient: Array


def _units(kinks: Kinks, curvatures: Array) -> tuple[Array, Array]:
    """Those of the unknowns and of the kinks in which no entry of the Hessian or `K` exceeds 1."""
    is_used = kinks.rows.gather(kinks.is_kink)[1]
    sizes, roots = jnp.where(is_used[:, None], kinks.sizes.matrix, 0), jnp.sqrt(curvatures)

    def largest_terms(columns: Array) -> Array:
        return jnp.max(sizes * columns[None], axis=1)

    def balance(_: Array, columns: Array) -> Array:
        shares = divide(sizes * columns[None], largest_terms(columns)[:, None])
        return divide(columns, jnp.maximum(shares.max(axis=0), roots * columns), columns)

    columns = divide(1.0, jnp.where(roots > 0, roots, largest(roots)), otherwise=1.0)
    if len(sizes):
        columns = lax.fori_loop(jnp.int32(0), jnp.int32(_ROUNDS), balance, columns)
    rows = kinks.rows.spread(columns, largest_terms(columns))
    return columns, jnp.where(rows > 0, rows, 1)


def _distance(
    objective: Objective, w: Array, point: Point, gradient: Array, duals: Duals
) -> tuple[Array, Scales]:
    """The first multipliers, and the scales that the residuals of a primal-dual step suggest."""
    kinks, size, eps = objective.kinks, objective.layout.size, epsilon(w)
    hessian = hessian_times(objective, point.prediction, jnp.eye(w.size, dtype=w.dtype))
    curvatures = jnp.abs(diagonal(hessian)) + kinks.squares.adjoint_times(kinks.ridges)
    (columns, rows), z = _units(kinks, curvatures), kinks.z(w)
    slope = jnp.where(jnp.isfinite(gradient), gradient, 0)
    slope += kinks.rows.adjoint_times(kinks.ridges * z)
    # A linear problem gets the curvature at which its slopes would matter over its distances.
    pull = largest_size(slope * columns, kinks.steepest_slopes * rows)
    extent = largest_size(w / columns, z / rows)
    stand_in = jnp.where(pull > 0, pull, 1) / jnp.where(extent > 0, extent, 1)
    curvature = largest(curvatures * columns**2)
    curvature = jnp.where(curvature > 0, curvature, stand_in)

    given = jnp.clip(multipliers_near(objective, jnp.zeros_like(w[:size]), duals), *kinks.slopes)
    left = -(slope + kinks.rows.adjoint_times(given))
    guess = jnp.clip(multipliers_near(objective, left[:size], duals), *kinks.slopes)
    ahead = jnp.clip(guess + curvature * z / rows**2, *kinks.slopes)
    # Many rows share the work of balancing a slope.
    stiffness = kinks.squares.adjoint_times(jnp.where(kinks.is_kink, rows**-2, 0)) * columns**2
    unbalanced = (slope + kinks.rows.adjoint_times(ahead)) / jnp.maximum(stiffness / 4, 1)
    value = jnp.nan_to_num(jnp.abs(point.smooth), posinf=0)
    distance = largest_size(
        (ahead - guess) * rows / curvature,
        unbalanced * columns / curvature,
        eps**0.5 * w / columns,
        least=jnp.sqrt(eps * value / curvature),
    )
    # With no residual at all, the origin is a minimiser.
    is_exact, tiny = distance == 0, jnp.finfo(w.dtype).tiny ** 0.25
    distance = jnp.where(is_exact, tiny, distance)

    y = jnp.clip(jnp.where(kinks.rows.is_own, ahead, given), *kinks.slopes)
    gaps = jnp.where(kinks.has_side.all(0), (kinks.slopes_at(z) - y) * z, 0)
    gain = largest_size(gaps, least=curvature * distance**2)
    negligible = jnp.where(is_exact, gain / tiny, eps**4 * jnp.minimum(gain, 1 / eps))
    return y, Scales(distance * columns, distance * rows, gain, negligible)


def _centred(kinks: Kinks, w: Array, y: Array, scales: Scales) -> Interior:
    """Gives each slack and its room about the product `gain`."""
    has_side, (low, high) = kinks.has_side, kinks.slopes
    reaches = jnp.maximum(by_side(kinks.z(w)), 0)
    # The slack of an own bound is the true distance, so that `x` never crosses it.
    is_true = kinks.rows.is_own[None] & (reaches > 0) & ~has_side.all(0)[None]
    slacks = reaches + jnp.where(is_true, 0, scales.rows[None])
    least = jnp.where(has_side, jnp.minimum(scales.gain / slacks, (high - low)[None] / 2), 0)
    y = jnp.clip(y, low + least[0], high - least[1])
    rooms = jnp.where(has_side, jnp.maximum(jnp.stack([y - low, high - y]), least), 1)
    slacks = jnp.where(has_side.all(0)[None], reaches + scales.gain / rooms, slacks)
    return Interior(w, jnp.where(has_side, slacks, 0), y, rooms)
