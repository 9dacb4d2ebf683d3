"""Implicit differentiation of the conditions that a minimiser meets.

Reference:
    Blondel et al., "Efficient and modular implicit differentiation", NeurIPS 2022.
"""

import functools

import jax
import jax.numpy as jnp
import optax
from jax import Array, lax

from jaxprox._src.derivatives.newton_system import ACCURACY, NewtonSystem, Pair, choose_steps
from jaxprox._src.derivatives.tangents import partial_tangent
from jaxprox._src.problem.objective import Objective
from jaxprox._src.support import varying
from jaxprox._src.support.numerics import epsilon, norm
from jaxprox._src.support.precision import in_working_precision
from jaxprox._src.support.sealed import sealed
from jaxprox._src.support.trees import select

_MOST_NEWTON_STEPS = 12


def differentiable(objective: Objective, x: Array, value: Array) -> tuple[Array, Array]:
    """Returns a minimiser and its value, with their derivatives."""
    objective = objective.for_derivatives(x)
    no_dual = jnp.zeros(jax.eval_shape(objective.predict, x).shape, x.dtype)
    x = sealed(_minimiser)(objective, Pair(lax.stop_gradient(x), no_dual)).x
    return x, sealed(_minimum)(objective, x, lax.stop_gradient(value))


@jax.custom_jvp
def _minimiser(objective: Objective, point: Pair) -> Pair:
    return point


@jax.custom_jvp
def _minimum(objective: Objective, x: Array, value: Array) -> Array:
    return value


@functools.partial(_minimum.defjvp, symbolic_zeros=True)
@in_working_precision
def _minimum_tangent(
    primals: tuple[Objective, Array, Array], tangents: tuple[Objective, Array, Array]
) -> tuple[Array, Array]:
    tangent = partial_tangent(
        lambda objective, x: objective.evaluate(x).value, primals[:2], tangents[:2]
    )
    return sealed(_minimum)(*primals), tangent


@functools.partial(_minimiser.defjvp, symbolic_zeros=True)
@in_working_precision
def _minimiser_tangent(
    primals: tuple[Objective, Pair], tangents: tuple[Objective, Pair]
) -> tuple[Pair, Pair]:
    objective, found = primals[0], sealed(_minimiser)(*primals)
    # A second derivative reads the system and not its solver. JAX fails if only the solver varies.
    fixed, fixed_found = lax.stop_gradient((objective, found))
    diagonal = _hessian_diagonal(fixed, fixed_found.x)
    polished, is_settled = _polish(fixed, fixed_found.x, diagonal)
    point = optax.tree.add(polished, optax.tree.sub(found, fixed_found))
    steps = choose_steps(fixed, polished, diagonal)
    solver = NewtonSystem(fixed, polished, diagonal, steps)

    def conditions(objective: Objective) -> Pair:
        v = point.x - steps * objective.pull_back(point.dual)
        dual = jax.grad(objective.phi)(objective.predict(point.x))
        return Pair(objective.penalty.prox(v, steps), dual)

    def if_settled(rhs: Pair) -> Pair:
        return jax.tree.map(lambda part: jnp.where(is_settled | (part == 0), part, jnp.nan), rhs)

    rhs = partial_tangent(conditions, (objective,), tangents[:1])
    zero = rhs.x[:0].sum() + rhs.dual[:0].sum()  # JAX transposes only if both parts vary.
    change = varying.custom_linear_solve(
        NewtonSystem(objective, point, diagonal, steps).times,
        Pair(rhs.x + zero, rhs.dual + zero),
        solve=lambda rhs: solver.solve(if_settled(rhs)),
        transpose_solve=lambda rhs: solver.transpose_solve(if_settled(rhs)),
    )
    return found, change


def _polish(objective: Objective, x: Array, diagonal: Array) -> tuple[Pair, Array]:
    """Takes Newton steps until one is short, and says whether one was.

    A solve makes the value accurate. That leaves `x` loose along flat directions, and can leave a
    small dual without one right digit. A derivative reads both.
    """
    start, roots = objective.evaluate(x), jnp.sqrt(diagonal)
    # The second term serves a minimiser at zero.
    allowed = ACCURACY * norm(roots * x) + jnp.sqrt(epsilon(x) * jnp.abs(start.smooth))

    def step(loop: tuple[Array, Pair, Array]) -> tuple[Array, Pair, Array]:
        count, point, _ = loop
        system = NewtonSystem(objective, point, diagonal, choose_steps(objective, point, diagonal))
        change = system.solve(system.residual, is_checked=False)
        return count + 1, optax.tree.add(point, change), norm(roots * change.x)

    def is_open(loop: tuple[Array, Pair, Array]) -> Array:
        return (loop[0] < _MOST_NEWTON_STEPS) & (loop[2] > allowed)

    first = Pair(x, start.dual)
    _, last, length = lax.while_loop(is_open, step, (jnp.int32(0), first, allowed + jnp.inf))
    is_settled = length <= allowed
    return select(is_settled, last, first), is_settled


def _hessian_diagonal(objective: Objective, x: Array) -> Array:
    """Positive, and equal where the penalty makes coordinates share a step."""
    diagonal = objective.penalty.max_over_blocks(objective.hessian_diagonal(x))
    return jnp.where(diagonal > 0, diagonal, 1)
