"""Implicit differentiation of a minimiser together with the multipliers of its terms."""

import functools
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxprox._src.derivatives.refinement import ACCURACY, change_in_either_unit, negligible, shaken
from jaxprox._src.derivatives.saddle_system import (
    SaddleSystem,
    choose_steps,
    cut,
    drift,
    join,
    proxes,
)
from jaxprox._src.derivatives.tangents import changes_in, partial_tangent, solve_linear
from jaxprox._src.methods.primal_dual import PrimalDual
from jaxprox._src.problem.flat_penalty import FlatPenalty
from jaxprox._src.problem.flat_term import Duals, pull_back
from jaxprox._src.problem.objective import Objective
from jaxprox._src.staging.precision import in_working_precision
from jaxprox._src.staging.sealed import sealed
from jaxprox._src.steps.saddle import SaddleMemory
from jaxprox._src.steps.state import State
from jaxprox._src.support.numerics import dot, epsilon, norm, relative
from jaxprox._src.support.trees import select

_Operands = tuple[Objective, Array, Array]

_CLOSE, _PATIENCE, _MOST_STEPS = 1e-10, 300, 3000


def differentiable(
    objective: Objective, x: Array, duals: Duals, value: Array, num_steps: Array
) -> tuple[Array, Duals, Array]:
    """Returns a saddle point and its value, with their derivatives."""
    objective = objective.for_derivatives(x)
    w = sealed(_saddle_point)(objective, lax.stop_gradient(join(x, duals)), num_steps)
    value = sealed(_minimum)(objective, w, lax.stop_gradient(value))
    return *cut(objective, w), value


@jax.custom_jvp
def _saddle_point(objective: Objective, w: Array, num_steps: Array) -> Array:
    return w


@jax.custom_jvp
def _minimum(objective: Objective, w: Array, value: Array) -> Array:
    return value


@functools.partial(_minimum.defjvp, symbolic_zeros=True)
@in_working_precision
def _minimum_tangent(primals: _Operands, tangents: _Operands) -> tuple[Array, Array]:
    """The Lagrangian is stationary in `w`, so its first derivative needs no linear solve."""
    objective, w, _ = primals
    x, duals = cut(objective, w)
    steps, dual_steps = cut(objective, choose_steps(*lax.stop_gradient((objective, w))))
    subgradient = -pull_back(objective.terms, duals, objective.gradient(x))

    def envelope(h: FlatPenalty, image: Array, y: Array, steps: Array) -> Array:
        """The value of `h`, in a form that also follows the bounds of a constraint."""
        z = h.prox(image + steps * y, steps)
        return h(z) + dot(y, image - z)

    def lagrangian(objective: Objective) -> Array:
        value = objective.phi(objective.predict(x)) + envelope(
            objective.penalty, x, subgradient, steps
        )
        for term, y, step in zip(objective.terms, duals, dual_steps, strict=True):
            value += envelope(term.penalty, term.image(x), y, 1 / step)
        return value

    tangent = partial_tangent(lagrangian, (objective,), tangents[:1])
    return sealed(_minimum)(*primals), tangent


@functools.partial(_saddle_point.defjvp, symbolic_zeros=True)
@in_working_precision
def _saddle_point_tangent(primals: _Operands, tangents: _Operands) -> tuple[Array, Array]:
    objective, found = primals[0], sealed(_saddle_point)(*primals)
    # A second derivative reads the system and not its solver. JAX fails if only the solver varies.
    fixed, fixed_found = lax.stop_gradient((objective, found))
    steps = choose_steps(fixed, fixed_found)
    closer = _closer(fixed.for_polishing(), fixed_found, steps, primals[2])
    closer, accurate, is_settled = _polish(fixed.for_polishing(), closer, steps)
    w, solver = closer + (found - fixed_found), SaddleSystem(fixed, closer, steps)
    x, scaling = cut(objective, w)[0], jnp.sqrt(steps)
    if changes_in(tangents[0].factors_of_dual.get("weights")):
        # That derivative is in proportion to the dual. Other steps round the multipliers otherwise.
        again = _polish(fixed.for_polishing(), closer, 0.7 * steps)[1]
        is_settled &= norm(accurate - again) <= ACCURACY / 4 * norm(accurate)

    def following(objective: Objective) -> Array:
        dual = objective.dual_near(x, accurate)
        return proxes(objective, w + steps * drift(objective, w, objective.pull_back(dual)), steps)

    change = solve_linear(
        SaddleSystem(objective, w, steps).times,
        partial_tangent(following, (objective,), tangents[:1]) / scaling,
        solver.solve,
        functools.partial(solver.solve, is_transposed=True),
        is_settled,
    )
    return found, scaling * change


