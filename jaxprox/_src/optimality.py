"""One measure of optimality for every method, free of the units of `f` and of each coordinate.

A prox step from `x` yields `r` and `slack` such that, for convex `g` and every point `y`,

    f(x) - f(y) <= slack + r'(x - y).

The measure is this bound relative to `f`. The minimiser is unknown, so its distance from `x` is
taken as `|x|`, plus one coordinate's *length*: how far it must move to change `f` by about `f`.
Nothing here depends on the starting point, so a warm start changes nothing.
"""

from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jaxprox._src.methods.base import State
from jaxprox._src.numerics import divide, dot, epsilon, irregular
from jaxprox._src.objective import Objective
from jaxprox._src.penalties.sparsifying import is_sparsifying

_PROBES = 4
_PROBE_ULPS = 4


def default_tolerance(dtype: Any) -> float:
    return 1e-7 if jnp.finfo(dtype).bits == 64 else 2e-5


class Lengths(NamedTuple):
    """For a plain function: each length as `|f| / |gradient|`, at its least so far.

    Attributes:
        least: The least ratio over the iterates.
        last_size: `|f|` at the last iterate, a guard against `f` passing through zero.
        origin_size: `|g(0)|`. The origin gives a ratio even if the start is optimal.
        origin_slopes: The size of each entry of the gradient there.
    """

    least: Array
    last_size: Array
    origin_size: Array
    origin_slopes: Array


def first_lengths(objective: Objective, state: State) -> Lengths | None:
    if objective.has_matrix:
        return None
    value, gradient = objective.smooth(jnp.zeros_like(state.gradient))
    defined = jnp.isfinite(value) & jnp.isfinite(gradient)
    size = jnp.where(jnp.isfinite(value), jnp.abs(value), 0)
    slopes = jnp.where(defined, jnp.abs(gradient), 0)
    return update_lengths(Lengths(jnp.full_like(slopes, jnp.inf), size, size, slopes), state)


def update_lengths(lengths: Lengths | None, state: State) -> Lengths | None:
    if lengths is None:
        return None
    ratios = jnp.maximum(state.point.size, lengths.last_size) / jnp.abs(state.gradient)
    least = jnp.where(ratios > 0, jnp.minimum(lengths.least, ratios), lengths.least)
    return lengths._replace(least=least, last_size=state.point.size)


def _current_lengths(objective: Objective, state: State, seen: Lengths | None) -> Array:
    size = state.point.size
    if seen is None:
        squares = objective.layout.flatten(objective.loss._mean_squares())
        lengths = objective.loss._reach(size) * lax.rsqrt(squares)
    else:
        lengths = jnp.fmin(seen.least, jnp.maximum(size, seen.origin_size) / seen.origin_slopes)
    # Where `g` has never depended on a coordinate, or `f` is zero, borrow the longest length.
    known = jnp.isfinite(lengths) & (lengths > 0)
    longest = jnp.max(jnp.where(known, lengths, 0))
    return jnp.where(known, lengths, jnp.where(longest > 0, longest, 1))


def residual(objective: Objective, state: State, seen: Lengths | None, noise: Any = 0.0) -> Array:
    """The measure at `state`, where each entry of the gradient may be off by `noise`."""
    point, h = state.point, objective.penalty
    x, limits = point.x, jnp.finfo(point.x.dtype)
    lengths = _current_lengths(objective, state, seen)
    # Rounding adds `eps / stretch` to the measure for each coordinate.
    stretch = max(1.0, 100 * x.size * epsilon(x) / default_tolerance(x.dtype))
    radii = jnp.abs(x) + lengths
    # The floor keeps the prox's argument finite where `f` is zero.
    sizes = jnp.maximum(point.size, epsilon(x) * jnp.max(radii * jnp.abs(state.gradient)))
    steps = stretch * radii * divide(radii, sizes)
    steps = h.pool(jnp.where(steps > 0, jnp.minimum(steps, limits.max**0.9), 1))

    moved = h.prox(x - steps * state.gradient, steps)
    r = (x - moved) / steps
    slack = jnp.abs(point.penalty - h(moved) - dot(r - state.gradient, x - moved))
    slack = jnp.maximum(slack - jnp.sum(noise * jnp.abs(x - moved)), 0)
    r = jnp.maximum(jnp.abs(r) - noise, 0)
    bound = slack + dot(r, jnp.abs(x)) + jnp.max(r * lengths)
    return jnp.where(bound == 0, 0, bound / point.size)


def without_dust(objective: Objective, state: State, tol: Any) -> Array:
    """The last output of the prox, less any sparse coefficient too small to tell from zero.

    At `lambda_max`, for one, the first coefficient only tends to zero.
    """
    x = state.proposal
    if not (objective.has_matrix and is_sparsifying(objective.coef_penalty)):
        return x
    least = jnp.minimum(tol, default_tolerance(x.dtype)) * objective.loss._reach(state.point.size)
    squares = objective.layout.flatten(objective.loss._mean_squares())
    return jnp.where(jnp.abs(x) * jnp.sqrt(squares) <= least, 0, x)


def gradient_noise(objective: Objective, state: State, x0: Array, wanted: Array) -> Array:
    """How far the gradient moves when `x` moves by a few units in its last place.

    Unless it is `wanted`, it is zero and costs nothing.
    """
    x = state.point.x
    spacing = _PROBE_ULPS * epsilon(x) * (jnp.abs(x) + epsilon(x) * jnp.abs(x0))

    def probe(index: Array, noise: Array) -> Array:
        nudge = jnp.where(irregular(x, index) < 0, -spacing, spacing)
        change = objective.gradient(x + nudge) - state.gradient
        return jnp.maximum(noise, jnp.abs(change))

    noise = lax.fori_loop(
        jnp.int32(0), _PROBES * wanted.astype(jnp.int32), probe, jnp.zeros_like(x)
    )
    return jnp.where(jnp.isfinite(noise), noise, 0)
