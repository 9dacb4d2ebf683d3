"""The conditions that hold where interior points end, and how their last factor solves for changes.

At the minimiser some kinks *hold*, so their `z` is zero. Any other has its slope for a multiplier.
The last factor is that of Newton's equations for just these conditions, but for weights that are
huge or tiny where they should be infinite or zero. So a few corrections with it solve them.
"""

import functools
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxprox._src.derivatives.refinement import (
    ACCURACY,
    change_in_either_unit,
    nan_unless,
    negligible,
    refine,
    shaken,
)
from jaxprox._src.linalg.whitening import squared_norms
from jaxprox._src.problem.flat_term import Duals
from jaxprox._src.problem.kinked_objective import subgradients
from jaxprox._src.problem.kinks import Kinks
from jaxprox._src.problem.objective import Objective
from jaxprox._src.steps.barrier import Equations, bend, hessian_times
from jaxprox._src.steps.barrier_model import GIVE
from jaxprox._src.steps.barrier_step import BarrierMemory
from jaxprox._src.support.numerics import divide, epsilon, norm, relative
from jaxprox._src.support.reductions import largest, sums

_MOST_ROUNDS = 30


class Ending(NamedTuple):
    """Where a solve ended.

    Attributes:
        w: The unknowns.
        y: The multipliers.
        is_held: Which kinks hold.
        is_clear: Whether that was plain to see.
        weights: Those of the last factor, made firmer where kinks hold and fainter elsewhere.
        basis: That factor.
        compliances: How far a unit of slope would typically move each unknown.
    """

    w: Array
    y: Array
    is_held: Array
    is_clear: Array
    weights: Array
    basis: Array
    compliances: Array

    @classmethod
    def at(cls, kinks: Kinks, w: Array, memory: BarrierMemory) -> "Ending":
        found, scales, weights = memory.survey, memory.scales, memory.weights
        softness = epsilon(w) ** GIVE * memory.compliance * scales.rows**2
        firm = jnp.where(kinks.rows.is_own, 1e4 * weights, 1 / softness)
        weights = jnp.where(found.is_held, firm, epsilon(w) ** 0.5 * weights)
        compliances = memory.compliance * scales.columns**2
        return cls(
            w, memory.at.y, found.is_held, found.is_clear, weights, memory.basis, compliances
        )

    def duals(self, objective: Objective) -> Duals:
        kinks = objective.kinks
        return subgradients(objective, self.y + kinks.ridges * kinks.z(self.w))[1]


Pair = tuple[Array, Array]
"""The unknowns and the multipliers of the kinks that hold, or what belongs to those."""


def multipliers(objective: Objective, end: Ending, point: Pair) -> Array:
    kinks, (w, held) = objective.kinks, point
    (low, high), z = kinks.slopes, kinks.z(w)
    is_above = jnp.isfinite(high) & ((z > 0) | jnp.isinf(low))
    return jnp.where(end.is_held, held, jnp.where(is_above, high, low)) + kinks.ridges * z


def conditions(objective: Objective, end: Ending, point: Pair, dual: Array | None = None) -> Pair:
    """Both are zero at the minimiser, and their Jacobian is symmetric.

    `dual` is a gradient of `phi` that has more digits than the point can give it.
    """
    kinks, w, size = objective.kinks, point[0], objective.layout.size
    x = w[:size]
    gradient = (
        objective.gradient(x) if dual is None else objective.pull_back(objective.dual_near(x, dual))
    )
    pull = kinks.rows.adjoint_times(multipliers(objective, end, point))
    return jnp.pad(gradient, (0, w.size - size)) + pull, jnp.where(end.is_held, kinks.z(w), 0)


