"""What Newton's own move says of an interior point: its error, its kinks, and where it is going."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxprox._src.linalg.whitening import squared_norms
from jaxprox._src.problem.composite import Point
from jaxprox._src.problem.kinks import Kinks
from jaxprox._src.problem.objective import Objective
from jaxprox._src.steps.barrier import Interior, hessian_times
from jaxprox._src.steps.barrier_model import Model
from jaxprox._src.steps.barrier_start import Scales
from jaxprox._src.support.naming import storable
from jaxprox._src.support.numerics import dot, epsilon, relative
from jaxprox._src.support.reductions import largest_size, sums


@storable
class Stride(NamedTuple):
    """A change of the unknowns, and the curvature of `g` along it where it began."""

    w: Array
    bend: Array


@storable
class Survey(NamedTuple):
    """The findings at one point.

    Attributes:
        size: What an error in the objective is relative to.
        error: That relative error, or else the violation if it is more. It is zero at a minimum of
            zero, and infinite if there was no factor.
        violation: The most by which a constraint is broken, relative to its terms.
        fall: What the move would gain, beside the gap.
        left_out: What the part of the slope that it has left out could gain.
        least_gap: A smaller gap would tell no more.
        is_held: Which kinks hold their `z` at zero.
        is_clear: Whether that is plain for all, or as plain as it can be.
        is_persistent: Whether the curvature is fading, so that the move goes on as far as the last
            one did. A small fall then says nothing of what lies beyond.
        is_endless: Whether it has not shrunk at all, and the penalty would let it go on for ever.
    """

    size: Array
    error: Array
    violation: Array
    fall: Array
    left_out: Array
    least_gap: Array
    is_held: Array
    is_clear: Array
    is_persistent: Array
    is_endless: Array

    @classmethod
    def unknown(cls, at: Interior) -> "Survey":
        zero, no = jnp.zeros((), at.w.dtype), jnp.array(False)
        far = zero + jnp.inf
        return cls(zero, far, far, zero, zero, zero, jnp.zeros_like(at.y, bool), no, no, no)


def survey(
    objective: Objective,
    point: Point,
    gradient: Array,
    model: Model,
    scales: Scales,
    newton: tuple[Interior, Array],
    last_move: Stride,
) -> Survey:
    """`newton` is the model's move towards a gap of zero."""
    kinks, at, (move, left_out), eps = objective.kinks, model.at, newton, epsilon(gradient)
    dz, directions = kinks.rows.times(move.w), jnp.stack([move.w, last_move.w, at.w])
    bent = hessian_times(objective, point.prediction, directions)
    rounding = objective.cost_of_rounding(point.x, model.roots[: point.x.size] ** 2)

    # A multiplier that the move takes past its slope shows a kink that holds in vain.
    excess = jnp.sum(jnp.maximum(-move.rooms - 2 * at.rooms, 0), axis=0)
    by_kinks, by_slips = sums(
        excess * (model.sizes + jnp.abs(dz)) + kinks.ridges * dz**2,
        (jnp.abs(at.y + kinks.ridges * model.z) + kinks.steepest_slopes) * jnp.abs(model.slips),
    )
    bend, last_bend, signal, onward, descent, by_damping, terms = sums(
        *(bent * directions),
        bent[1] * move.w,
        model.slope * move.w,
        model.damping * jnp.abs(move.w) * model.lengths,
        jnp.minimum(jnp.abs(gradient), jnp.abs(model.slope - gradient)) * jnp.abs(at.w),
    )
    bend, last_bend, signal = (jnp.maximum(square, 0) for square in (bend, last_bend, signal))
    fall, unseen = jnp.abs(descent) + bend + by_kinks, _worth(point, model, left_out)
    error = model.gap + fall + unseen + by_slips + by_damping

    # The value may pass through zero, where the terms that balance each other do not.
    size = jnp.maximum(objective.size_at(point), 0.03 * terms)
    zero = jnp.minimum(256 * rounding, eps**1.5 * signal / 4) + scales.negligible
    error = jnp.where((size <= zero) & (error <= 4 * zero), 0, relative(error + rounding, size))
    beyond = jnp.where(jnp.isfinite(kinks.slopes_at(model.z)), 0, model.z)
    least_sizes = (eps**0.25 * model.extent + eps**2) * scales.rows
    violation = largest_size(beyond / (model.sizes + least_sizes))

    is_held, is_plain = _holding(model, scales, size, move, dz)
    least_gap = eps**1.5 * size + scales.negligible / 100
    goes_on = (onward > 0.8 * last_bend) | (onward > 0.5 * bend) & (onward < 1.25 * bend)
    is_charged = (kinks.slopes_at(dz) * dz > 0) | (kinks.ridges > 0)
    charged = largest_size(jnp.where(is_charged, dz / scales.rows, 0))
    stride = largest_size(move.w / scales.columns)
    return Survey(
        size=size,
        error=jnp.fmin(jnp.maximum(error, violation), jnp.inf),
        violation=violation,
        fall=fall,
        left_out=unseen,
        least_gap=least_gap,
        is_held=is_held,
        is_clear=is_plain | (model.gap <= 4 * (least_gap + zero)),
        is_persistent=goes_on & (last_bend < 0.9 * last_move.bend),
        is_endless=(charged <= 0.01 * stride) & (onward > 0.95 * last_bend),
    )


