"""The optimality conditions at an interior point, linearised and factored."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxprox._src.problem.composite import Point
from jaxprox._src.problem.kinks import Kinks
from jaxprox._src.problem.objective import Objective
from jaxprox._src.steps.barrier import Equations, Interior, bend
from jaxprox._src.steps.barrier_start import Scales
from jaxprox._src.support.numerics import epsilon
from jaxprox._src.support.reductions import largest_size, sums

GIVE = 0.75
"""The usual `give` in `linearise`, as a power of epsilon."""


class Model(NamedTuple):
    """All that a step knows of its point.

    Attributes:
        at: The point.
        z: `K w - at`.
        sizes: Those of the terms in `z`.
        slips: How far `z` is from what the slacks say, unless that is rounding.
        gap: The sum of each slack times its room.
        slope: The gradient of the Lagrangian.
        rounding: That of the slope.
        thresholds: Those of the factor for it.
        roots: About those of the diagonal of the Hessian of `g`.
        is_faint: Which unknowns have a penalty that the rounding of their slope would hide.
        extent: The size of the point and its slips, in the units of the start.
        lengths: For each unknown, a move that is long.
        damping: What has been added to the diagonal.
        compliance: Its extent over the size of the slopes, in those units too.
        equations: Newton's.
    """

    at: Interior
    z: Array
    sizes: Array
    slips: Array
    gap: Array
    slope: Array
    rounding: Array
    thresholds: Array
    roots: Array
    is_faint: Array
    extent: Array
    lengths: Array
    damping: Array
    compliance: Array
    equations: Equations

    def move(self, products: Array) -> tuple[Interior, Array]:
        """Newton's, after which each slack times its room would be one of `products`.

        The second result is as in `Factor.solve`.
        """
        at, has_side = self.at, self.equations.kinks.has_side
        slacks = jnp.where(has_side, products / at.rooms, 0)
        z = at.z + self.slips - (slacks[1] - slacks[0])
        dw, dy, left_out = self.equations.solve(self.slope, z, self.thresholds)
        return at.following(dw, dy, slacks, has_side), left_out


def linearise(
    objective: Objective,
    point: Point,
    gradient: Array,
    at: Interior,
    scales: Scales,
    basis: Array,
    damping: Array,
    give: Array,
) -> Model:
    """The model at a point, which is given in both its forms.

    Args:
        basis: That of the last factor.
        damping: At 1, a long move costs about what the start could gain.
        give: The share of its size by which a constraint may yield to a step, if that changes the
            multipliers by their own size. This proximal term lets constraints be dependent.
    """
    kinks, eps = objective.kinks, epsilon(gradient)
    z, sizes = kinks.z(at.w), kinks.sizes.times(jnp.abs(at.w)) + jnp.abs(kinks.at)
    slips = jnp.where(kinks.is_kink & (jnp.abs(z - at.z) > 2 * eps * sizes), z - at.z, 0)
    y, (gap,) = at.y + kinks.ridges * z, sums(at.slacks * at.rooms)
    bent, roots = bend(objective, point.prediction, basis)
    # A sum of squares has slopes as large as this before they cancel.
    smooth_rounding = 2 * eps * roots * jnp.sqrt(jnp.abs(point.smooth))

    extent = largest_size(at.w / scales.columns, slips / scales.rows, least=eps**4)
    least_force = jnp.maximum(gap / kinks.num_sides, eps * scales.gain)
    force = largest_size(y * scales.rows, gradient * scales.columns, least=least_force)
    softness = give * extent / force * scales.rows**2
    is_true = kinks.rows.is_own & kinks.has_side.any(0) & (slips == 0)
    weights = 1 / (jnp.where(is_true, 0, softness) + jnp.sum(at.slacks / at.rooms, axis=0))
    is_faint, is_ignored = _faint(kinks, smooth_rounding)
    weights = jnp.where(kinks.is_kink & ~is_ignored, weights, 0)

    lengths = scales.columns + jnp.abs(at.w)
    damping = (damping + eps**4) * scales.gain / lengths / lengths
    equations = Equations.of(kinks, weights, basis, bent, roots, damping)
    slope = gradient + kinks.rows.adjoint_times(y)
    terms = kinks.sizes.adjoint_times(jnp.abs(y) + jnp.abs(weights * (at.z + slips)))
    rounding = smooth_rounding + eps * (jnp.abs(gradient) + terms)
    thresholds = equations.factor.thresholds(rounding)
    known = at, z, sizes, slips, gap, slope, rounding, thresholds, roots, is_faint
    return Model(*known, extent, lengths, damping, extent / force, equations)


def _faint(kinks: Kinks, rounding: Array) -> tuple[Array, Array]:
    """The unknowns whose penalty is lost in the `rounding` of a slope, and the kinks on only those.

    Their barrier would only hide how little curvature `g` has.
    """
    is_lost = kinks.steepness < 8 * rounding
    reads_others = kinks.sizes.times((~is_lost).astype(rounding.dtype)) > 0
    return is_lost & kinks.is_penalised, kinks.has_side.all(0) & ~reads_others