class ActiveSystem:
    """The Jacobian of the conditions, with the last factor brought up to date.

    An unknown that an own kink holds is known, and that kink's multiplier takes up what is left of
    its slope. So only the other unknowns and kinks are solved for.
    """

    def __init__(self, objective: Objective, end: Ending) -> None:
        kinks, eps, x = objective.kinks, epsilon(end.w), end.w[: objective.layout.size]
        self._objective, self._end, self._point = objective, end, objective.evaluate(x)
        self._holders = kinks.rows.gather(end.is_held.astype(x.dtype))[0]
        bent, self._roots = bend(objective, self._point.prediction, end.basis)
        # Where nothing else has any curvature, a little of the last factor's is kept.
        least = eps**2 / jnp.sum(end.basis**2, axis=0)
        factor = Equations.of(kinks, end.weights, end.basis, bent, self._roots, least).factor
        weights = jnp.where(end.is_held & ~kinks.rows.is_own, end.weights, 0)
        self._equations = Equations(kinks, weights, factor)
        # Along a row that only rounding or the barrier bends, the minimiser is not unique.
        barrier = jnp.sqrt(jnp.where(end.is_held, 0, end.weights))
        is_flat = squared_norms(jax.vmap(kinks.rows.times)(factor.basis), barrier) > 0.9
        self._is_flat = is_flat | factor.is_void | ~factor.is_resolved & (factor.blurs > eps / 100)
        self._units = jnp.sqrt(jnp.minimum(end.compliances, self._roots**-2))
        self._times = jax.linearize(functools.partial(conditions, objective, end), end[:2])[1]

    def polish(self, needs_dual: bool) -> tuple[Pair, Array, Array]:
        """A Newton step, the gradient of `phi` after it, and whether the two have settled.

        A solve makes the value accurate. That leaves `x` loose along flat directions, and can leave
        a small dual without one right digit. A derivative reads both.
        """
        objective, end, size = self._objective, self._end, self._point.x.size

        def step(w: Array) -> tuple[Pair, Array]:
            dw, dy = self._change(w, *conditions(objective, end, (w, end.y)), objective.kinks.at)
            predictions = (objective.predict(w[:size]),), (objective.predict(dw[:size]),)
            return (dw, dy), jnp.add(*jax.jvp(jax.grad(objective.phi), *predictions))

        move, dual = step(end.w)
        floor = negligible(jnp.append(end.w / self._units, jnp.sqrt(jnp.abs(self._point.smooth))))
        change = change_in_either_unit(end.w, end.w + move[0], self._units, floor)
        blurs = squared_norms(self._equations.factor.basis, epsilon(end.w) * self._roots)
        blur = jnp.sqrt(largest(jnp.where(self._is_flat, 0, blurs)))
        is_settled = end.is_clear & (jnp.maximum(change, 2 * blur) <= ACCURACY / 2)
        if needs_dual:
            again = step(shaken(end.w, jnp.int32(0)))[1]
            is_settled &= norm(again - dual) <= ACCURACY / 2 * norm(dual)
        return move, dual, is_settled

    def solve(self, rhs: Pair) -> Pair:
        """Corrects its answer until that settles, or else gives NaN."""
        kinks, is_held, eps = self._equations.kinks, self._end.is_held, epsilon(rhs[0])
        push, shifts = jnp.where(self._holders > 0, 0, rhs[0]), jnp.where(is_held, rhs[1], 0)
        # At a vertex `w` cannot move, and no change is small beside that.
        free = eps**0.6 * self._units**2 * push

        def correct(old: Pair, number: Array) -> tuple[Pair, Array]:
            w, y = shaken(old[0], number), old[1]
            slope, z = self._times((w, y))
            slope -= shaken(push, number + _MOST_ROUNDS)
            dw, dy = self._change(w, slope, z - shifts, shifts)
            pull, forces = (kinks.sizes.adjoint_times(jnp.abs(v)) for v in (dy, y))
            forces += jnp.abs(push) + self._roots**2 * jnp.abs(w)
            norms = sums(dw**2, (w + dw) ** 2 + free**2, pull**2, forces**2)
            change = jnp.maximum(relative(*norms[:2]), relative(*norms[2:]))
            return (w + dw, y + dy), jnp.sqrt(change)

        def pinned(w: Array) -> Array:
            return kinks.rows.snapped(w, is_held, shifts)

        first = pinned(jnp.zeros_like(push)), jnp.zeros_like(shifts)
        (w, y), is_settled = refine(correct, first, _MOST_ROUNDS)
        left = divide(rhs[0] - self._times((w, y))[0], self._holders)
        # Two rounds may agree by chance, so the rounding of the push is also bounded.
        basis = self._equations.factor.basis
        errors = squared_norms(basis, eps * push) * jnp.sum(basis**2, axis=1)
        error, size = sums(jnp.where(self._is_flat, 0, errors), w**2 + free**2)
        is_settled &= (error <= ACCURACY**2 * size) & jnp.isfinite(rhs[0].sum() + shifts.sum())
        return nan_unless(
            is_settled, (pinned(w), y + jnp.where(is_held, kinks.rows.spread(left), 0))
        )

    def transpose_solve(self, rhs: Pair) -> Pair:
        """`g` will read the answer, so what it sees of that must not be lost in the rest."""
        (w, y), roots, eps = self.solve(rhs), self._roots, epsilon(rhs[0])
        bent = hessian_times(self._objective, self._point.prediction, w[None])[0]
        seen, whole, usual = sums(w * bent, (roots * w) ** 2, divide(rhs[0], roots) ** 2)
        is_lost = eps**2 * whole > (ACCURACY / 4) ** 2 * (jnp.abs(seen) + eps**0.8 * usual)
        return nan_unless(~(is_lost & (usual > 0)), (w, y))

    def _change(self, w: Array, slope: Array, z: Array, at: Array) -> Pair:
        """That which cancels these residuals, for kinks that hold `at` those places."""
        # Rounding would shake the multipliers of kinks that depend on others.
        rounding = 2 * epsilon(z) * (self._equations.kinks.sizes.times(jnp.abs(w)) + jnp.abs(at))
        z, is_free = jnp.where(jnp.abs(z) > rounding, z, 0), self._holders == 0
        thresholds = jnp.where(self._is_flat, jnp.inf, jnp.zeros_like(w))
        dw, dy, _ = self._equations.solve(jnp.where(is_free, slope, 0), z, thresholds)
        return jnp.where(is_free, dw, 0), dy
