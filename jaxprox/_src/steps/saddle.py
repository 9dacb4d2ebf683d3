"""What the primal-dual methods do around their iterations: find steps, test, guard and restart."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jaxprox._src.problem.composite import Point
from jaxprox._src.problem.flat_term import Duals, duals_to_user, pull_back
from jaxprox._src.problem.objective import Objective
from jaxprox._src.steps.balance import Epoch, balanced, first_weight
from jaxprox._src.steps.curvature_bound import CurvatureBound
from jaxprox._src.steps.iterates import Iterates
from jaxprox._src.steps.residuals import Residuals, Units, measure
from jaxprox._src.steps.schedule import Schedule
from jaxprox._src.steps.secant import first_step_size
from jaxprox._src.steps.state import State
from jaxprox._src.steps.term_scales import TermScales, coupling, find_scales
from jaxprox._src.steps.term_values import evaluate_whole
from jaxprox._src.support.branching import run_if
from jaxprox._src.support.naming import storable
from jaxprox._src.support.numerics import divide, dot, epsilon
from jaxprox._src.support.trees import Layout, select
from jaxprox._src.support.types import PyTree

ITERATIONS_A_STEP = 16
_OPENING_STEPS = 12

_FLAT_SHARE = 1e-2  # Of the coupling: the curvature that is allowed for where none is known.
_TOO_CURVED, _MOST_CAUTION = 1.3, 8.0
_LEAP, _NEARLY_FEASIBLE = 100.0, 1e-3
_FAST_RELIEF, _SLOW_RELIEF = 4.0, 1.2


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
    def units(self) -> Units:
        bound = self.curvature
        return Units(self.scales, self.weights, bound.diagonal, bound.is_exact, self.least_size)

    @property
    def users_dual(self) -> PyTree:
        return duals_to_user(self.duals, self.layouts)


def first_memory(objective: Objective, state: State[None]) -> SaddleMemory:
    """The first step finds the curvature and the weights, so that their code is compiled once."""
    fixed, x = lax.stop_gradient((objective, state.point.x))
    duals, zero = tuple(term.layout.zeros() for term in objective.terms), jnp.zeros((), x.dtype)
    return SaddleMemory(
        duals=duals,
        layouts=objective.dual_layouts,
        residuals=Residuals(*[zero + jnp.inf] * 3),
        iterates=Iterates.at(objective, x, duals),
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


def is_defined(point: Point) -> Array:
    """The iterates may pass beyond a barrier of a term, but not beyond the domain of `g`."""
    return jnp.isfinite(point.smooth) & ~jnp.isnan(point.penalty)


def with_duals(state: State[SaddleMemory], duals: Duals) -> State[SaddleMemory]:
    """A first state, warm-started."""
    return state.with_memory(state.memory._replace(duals=duals))


def prepare(
    objective: Objective, state: State[SaddleMemory]
) -> tuple[State[SaddleMemory], Schedule]:
    """Begins a new epoch if the last has ended, and sets the steps."""
    objective, fixed = lax.stop_gradient((objective, state))
    x, memory, h = fixed.point.x, fixed.memory, objective.penalty

    def survey(known: tuple[CurvatureBound, Array]) -> tuple[CurvatureBound, Array]:
        curvature = CurvatureBound.of(objective.hessian(fixed.point.prediction), x)
        pairs = zip(objective.terms, memory.scales, strict=True)
        first = [first_weight(term, scales, curvature.diagonal, fixed) for term, scales in pairs]
        is_first = memory.epoch.earlier_steps == 0
        return curvature, jnp.where(is_first, jnp.array(first, x.dtype), known[1])

    is_due = memory.has_drifted & memory.epoch.is_new
    curvature, weights = run_if(is_due, survey, (memory.curvature, memory.weights))
    # A bound that has risen has taken over that much of the caution.
    relief = jnp.minimum(divide(memory.curvature.typical, curvature.typical, otherwise=1.0), 1)
    caution = jnp.maximum(memory.caution * relief, 1)
    coupled = coupling(memory.scales, weights, x)
    flat = jnp.where(curvature.typical > 0, curvature.typical, 1 / first_step_size(fixed))
    flat = jnp.where(coupled > 0, _FLAT_SHARE * coupled, flat)
    # The first weights match the coupling to the curvature, so the two convexities agree.
    is_opening = (memory.epoch.earlier_steps == 0) & (curvature.convexity > 0)
    done = ITERATIONS_A_STEP * memory.epoch.num_steps.astype(x.dtype)
    schedule = Schedule(
        done + jnp.arange(ITERATIONS_A_STEP, dtype=x.dtype),
        h.max_over_blocks(caution * jnp.where(curvature.diagonal > 0, curvature.diagonal, flat)),
        h.max_over_blocks(coupled),
        tuple(weights[i] * scales.rows for i, scales in enumerate(memory.scales)),
        jnp.where(is_opening, curvature.convexity, memory.convexity),
        is_opening,
    )
    fresh = Iterates.at(objective, state.point.x, state.memory.duals)
    began = select(memory.epoch.is_new, (x, memory.duals), (memory.epoch.x, memory.epoch.duals))
    memory = state.memory._replace(
        iterates=select(memory.epoch.is_new, fresh, state.memory.iterates),
        epoch=memory.epoch._replace(x=began[0], duals=began[1]),
        curvature=curvature,
        weights=weights,
        caution=caution,
    )
    return state.with_memory(memory), schedule


def conclude(
    objective: Objective, old: State[SaddleMemory], iterates: Iterates, schedule: Schedule
) -> State[SaddleMemory]:
    """Reports the averages with their residuals, undoes a step that diverged, and may restart."""
    memory, mean, duals = old.memory, iterates.mean_x, iterates.mean_duals(objective)
    # Only the output of a prox has exact zeros, and keeps a constraint to the last digit.
    steps = 1 / (schedule.curvature + schedule.coupled(schedule.numbers[-1] + 1))
    mean_gradient = objective.gradient(mean)
    v = mean - steps * pull_back(objective.terms, duals, mean_gradient)
    point, values = evaluate_whole(objective, objective.majorised_at(mean).penalty.prox(v, steps))
    gradient = objective.gradient_at(point)

    fixed, seen = lax.stop_gradient((objective, (point, gradient, values, duals)))
    residuals = measure(fixed.majorised_at(seen[0].x), *seen, memory.units)[0]
    has_drifted = memory.curvature.has_drifted(fixed.hessian(seen[0].prediction))
    excess = _excess_curvature(
        *lax.stop_gradient((mean, point.x, gradient - mean_gradient)), schedule
    )

    # A bend such as an outlier's can fling `x` to where `g` is flat again. Only the value shows it.
    was_feasible = memory.residuals.violation < _NEARLY_FEASIBLE
    is_flung = has_drifted & was_feasible & (point.value > old.value + _LEAP * old.point.magnitude)
    is_unstable = ~((excess <= _TOO_CURVED) & is_defined(point)) | is_flung
    is_level = is_defined(point) & (point.value <= old.value + old.point.magnitude / 10)
    is_undone = is_unstable & ~is_level
    point, gradient, duals, residuals = select(
        is_undone,
        (old.point, old.gradient, memory.duals, memory.residuals),
        (point, gradient, duals, residuals),
    )
    epoch = memory.epoch.after_step(residuals.error)
    is_over = epoch.is_over(residuals.error, memory.residuals.error)
    has_opened = (epoch.num_steps >= _OPENING_STEPS) | has_drifted
    ends = is_unstable | jnp.where(schedule.is_opening, has_opened, is_over)
    memory = memory._replace(
        duals=duals,
        residuals=residuals,
        iterates=iterates,
        epoch=epoch.ended_if(ends),
        has_drifted=has_drifted | is_undone,
        caution=_caution(memory.caution, excess, is_unstable, ends, has_drifted),
    )
    new = State(point, gradient, point.x, jnp.mean(steps), memory, old.layout)
    weights, convexity = run_if(
        ends & ~is_unstable,
        lambda _: _rebalanced(*lax.stop_gradient((old, new)), schedule),
        (memory.weights, memory.convexity),
    )
    return new.with_memory(memory._replace(weights=weights, convexity=convexity))


def _excess_curvature(x: Array, other: Array, y: Array, schedule: Schedule) -> Array:
    """The curvature of `g` between two points, over the bound. A mode that diverges shows in it."""
    s, bound = other - x, schedule.curvature
    # A move within rounding says nothing.
    length = jnp.sum(bound * (s**2 + (100 * epsilon(x) * x) ** 2))
    return jnp.sqrt(divide(dot(y / bound, y), length))


def _caution(
    old: Array, excess: Array, is_unstable: Array, ends: Array, has_drifted: Array
) -> Array:
    """It is relaxed at each restart, and fast if the curvature is about to be bounded anew."""
    relaxed = jnp.maximum(old / jnp.where(has_drifted, _FAST_RELIEF, _SLOW_RELIEF), 1)
    raised = old * jnp.clip(jnp.fmin(excess, _MOST_CAUTION), 2)
    raised = jnp.minimum(raised, jnp.finfo(old.dtype).max ** 0.5)
    return jnp.where(is_unstable, raised, jnp.where(ends, relaxed, old))


def _rebalanced(
    old: State[SaddleMemory], new: State[SaddleMemory], schedule: Schedule
) -> tuple[Array, Array]:
    """The weights and the convexity for the next epoch."""
    x, memory, epoch = new.point.x, new.memory, new.memory.epoch
    weights = [
        balanced(memory.weights[i], scales, (x - epoch.x, y - y0), schedule, memory.residuals)
        for i, (scales, y, y0) in enumerate(
            zip(memory.scales, memory.duals, epoch.duals, strict=True)
        )
    ]
    s, y = x - old.point.x, new.gradient - old.gradient
    stacked = jnp.array(weights, x.dtype)
    convexity = divide(dot(s, y), dot(coupling(memory.scales, stacked, x) * s, s))
    return stacked, jnp.where((convexity > 0) & (convexity < jnp.inf), convexity, 0)
