"""What the primal-dual methods do around their iterations: find steps, test, guard and restart."""

from collections.abc import Callable, Sequence
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jaxprox._src.problem.flat_term import Duals, duals_to_user, pull_back
from jaxprox._src.problem.objective import Objective
from jaxprox._src.steps.balance import Epoch, balanced, first_weight
from jaxprox._src.steps.curvature_bound import CurvatureBound
from jaxprox._src.steps.residuals import Residuals, Units, evaluate_whole, measure
from jaxprox._src.steps.schedule import Schedule
from jaxprox._src.steps.secant import first_step_size
from jaxprox._src.steps.state import State
from jaxprox._src.steps.term_scales import TermScales, coupling, find_scales
from jaxprox._src.support.branching import run_if
from jaxprox._src.support.naming import storable
from jaxprox._src.support.numerics import divide, dot, epsilon
from jaxprox._src.support.trees import Layout, select
from jaxprox._src.support.types import PyTree

ITERATIONS_A_STEP = 16

_FLAT_SHARE = 1e-2  # Of the coupling: the curvature that is allowed for where none is known.
_TOO_CURVED, _MOST_CAUTION, _RELAXATION = 1.3, 8.0, 4.0


@storable
class Iterates(NamedTuple):
    """What an iteration carries: the points, the method's own `lead` vector, and the averages."""

    x: Array
    duals: Duals
    lead: Array
    mean_x: Array
    mean_duals: Duals

    @classmethod
    def at(cls, x: Array, duals: Duals, lead: Array) -> "Iterates":
        return cls(x, duals, lead, x, duals)


@storable
class SaddleMemory(NamedTuple):
    """The memory of a primal-dual method.

    Attributes:
        duals: The multipliers that go with the state's point.
        layouts: How they map to the user's pytrees.
        residuals: Those of the two.
        iterates: Where the iterations go on from.
        epoch: The steps since the last restart.
        scales: Those of each term's operator.
        weights: The balance of each term's steps.
        curvature: The bound on the Hessian of `g`.
        has_drifted: Whether the Hessian has changed since, so that the residuals may mislead.
        caution: The factor on that bound which instability has called for.
        convexity: As in `Schedule`.
        least_size: As in `Units`.
    """

    duals: Duals
    layouts: tuple[Layout, ...]
    residuals: Residuals
    iterates: Iterates
    epoch: Epoch
    scales: tuple[TermScales, ...]
    weights: Array
    curvature: CurvatureBound
    has_drifted: Array
    caution: Array
    convexity: Array
    least_size: Array

    @property
    def users_dual(self) -> PyTree:
        return duals_to_user(self.duals, self.layouts)


def first_memory(objective: Objective, state: State[None], lead: Array) -> SaddleMemory:
    """The first step finds the curvature and the weights, so that their code is compiled once."""
    fixed, x = lax.stop_gradient((objective, state.point.x))
    duals, zero = tuple(term.layout.zeros() for term in objective.terms), jnp.zeros((), x.dtype)
    return SaddleMemory(
        duals=duals,
        layouts=tuple(term.layout for term in objective.terms),
        residuals=Residuals(*[zero + jnp.inf] * 3),
        iterates=Iterates.at(state.point.x, duals, lead),
        epoch=Epoch(x, duals, jnp.int32(0), jnp.int32(0), zero),
        scales=tuple(find_scales(term, x) for term in fixed.terms),
        weights=jnp.ones(len(duals), x.dtype),
        curvature=CurvatureBound.unknown(x),
        has_drifted=jnp.array(True),
        caution=zero + 1,
        convexity=zero,
        least_size=epsilon(x) ** 0.5 * jnp.max(jnp.abs(x)),
    )


def with_terms_counted(objective: Objective, state: State[SaddleMemory]) -> State[SaddleMemory]:
    return state._replace(point=evaluate_whole(objective, state.point.x)[0])


def with_duals(state: State[SaddleMemory], duals: Duals) -> State[SaddleMemory]:
    """A first state, warm-started."""
    memory = state.memory
    iterates = memory.iterates._replace(duals=duals, mean_duals=duals)
    epoch = memory.epoch._replace(duals=duals)
    return state.with_memory(memory._replace(duals=duals, iterates=iterates, epoch=epoch))


def ascend(objective: Objective, duals: Duals, x: Array, steps: Sequence[Array]) -> Duals:
    """The dual half of an iteration."""
    return tuple(
        term.penalty.prox_of_conjugate(y + step * term.image(x), step)
        for term, y, step in zip(objective.terms, duals, steps, strict=True)
    )