class _Continuation(NamedTuple):
    num_steps: Array
    limit: Array
    record: Array
    best: Array
    state: State[SaddleMemory]


def _closer(objective: Objective, w: Array, steps: Array, num_steps: Array) -> Array:
    """Goes on with a solve that took `num_steps`, while its distance from a fixed point halves.

    The value is right well before it is clear which kinks hold, and a derivative depends on that.
    Meanwhile `x` can stand still, as a multiplier creeps towards its bound.
    """
    method, (x, duals) = PrimalDual(), cut(objective, w)
    state = method.first_state(objective, x, duals)
    patience, close = _PATIENCE + 2 * num_steps, max(2 * epsilon(w), _CLOSE)
    pairs = zip(cut(objective, steps)[1], state.memory.scales, strict=True)
    matched = jnp.array([jnp.max(dual_steps) / jnp.max(own.rows) for dual_steps, own in pairs])
    heaviest = epsilon(w) ** -0.375 * matched  # Under heavier weights, rounding would freeze `x`.

    def step(old: _Continuation) -> _Continuation:
        memory = old.state.memory._replace(weights=jnp.minimum(old.state.memory.weights, heaviest))
        state = method.next_state(objective, old.state.with_memory(memory))
        w = join(state.point.x, state.memory.duals)
        error = _error(objective, w, state.gradient, steps)
        limit = jnp.where(error > close, jnp.minimum(2 * old.num_steps + patience, _MOST_STEPS), 0)
        limit, record = select(error < old.record / 2, (limit, error), (old.limit, old.record))
        # The point still improves after rounding has levelled the error.
        best = jnp.where(error <= 30 * old.record, w, old.best)
        return _Continuation(old.num_steps + 1, limit, record, best, state)

    record = jnp.full((), jnp.inf, x.dtype)
    first = _Continuation(jnp.int32(0), jnp.int32(_PATIENCE), record, w, state)
    return lax.while_loop(lambda loop: loop.num_steps < loop.limit, step, first).best


def _polish(objective: Objective, w: Array, steps: Array) -> tuple[Array, Array, Array]:
    """The point after a Newton step, the gradient of `phi` there, and whether that step is short.

    The point stays unless its error falls far, since the step can upset the kinks of an image.
    """
    scaling, start = jnp.sqrt(steps), shaken(w, jnp.int32(0))
    system = SaddleSystem(objective, start, steps)
    step = scaling * system.solve_roughly(system.residual, jnp.int32(0)).u
    x, move, units = (cut(objective, v)[0] for v in (start, step, scaling))
    is_short = change_in_either_unit(x, x + move, units, negligible(w / scaling)) <= ACCURACY / 2
    predictions = (objective.predict(x),), (objective.predict(jnp.where(is_short, move, 0)),)
    dual = jnp.add(*jax.jvp(jax.grad(objective.phi), *predictions))
    error = _error(objective, start + step, objective.pull_back(dual), steps)
    is_better = is_short & (10 * error * norm(w / scaling) < norm(system.residual))
    return jnp.where(is_better, start + step, w), dual, is_short


def _error(objective: Objective, w: Array, gradient: Array, steps: Array) -> Array:
    """How far a step moves `w`, relative to its size."""
    move = proxes(objective, w + steps * drift(objective, w, gradient), steps) - w
    return relative(norm(move / jnp.sqrt(steps)), norm(w / jnp.sqrt(steps)))