def _holding(
    model: Model, scales: Scales, size: Array, move: Interior, dz: Array
) -> tuple[Array, Array]:
    """Which kinks hold, and whether that is plain for all.

    Near the end, the move spends all of a room and none of its slack, or the reverse. A kink so
    slight that the barrier still smooths it away spends no room either, but its `z` stays.
    """
    has_side, ahead = model.equations.kinks.has_side, jnp.abs(model.z + dz)
    spent = jnp.max(jnp.where(has_side, -move.rooms / model.at.rooms, 0), axis=0)
    rounding = 8 * epsilon(dz) * (model.sizes + model.extent * scales.rows)
    stays = has_side.all(0) & (ahead > jnp.abs(model.z) / 2 + rounding)
    is_live = model.equations.weights > 0
    between = jnp.minimum(jnp.abs(spent), jnp.abs(1 - spent))
    # By then, a kink that is still in between is within eight digits of both.
    doubts = jnp.where(stays, 1 - spent, jnp.where(model.gap <= 1e-16 * size, 0, between))
    return is_live & (spent < 0.5) & ~stays, largest_size(jnp.where(is_live, doubts, 0)) <= 0.01


def _worth(point: Point, model: Model, left_out: Array) -> Array:
    """What the slopes that the move has left out could gain.

    Along a void row the columns count as dependent, so nothing. But where they are penalised,
    however faintly, the user has asked for one minimiser among them, and that is not known.
    """
    factor, value = model.equations.factor, jnp.abs(point.smooth)
    errors = epsilon(value) * model.roots
    faint = 16 * value * squared_norms(factor.basis, jnp.where(model.is_faint, errors, 0))
    blurred = jnp.minimum(left_out**2, 16 * value * squared_norms(factor.basis, errors))
    over_a_length = jnp.abs(left_out) * squared_norms(factor.basis, 1 / model.lengths) ** -0.5
    worth = jnp.where(factor.is_resolved, blurred, over_a_length)
    return sums(jnp.where(factor.is_void, faint, worth))[0]


def proves_infeasibility(kinks: Kinks, at: Interior, scales: Scales) -> Array:
    """Whether the multipliers of the constraints have grown into Farkas's certificate.

    That is `K'y = 0` and `y'at < 0`. The first holds if it does after each entry of `K` has
    changed by a few roundings.
    """
    forces, rounding = jnp.abs(at.y) * scales.rows, 64 * epsilon(at.y)
    has_grown = forces > epsilon(at.y) ** 0.5 * largest_size(forces)
    y = jnp.where(jnp.isinf(kinks.slopes_at(at.y)) & has_grown, at.y, 0)
    terms = kinks.sizes.adjoint_times(jnp.abs(y))
    margin = rounding * dot(terms, jnp.abs(at.w))
    cancels = jnp.all(jnp.abs(kinks.rows.adjoint_times(y)) <= rounding * terms)
    return cancels & (sums(y * kinks.at + rounding * jnp.abs(y * kinks.at))[0] < -margin)
