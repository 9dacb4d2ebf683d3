"""Implicit differentiation from the last factor of interior points.

At the minimiser some kinks *hold*, so their `z` is zero. Any other has its slope for a multiplier.
The last factor is that of Newton's equations for just these conditions, but for weights that are
huge or tiny where they should be infinite or zero. So a few corrections with it solve them.
"""

import functools
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxprox._src.derivatives.refinement import nan_unless, refine, shaken
from jaxprox._src.derivatives.tangents import partial_tangent, solve_linear
from jaxprox._src.linalg.whitening import squared_norms
from jaxprox._src.problem.flat_term import Duals
from jaxprox._src.problem.kinked_objective import subgradients
from jaxprox._src.problem.kinks import Kinks
from jaxprox._src.problem.objective import Objective
from jaxprox._src.staging.precision import in_working_precision
from jaxprox._src.staging.sealed import sealed
from jaxprox._src.steps.barrier import Equations, bend
from jaxprox._src.steps.barrier_model import GIVE
from jaxprox._src.steps.barrier_step import BarrierMemory
from jaxprox._src.support.numerics import dot, epsilon, relative
from jaxprox._src.support.reductions import sums
from jaxprox._src.support.types import PyTree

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
        weights = jnp.where(found.is_held, firm, weights / 100)
        compliances = memory.compliance * scales.columns**2
        return cls(
            w, memory.at.y, found.is_held, found.is_clear, weights, memory.basis, compliances
        )

    def duals(self, objective: Objective) -> Duals:
        kinks = objective.kinks
        return subgradients(objective, self.y + kinks.ridges * kinks.z(self.w))[1]


_Pair = tuple[Array, Array]
"""The unknowns and the multipliers of the kinks that hold, or what belongs to those."""


def differentiable(objective: Objective, end: Ending, value: Array) -> tuple[Array, Duals, Array]:
    """Returns the minimiser, the duals and the value, with their derivatives."""
    size, end = objective.layout.size, lax.stop_gradient(end)
    objective = objective.for_derivatives(end.w[:size])
    point = sealed(_saddle_point)(objective, end)
    w = objective.kinks.snapped(point[0], end.is_held)
    duals = subgradients(objective, _multipliers(objective, end, point))[1]
    return w[:size], duals, sealed(_minimum)(objective, end, point, lax.stop_gradient(value))


def _multipliers(objective: Objective, end: Ending, point: _Pair) -> Array:
    kinks, (w, held) = objective.kinks, point
    low, high = lax.stop_gradient(kinks.slopes)
    z = kinks.z(w)
    is_above = jnp.where(low < high, high - end.y < end.y - low, z > 0)
    slopes = jnp.where(is_above, kinks.slopes[1], kinks.slopes[0])
    return jnp.where(end.is_held, held, slopes) + kinks.ridges * z


def _conditions(objective: Objective, end: Ending, point: _Pair) -> _Pair:
    """Both are zero at the minimiser, and their Jacobian is symmetric."""
    kinks, w, size = objective.kinks, point[0], objective.layout.size
    gradient = jnp.pad(objective.gradient(w[:size]), (0, w.size - size))
    slope = gradient + kinks.rows.adjoint_times(_multipliers(objective, end, point))
    return slope, jnp.where(end.is_held, kinks.z(w), 0)


@jax.custom_jvp
def _saddle_point(objective: Objective, end: Ending) -> _Pair:
    return end.w, end.y


@jax.custom_jvp
def _minimum(objective: Objective, end: Ending, point: _Pair, value: Array) -> Array:
    return value


@functools.partial(_minimum.defjvp, symbolic_zeros=True)
@in_working_precision
def _minimum_tangent(
    primals: tuple[PyTree, ...], tangents: tuple[PyTree, ...]
) -> tuple[Array, Array]:
    """The Lagrangian is stationary, so its first derivative needs no linear solve."""
    _, end, point, _ = primals

    def lagrangian(objective: Objective) -> Array:
        kinks, w = objective.kinks, point[0]
        z = kinks.z(w)
        charges = dot(_multipliers(objective, end, point) - kinks.ridges * z / 2, z)
        return objective.phi(objective.predict(w[: objective.layout.size])) + charges

    return sealed(_minimum)(*primals), partial_tangent(lagrangian, primals[:1], tangents[:1])


@functools.partial(_saddle_point.defjvp, symbolic_zeros=True)
@in_working_precision
def _saddle_point_tangent(
    primals: tuple[PyTree, ...], tangents: tuple[PyTree, ...]
) -> tuple[_Pair, _Pair]:
    (objective, end), point = primals, sealed(_saddle_point)(*primals)
    # A second derivative reads the system and not its solver. JAX fails if only the solver varies.
    fixed, end = lax.stop_gradient((objective, end))
    times = jax.linearize(functools.partial(_conditions, objective, end), point)[1]
    pushed = partial_tangent(lambda o: _conditions(o, end, point), (objective,), tangents[:1])
    solve = _solver(fixed, end)
    change = solve_linear(times, jax.tree.map(jnp.negative, pushed), solve, solve, end.is_clear)
    return point, change


def _solver(objective: Objective, end: Ending) -> Callable[[_Pair], _Pair]:
    """It brings the factor up to date, and then corrects each answer until that settles."""
    kinks, eps = objective.kinks, epsilon(end.w)
    bent, roots = bend(objective, objective.predict(end.w[: objective.layout.size]), end.basis)
    # Where nothing else has any curvature, a little of the last factor's is kept.
    least = eps**2 / squared_norms(end.basis.T, jnp.ones_like(end.w))
    factor = Equations.of(kinks, end.weights, end.basis, bent, roots, least).factor
    equations = Equations(kinks, jnp.where(end.is_held, end.weights, 0), factor)
    is_whole = jnp.all(factor.is_resolved | (factor.blurs > eps / 100))
    times = jax.linearize(functools.partial(_conditions, objective, end), (end.w, end.y))[1]

    def solve(rhs: _Pair) -> _Pair:
        rhs = rhs[0], jnp.where(end.is_held, rhs[1], 0)

        def correct(old: _Pair, number: Array) -> tuple[_Pair, Array]:
            w, y = shaken(old[0], number), old[1]
            slope, z = jax.tree.map(jnp.subtract, times((w, y)), rhs)
            sizes = kinks.sizes.times(jnp.abs(w)) + jnp.abs(rhs[1])
            slips = jnp.where(jnp.abs(z) > 2 * eps * sizes, z, 0)
            terms = kinks.sizes.adjoint_times(jnp.abs(y) + jnp.abs(equations.weights * slips))
            thresholds = factor.thresholds(eps * (jnp.abs(rhs[0]) + terms))
            dw, dy, _ = equations.solve(slope, slips, thresholds)
            # At a vertex `w` cannot move, and no change is small beside that.
            free = eps**0.4 * jnp.minimum(end.compliances, roots**-2) * rhs[0]
            pull = kinks.sizes.adjoint_times(jnp.abs(dy))
            forces = kinks.sizes.adjoint_times(jnp.abs(y)) + jnp.abs(rhs[0]) + roots**2 * jnp.abs(w)
            norms = sums(dw**2, (w + dw) ** 2 + free**2, pull**2, forces**2)
            change = jnp.maximum(relative(*norms[:2]), relative(*norms[2:]))
            return (w + dw, y + dy), jnp.sqrt(change)

        answer, is_settled = refine(correct, jax.tree.map(jnp.zeros_like, rhs), _MOST_ROUNDS)
        return nan_unless(is_settled & is_whole, answer)

    return solve