def prepare(
    objective: Objective, state: State[SaddleMemory]
) -> tuple[State[SaddleMemory], Schedule]:
    """Bounds the curvature anew if a restart finds it changed, and sets the steps."""
    objective, fixed = lax.stop_gradient((objective, state))
    x, memory, h = fixed.point.x, fixed.memory, objective.penalty

    def survey(known: tuple[CurvatureBound, Array]) -> tuple[CurvatureBound, Array]:
        curvature = CurvatureBound.of(objective.hessian(fixed.point.prediction), x)
        pairs = zip(objective.terms, memory.scales, strict=True)
        weights = [first_weight(term, scales, curvature.diagonal, fixed) for term, scales in pairs]
        return curvature, jnp.where(
            memory.epoch.earlier_steps == 0, jnp.array(weights, x.dtype), known[1]
        )

    is_due = memory.has_drifted & (memory.epoch.num_steps == 0)
    curvature, weights = run_if(is_due, survey, (memory.curvature, memory.weights))
    coupled = coupling(memory.scales, weights, x)
    flat = _FLAT_SHARE * jnp.max(coupled)
    flat = jnp.where(flat > 0, flat, 1 / first_step_size(fixed))
    schedule = Schedule(
        ITERATIONS_A_STEP * memory.epoch.num_steps.astype(x.dtype),
        h.max_over_blocks(memory.caution * curvature.filled(flat)),
        h.max_over_blocks(coupled),
        tuple(weights[i] * scales.rows for i, scales in enumerate(memory.scales)),
        memory.convexity,
    )
    return state.with_memory(state.memory._replace(curvature=curvature, weights=weights)), schedule


def conclude(
    objective: Objective,
    old: State[SaddleMemory],
    iterates: Iterates,
    schedule: Schedule,
    first_lead: Callable[[Array], Array],
) -> State[SaddleMemory]:
    """Reports the averages, undoes a step that has diverged, and restarts if that is due."""
    memory, mean = old.memory, iterates.mean_x
    # Only the output of a prox has exact zeros, and keeps a constraint to the last digit.
    steps, mean_gradient = 1 / (schedule.curvature + schedule.coupling), objective.gradient(mean)
    slope = pull_back(objective.terms, iterates.mean_duals, mean_gradient)
    x = objective.majorised_at(mean).penalty.prox(mean - steps * slope, steps)
    point, values = evaluate_whole(objective, x)
    new = State(point, objective.gradient_at(point), x, jnp.mean(steps), None, old.layout)

    objective, fixed, values = lax.stop_gradient((objective, new, values))
    units = Units(memory.scales, memory.weights, memory.curvature.diagonal, memory.least_size)
    duals = lax.stop_gradient(iterates.mean_duals)
    residuals, _ = measure(
        objective.majorised_at(fixed.point.x), fixed.point, fixed.gradient, values, duals, units
    )
    has_drifted = memory.curvature.has_drifted(objective.hessian(fixed.point.prediction))

    excess = _excess_curvature(fixed, *lax.stop_gradient((mean, mean_gradient)), schedule)
    is_unstable = ~(excess <= _TOO_CURVED) | ~jnp.isfinite(
        fixed.value + sum(dot(y, y) for y in duals)
    )
    is_undone = is_unstable & ~(fixed.value <= old.value + old.point.magnitude / 10)
    kept = old.with_memory(None), memory.duals, memory.residuals
    new, duals, residuals = select(is_undone, kept, (new, iterates.mean_duals, residuals))

    epoch = memory.epoch.after_step(residuals.error)
    restarts = is_unstable | epoch.is_over(residuals.error, memory.residuals.error)
    memory = memory._replace(
        duals=duals,
        residuals=residuals,
        iterates=iterates,
        epoch=epoch,
        has_drifted=has_drifted | is_undone,
    )

    def restart(memory: SaddleMemory) -> SaddleMemory:
        caution = jnp.where(
            is_unstable,
            memory.caution * jnp.clip(jnp.fmin(excess, _MOST_CAUTION), 2),
            jnp.maximum(memory.caution / jnp.where(has_drifted, _RELAXATION, 1.2), 1),
        )
        x, y, gradient, before = lax.stop_gradient((new.point.x, duals, new.gradient, old))
        weights = [
            balanced(memory.weights[i], scales, x - epoch.x, y[i] - epoch.duals[i], residuals)
            for i, scales in enumerate(memory.scales)
        ]
        weights = jnp.where(is_unstable, memory.weights, jnp.array(weights, x.dtype))
        move = x - before.point.x
        convexity = divide(
            dot(move, gradient - before.gradient),
            dot(coupling(memory.scales, weights, x) * move, move),
        )
        return memory._replace(
            iterates=Iterates.at(new.point.x, duals, first_lead(new.gradient)),
            epoch=epoch.following(x, y),
            weights=weights,
            caution=caution,
            convexity=jnp.where(convexity > 0, jnp.minimum(convexity, 1e3), 0),
        )

    return new.with_memory(run_if(restarts, restart, memory))


def _excess_curvature(new: State[None], x: Array, gradient: Array, schedule: Schedule) -> Array:
    """The curvature of `g` on the way from `x`, over the bound. A mode that diverges shows in it."""
    s, y, bound = new.point.x - x, new.gradient - gradient, schedule.curvature
    # A move within rounding says nothing.
    length = dot(bound * s, s) + (100 * epsilon(x)) ** 2 * dot(bound * x, x)
    return jnp.sqrt(divide(dot(y / bound, y), length))
