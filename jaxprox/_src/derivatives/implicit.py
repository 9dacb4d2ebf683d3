"""Implicit differentiation of the conditions that a minimiser meets.

Reference:
    Blondel et al., "Efficient and modular implicit differentiation", NeurIPS 2022.
"""

import functools

import jax
import jax.numpy as jnp
import optax
from jax import Array, lax

from jaxprox._src.derivatives.newton_system import NewtonSystem, Pair, choose_steps
from jaxprox._src.derivatives.refinement import ACCURACY, refine, shaken
from jaxprox._src.derivatives.tangents import changes_in, partial_tangent, solve_linear
from jaxprox._src.problem.objective import Objective
from jaxprox._src.staging.precision import in_working_precision
from jaxprox._src.staging.sealed import sealed
from jaxprox._src.support.numerics import epsilon, norm
from jaxprox._src.support.trees import select

_MOST_NEWTON_STEPS = 12


def differentiable(objective: Objective, x: Array, value: Array) -> tuple[Array, Array]:
    """Returns a minimiser and its value, with their derivatives."""
    objective = objective.for_derivatives(x)
    # The rule finds the dual. What holds its place must be batched wherever `x` is.
    start = lax.stop_gradient(Pair(x, objective.predict(x)))
    x = sealed(_minimiser)(objective, start).x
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
    needs_dual = bool(changes_in(tangents[0].factors_of_dual))
    polished, is_settled = _polish(fixed.for_polishing(), fixed_found.x, diagonal, needs_dual)
    point = optax.tree.add(polished, optax.tree.sub(found, fixed_found))
    steps = choose_steps(fixed, polished, diagonal)
    solver = NewtonSystem(fixed, polished, diagonal, steps)

    def conditions(objective: Objective) -> Pair:
        v = point.x - steps * objective.pull_back(point.dual)
        return Pair(objective.penalty.prox(v, steps), objective.dual_near(point.x, point.dual))

    by_coordinate = any(change.size > 1 for change in changes_in(tangents[0].penalty))
    by_row = bool(changes_in(tangents[0].factors_of_dual.get("weights")))
    change = solve_linear(
        NewtonSystem(objective, point, diagonal, steps).times,
        partial_tangent(conditions, (objective,), tangents[:1]),
        solver.solve,
        lambda rhs: solver.transpose_solve(rhs, by_coordinate, by_row),
        is_settled,
    )
    return found, change


def _polish(
    objective: Objective, x: Array, diagonal: Array, needs_dual: bool
) -> tuple[Pair, Array]:
    """Takes Newton steps until the point settles, and says whether it did.

    A solve makes the value accurate. That leaves `x` loose along flat directions, and can leave a
    small dual without one right digit. A derivative reads both.
    """
    start = objective.evaluate(x)
    floor = epsilon(x) ** 0.25 * jnp.sqrt(jnp.abs(start.smooth))  # For a minimiser at zero.
    floor += ACCURACY * norm(jnp.sqrt(diagonal) * x)

    def step(loop: tuple[Pair, Array], number: Array) -> tuple[tuple[Pair, Array], Array]:
        old, held = loop[0]._replace(x=shaken(loop[0].x, number)), loop[1]
        steps = choose_steps(objective, old, diagonal)
        system = NewtonSystem(objective, old, diagonal, steps, held)
        new, change = system.newton_step(floor, needs_dual)
        # Zeros are held while the dual is too rough to say which should go. A free step follows.
        is_rough = (number < 2) & (norm(new.dual - old.dual) > 0.01 * norm(new.dual))
        return (new, held & is_rough), jnp.where((number > 0) & held.any(), 1, change)

    first, zeros = Pair(x, start.dual), objective.penalty.max_over_blocks(jnp.abs(x)) == 0
    (last, _), is_settled = refine(step, (first, zeros), _MOST_NEWTON_STEPS)
    # From a wrong support the steps can run off, to where rounding hides what is left of them.
    rise = objective.evaluate(objective.penalty.project(last.x)).value - start.value
    is_settled &= rise <= ACCURACY * start.magnitude + (ACCURACY * floor) ** 2
    return select(is_settled, last, first), is_settled


def _hessian_diagonal(objective: Objective, x: Array) -> Array:
    """Positive, and equal where the penalty makes coordinates share a step."""
    diagonal = objective.penalty.max_over_blocks(objective.hessian_diagonal(x))
    return jnp.where(diagonal > 0, diagonal, 1)
