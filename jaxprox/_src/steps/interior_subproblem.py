"""Interior points for a subproblem with few columns, which finish what SR1 steps began.

SR1 steps need more trips the more alike the columns are, and a batch waits for its worst member.
These take 10 to 20 whatever the columns, each with one Cholesky factor.

Reference:
    Mehrotra, "On the implementation of a primal-dual interior point method", SIAM Journal on
    Optimization 2 (1992).
"""

import jax.numpy as jnp
from jax import Array

from jaxprox._src.linalg.cholesky import solver_for
from jaxprox._src.penalties.kinked import Kink, is_kinked, kinks_of
from jaxprox._src.problem.kinks import by_side
from jaxprox._src.problem.linear_objective import LinearObjective
from jaxprox._src.steps.barrier import Interior
from jaxprox._src.steps.gram import Gram
from jaxprox._src.steps.subproblem import QuadraticModel, Trial
from jaxprox._src.support.branching import repeat
from jaxprox._src.support.numerics import divide, epsilon, matmul
from jaxprox._src.support.reductions import largest_size, reduce_together, sums
from jaxprox._src.support.trees import select

_MOST_TRIPS = 30
_LEAST_PRODUCT = 4e-11  # A coefficient within about its root of a kink may be put on it.
_DAMPING = 1e-6


def kinks_in(objective: LinearObjective) -> Kink | None:
    """Those of the penalty, in a row for each that a coordinate has. None if that is not all."""
    h = (objective.with_sparsifying_penalty() or objective).coef_penalty
    if not (h.separable and is_kinked(h)):
        return None
    coef = objective.coef(objective.layout.zeros())
    listed = [kink for charged in kinks_of(h, coef, coef[:0]) for kink in charged.kinks]
    fields = zip(*listed, strict=True)
    return Kink(*(jnp.stack([objective.flat(coef + n, 0) for n in field]) for field in fields))


def by_interior_points(problem: tuple[QuadraticModel, Kink, Array], old: Trial) -> Trial:
    """Minimises a model whose metric is a `Gram`, if it is wanted, or else returns `old`."""
    model, kinks, is_wanted = problem
    assert isinstance(model.metric, Gram)
    hessian = model.metric.matrix
    # In these units the Hessian's diagonal is 1, and `x` and the slopes are at most 1.
    roots, slopes = jnp.sqrt(model.units), model.gradient + old.image
    size = largest_size(old.x / roots, slopes * roots)
    lengths, forces = roots * size, size / roots
    z, ridges = (old.x[None] - kinks.at) / lengths[None], kinks.ridge * model.units[None]
    move, is_on_kink = _follow_central_path(
        roots[:, None] * hessian * roots[None] + jnp.diag(ridges.sum(0)),
        slopes / forces + jnp.sum(ridges * z, axis=0),
        z,
        jnp.stack([kinks.low, kinks.high]) / forces[None, None],
        is_wanted,
    )
    x = old.x + lengths * move
    for is_on, at in zip(is_on_kink, jnp.asarray(kinks.at), strict=True):
        x = jnp.where(is_on, at, x)
    x = model.penalty.prox(x, jnp.finfo(x.dtype).tiny ** 0.5 * model.units)  # Within the bounds.
    image = matmul(hessian, x - old.x)
    (change,) = sums((x - old.x) * (slopes + image / 2))
    is_lower = change + model.penalty(x) < model.penalty(old.x)
    return select(is_lower, Trial(x, old.image + image), old)


def _follow_central_path(
    hessian: Array, gradient: Array, z: Array, ends: Array, is_wanted: Array
) -> tuple[Array, Array]:
    """Minimises `w'Hw / 2 + gradient'w`, plus kinks of `z + w` whose slopes are their two `ends`.

    Returns:
        `w`, and which kinks it lies on.
    """
    eps = epsilon(z)
    is_kink = ends[1] - ends[0] > eps**2
    has_side = is_kink[None] & (jnp.abs(ends) < 1 / eps)
    # The start is on the central path, with each multiplier well inside its range.
    margins = jnp.minimum((ends[1] - ends[0]) / 2, 1)
    y = jnp.clip(0, ends[0] + margins, ends[1] - margins)
    rooms = jnp.where(has_side, by_side(jnp.ones_like(y)) * (ends - y[None]), 1)
    count, widest = reduce_together([has_side.astype(z.dtype)], [jnp.where(has_side, rooms, 0)])
    slacks = jnp.where(has_side, by_side(z).clip(0) + jnp.minimum(widest, 1) / rooms, 0)

    def trip(at: Interior) -> tuple[Interior, Array]:
        weights = jnp.where(is_kink, 1 / (jnp.sum(at.slacks / at.rooms, axis=0) + eps**2), 0)
        solve = solver_for(hessian + jnp.diag(weights.sum(0) + _DAMPING))
        slope = gradient + matmul(hessian, at.w) + at.y.sum(0)

        def move(products: Array) -> Interior:
            aims = jnp.where(has_side, products / at.rooms, 0)
            pull = weights * (z + at.w[None] - (aims[1] - aims[0]))
            dw = -solve(slope + pull.sum(0))
            return at.following(dw, weights * dw[None] + pull, aims, has_side)

        predictor = move(jnp.zeros_like(rooms))
        reach = jnp.minimum(*at.reach(predictor))
        ahead, products = at.moved(predictor, reach, reach), at.slacks * at.rooms
        gap, left, relative = sums(products, ahead.slacks * ahead.rooms, products / rooms)
        target = jnp.minimum(divide(left, gap), 1) ** 3 * divide(gap, count)
        # Unless it is damped, the second-order term of a short step can make the trips cycle.
        corrector = move(target - reach * predictor.slacks * predictor.rooms)
        t = jnp.minimum(*at.reach(corrector, 0.99))
        is_sound = jnp.isfinite(t + left)
        goes_on = is_sound & (relative > _LEAST_PRODUCT * count)
        return select(is_sound, at.moved(corrector, t, t), at), goes_on

    start = Interior(jnp.zeros_like(gradient), slacks, y, rooms)
    last = repeat(trip, start, jnp.where(is_wanted, _MOST_TRIPS, 0))
    return last.w, is_kink & jnp.all(last.slacks < last.rooms / rooms, axis=0)
