"""Interior points for a subproblem with few columns, where an accelerator has lanes to spare.

SR1 steps need more trips the more alike the columns are, and a batch waits for its worst member.
These take about ten whatever the columns, each with one Cholesky factor for every lane.

Reference:
    Mehrotra, "On the implementation of a primal-dual interior point method", SIAM Journal on
    Optimization 2 (1992).
"""

import functools

import jax.numpy as jnp
from jax import Array

from jaxprox._src.linalg.cholesky import solver_for
from jaxprox._src.penalties.kinked import Kink, is_kinked, kinks_of
from jaxprox._src.problem.kinks import by_side
from jaxprox._src.problem.linear_objective import LinearObjective
from jaxprox._src.steps.barrier import Interior
from jaxprox._src.steps.subproblem import QuadraticModel, Shortcut, Trial
from jaxprox._src.support.branching import repeat
from jaxprox._src.support.numerics import divide, epsilon, matmul
from jaxprox._src.support.reductions import reduce_together, sums
from jaxprox._src.support.trees import select

_PERIOD = 32  # The trips cost about as much as a few times this many SR1 steps.
_MOST_TRIPS = 30
_DAMPING = 1e-6


def by_interior_points(
    objective: LinearObjective, model: QuadraticModel, hessian: Array
) -> Shortcut | None:
    """`hessian` is the model's metric as a matrix. None, unless each coefficient has own kinks."""
    h, coef = (
        (objective.with_sparsifying_penalty() or objective).coef_penalty,
        objective.coef(model.origin),
    )
    if not (h.separable and is_kinked(h)):
        return None

    def flat(*of_each_kink: Array) -> Array:
        return jnp.stack([objective.flat(jnp.zeros_like(coef) + n, 0) for n in of_each_kink])

    listed = [kink for charged in kinks_of(h, coef, coef[:0]) for kink in charged.kinks]
    kinks = Kink(*(flat(*numbers) for numbers in zip(*listed, strict=True)))
    is_active = objective.lockstep.is_active
    return Shortcut(functools.partial(_minimise, model, hessian, kinks, is_active), _PERIOD)


def _minimise(
    model: QuadraticModel, hessian: Array, kinks: Kink, is_active: bool | Array, old: Trial
) -> Trial:
    """In units where the Hessian's diagonal is 1, and `x` and the slopes are at most 1."""
    roots, eps, slopes = jnp.sqrt(model.units), epsilon(old.x), model.gradient + old.image
    (size,) = reduce_together((), [jnp.maximum(jnp.abs(old.x / roots), jnp.abs(slopes * roots))])
    length, force = roots * size, size / roots
    ridges, z = kinks.ridge * model.units[None], (old.x[None] - kinks.at) / length[None]
    matrix = roots[:, None] * hessian * roots[None] + jnp.diag(ridges.sum(0))
    gradient = slopes / force + jnp.sum(ridges * z, axis=0)
    ends = jnp.stack([kinks.low, kinks.high]) / force[None, None]
    is_kink = ends[1] - ends[0] > eps**2
    has_side = is_kink[None] & (jnp.abs(ends) < 1 / eps)

    def weights_at(at: Interior) -> Array:
        return jnp.where(is_kink, 1 / (jnp.sum(at.slacks / at.rooms, axis=0) + eps**2), 0)

    def trip(at: Interior) -> tuple[Interior, Array]:
        weights, slope = weights_at(at), gradient + matmul(matrix, at.w) + at.y.sum(0)
        solve = solver_for(matrix + jnp.diag(weights.sum(0) + _DAMPING))

        def move(products: Array) -> Interior:
            slacks = jnp.where(has_side, products / at.rooms, 0)
            pull = weights * (z + at.w[None] - (slacks[1] - slacks[0]))
            dw = -solve(slope + pull.sum(0))
            return at.following(dw, weights * dw[None] + pull, slacks, has_side)

        predictor = move(jnp.zeros_like(at.slacks))
        ahead = at.moved(predictor, *[jnp.minimum(*at.reach(predictor))] * 2)
        gap, left, count = sums(
            at.slacks * at.rooms, ahead.slacks * ahead.rooms, has_side.astype(z.dtype)
        )
        target = jnp.minimum(divide(left, gap), 1) ** 3 * divide(gap, count)
        corrector = move(target - predictor.slacks * predictor.rooms)
        t = jnp.minimum(*at.reach(corrector, 0.99))
        is_sound = jnp.isfinite(t + left)
        new = select(is_sound, at.moved(corrector, t, t), at)
        return new, is_sound & (gap > eps**1.25 * count)

    # The multipliers start near zero, but well inside their range.
    margin = jnp.minimum((ends[1] - ends[0]) / 2, 1)
    y = jnp.clip(0, ends[0] + margin, ends[1] - margin)
    rooms = jnp.where(has_side, by_side(1 + 0 * y) * (ends - y[None]), 1)
    slacks = jnp.where(has_side, jnp.maximum(by_side(z), 0) + 1 / rooms, 0)
    start = Interior(jnp.zeros_like(old.x), slacks, y, rooms)
    last = repeat(trip, start, jnp.where(is_active, _MOST_TRIPS, 0))

    # One prox step puts on its kink each coefficient that only tends to it.
    move = length * last.w
    x = model.penalty.prox(
        old.x + move - model.units * (slopes + matmul(hessian, move)), model.units
    )
    image = matmul(hessian, x - old.x)
    (change,) = sums((x - old.x) * (slopes + image / 2))
    is_lower = change + model.penalty(x) < model.penalty(old.x)
    return select(is_lower, Trial(x, old.image + image), old)
