"""One measure of optimality for every method, free of the units of `f` and of each coordinate.

A prox step from `x` yields `r` and `slack` such that, for convex `g` and every point `y`,

    f(x) - f(y) <= slack + r'(x - y).

The measure is this bound relative to `f`. The minimiser is unknown, so its distance from `x` is
taken as `|x|`, plus one coordinate's *length scale*: how far it must move to change `f` by about
`f`. Nothing here depends on the starting point, so a warm start changes nothing.
"""

import chex
import jax.numpy as jnp
from jax import Array, lax

from jaxprox._src.problem.composite import Point
from jaxprox._src.problem.objective import Objective
from jaxprox._src.problem.slope_record import SlopeRecord
from jaxprox._src.steps.state import State
from jaxprox._src.support.numerics import divide, epsilon, pseudo_random
from jaxprox._src.support.reductions import largest, reduce_together

SLACK = 3  # The default `tol` is a fifth of the promised accuracy, or less.
_PROBES = 4
_PROBE_ULPS = 4


def default_tolerance(dtype: chex.ArrayDType) -> float:
    return 1e-7 if jnp.finfo(dtype).bits == 64 else 2e-5


def length_scales(objective: Objective, point: Point, slope_record: SlopeRecord | None) -> Array:
    """Where `g` has never depended on a coordinate, or `f` is zero, it borrows the longest."""
    lengths = objective.length_scales(point, slope_record)
    known = jnp.isfinite(lengths) & (lengths > 0)
    longest = largest(jnp.where(known, lengths, 0))
    return jnp.where(known, lengths, jnp.where(longest > 0, longest, 1))


def residual(objective: Objective, state: State[object], slope_record: SlopeRecord | None) -> Array:
    """The measure at `state`."""
    lengths = length_scales(objective, state.point, slope_record)
    bound = first_order_bound(objective.majorised_at(state.point.x), state, lengths)[0]
    return jnp.where(bound == 0, 0, bound / state.point.magnitude)


def first_order_bound(
    objective: Objective, state: State[object], lengths: Array, noise: float | Array = 0.0
) -> tuple[Array, Array]:
    """The bound, where each entry of the gradient may be off by `noise`, and `r`."""
    point, h = state.point, objective.penalty
    x, limits = point.x, jnp.finfo(point.x.dtype)
    # Rounding adds `eps / stretch` to the measure for each coordinate.
    stretch = max(1.0, 100 * x.size * epsilon(x) / default_tolerance(x.dtype))
    radii = jnp.abs(x) + lengths
    # The floor keeps the prox's argument finite where `f` is zero.
    magnitude = jnp.maximum(point.magnitude, epsilon(x) * largest(radii * jnp.abs(state.gradient)))
    # At this step size, a gradient of `f / radius` moves a coordinate by `stretch` radii.
    steps = stretch * radii * divide(radii, magnitude)
    steps = h.max_over_blocks(jnp.where(steps > 0, jnp.minimum(steps, limits.max**0.9), 1))

    moved = h.prox(x - steps * state.gradient, steps)
    r = (x - moved) / steps
    sizes = jnp.maximum(jnp.abs(r) - noise, 0)
    linear, excused, to_origin, farthest = reduce_together(
        [(r - state.gradient) * (x - moved), noise * jnp.abs(x - moved), sizes * jnp.abs(x)],
        [sizes * lengths],
    )
    slack = jnp.maximum(jnp.abs(point.penalty - h(moved) - linear) - excused, 0)
    return slack + to_origin + farthest, r


def gradient_noise(objective: Objective, state: State[object], x0: Array, wanted: Array) -> Array:
    """How far the gradient moves when `x` moves by a few units in its last place.

    Unless it is `wanted`, it is zero and costs nothing.
    """
    x = state.point.x
    spacing = _PROBE_ULPS * epsilon(x) * (jnp.abs(x) + epsilon(x) * jnp.abs(x0))

    def probe(index: Array, noise: Array) -> Array:
        nudge = jnp.where(pseudo_random(x, index) < 0, -spacing, spacing)
        change = objective.gradient(x + nudge) - state.gradient
        return jnp.maximum(noise, jnp.abs(change))

    noise = lax.fori_loop(
        jnp.int32(0), _PROBES * wanted.astype(jnp.int32), probe, jnp.zeros_like(x)
    )
    return jnp.where(jnp.isfinite(noise), noise, 0)
