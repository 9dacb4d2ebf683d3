"""Implicit differentiation of a solve by interior points, on the kinks that hold."""

import functools

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxprox._src.derivatives.active_system import (
    ActiveSystem,
    Ending,
    Pair,
    conditions,
    multipliers,
)
from jaxprox._src.derivatives.tangents import changes_in, partial_tangent, solve_linear
from jaxprox._src.problem.flat_term import Duals
from jaxprox._src.problem.kinked_objective import subgradients
from jaxprox._src.problem.objective import Objective
from jaxprox._src.staging.precision import in_working_precision
from jaxprox._src.staging.sealed import sealed
from jaxprox._src.support.numerics import dot
from jaxprox._src.support.types import PyTree


def differentiable(objective: Objective, end: Ending, value: Array) -> tuple[Array, Duals, Array]:
    """Returns the minimiser, the duals and the value, with their derivatives."""
    size, end = objective.layout.size, lax.stop_gradient(end)
    objective = objective.for_derivatives(end.w[:size])
    point = sealed(_saddle_point)(objective, end)
    w = objective.kinks.rows.snapped(point[0], end.is_held, objective.kinks.at)
    duals = subgradients(objective, multipliers(objective, end, point))[1]
    return w[:size], duals, sealed(_minimum)(objective, end, point, lax.stop_gradient(value))


@jax.custom_jvp
def _saddle_point(objective: Objective, end: Ending) -> Pair:
    return end.w, end.y


@jax.custom_jvp
def _minimum(objective: Objective, end: Ending, point: Pair, value: Array) -> Array:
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
        charges = dot(multipliers(objective, end, point) - kinks.ridges * z / 2, z)
        return objective.phi(objective.predict(w[: objective.layout.size])) + charges

    return sealed(_minimum)(*primals), partial_tangent(lagrangian, primals[:1], tangents[:1])


@functools.partial(_saddle_point.defjvp, symbolic_zeros=True)
@in_working_precision
def _saddle_point_tangent(
    primals: tuple[PyTree, ...], tangents: tuple[PyTree, ...]
) -> tuple[Pair, Pair]:
    (objective, end), found = primals, sealed(_saddle_point)(*primals)
    # A second derivative reads the system and not its solver. JAX fails if only the solver varies.
    fixed, end = lax.stop_gradient((objective, end))
    system = ActiveSystem(fixed, end)
    move, dual, is_settled = system.polish(bool(changes_in(tangents[0].factors_of_dual)))
    point = jax.tree.map(jnp.add, found, move)
    times = jax.linearize(functools.partial(conditions, objective, end), point)[1]
    pushed = partial_tangent(lambda o: conditions(o, end, point, dual), (objective,), tangents[:1])
    rhs = jax.tree.map(jnp.negative, pushed)
    return found, solve_linear(times, rhs, system.solve, system.transpose_solve, is_settled)
