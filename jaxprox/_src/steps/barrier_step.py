"""One step of interior points: a factor, a predictor, a corrector, and one trial of the result."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxprox._src.problem.composite import Point
from jaxprox._src.problem.flat_term import Duals, duals_to_user
from jaxprox._src.problem.kinked_objective import subgradients
from jaxprox._src.problem.objective import Objective
from jaxprox._src.steps.barrier import Interior, evaluate, hessian_times
from jaxprox._src.steps.barrier_model import GIVE, Model, linearise
from jaxprox._src.steps.barrier_start import Scales, start
from jaxprox._src.steps.barrier_survey import Stride, Survey, proves_infeasibility, survey
from jaxprox._src.steps.state import State
from jaxprox._src.support.naming import storable
from jaxprox._src.support.numerics import divide, epsilon
from jaxprox._src.support.reductions import largest_size, sums
from jaxprox._src.support.trees import Layout, select
from jaxprox._src.support.types import PyTree


@storable
class Restraint(NamedTuple):
    """What holds a step back, after a trial or a factorisation has failed.

    Attributes:
        longest: The longest step, as a share of Newton's.
        damping: As in `linearise`.
    """

    longest: Array
    damping: Array


@storable
class BarrierMemory(NamedTuple):
    """The memory of `InteriorPoint`.

    Attributes:
        at: The state's point, with its slacks and multipliers.
        duals: Those multipliers, for each term.
        layouts: How they map to the user's pytrees.
        scales: Those of the start.
        basis: That of the last factor.
        weights: Those of the kinks in it.
        compliance: As in the last `Model`.
        last_move: That of the last step that was taken.
        restraint: That of the next step.
        survey: That of the point from which the last step began.
        is_trusted: Whether its factor was whole and undamped.
        has_bent: Whether the Hessian has ever been seen to change.
        is_infeasible: Whether the constraints have been shown to contradict each other.
    """

    at: Interior
    duals: Duals
    layouts: tuple[Layout, ...]
    scales: Scales
    basis: Array
    weights: Array
    compliance: Array
    last_move: Stride
    restraint: Restraint
    survey: Survey
    is_trusted: Array
    has_bent: Array
    is_infeasible: Array

    @property
    def users_dual(self) -> PyTree:
        return duals_to_user(self.duals, self.layouts)


def first_state(objective: Objective, x0: Array, duals: Duals) -> State[BarrierMemory]:
    at, scales, point, gradient = start(objective, x0, duals)
    one, no = jnp.ones_like(scales.gain), jnp.array(False)
    memory = BarrierMemory(
        at=at,
        duals=duals,
        layouts=objective.dual_layouts,
        scales=scales,
        basis=jnp.diag(scales.columns / jnp.sqrt(scales.gain)),
        weights=jnp.zeros_like(at.y),
        compliance=one,
        last_move=Stride(jnp.zeros_like(at.w), 0 * one),
        restraint=Restraint(one, 0 * one),
        survey=Survey.unknown(at),
        is_trusted=no,
        has_bent=no,
        is_infeasible=no,
    )
    return State(point, gradient, point.x, one, memory, objective.layout)


def advance(objective: Objective, state: State[BarrierMemory]) -> State[BarrierMemory]:
    kinks, memory, eps = objective.kinks, state.memory, epsilon(state.gradient)
    here, at, scales = (objective, state.point, state.gradient), memory.at, memory.scales
    is_infeasible = memory.is_infeasible | proves_infeasibility(kinks, at, scales)
    # Constraints that cannot hold then yield, until they are broken least.
    give = jnp.where(is_infeasible, 1, jnp.full_like(scales.gain, eps**GIVE))
    model = linearise(*here, at, scales, memory.basis, memory.restraint.damping, give)
    predictor = model.move(jnp.zeros_like(at.slacks))
    found = survey(*here, model, scales, predictor, memory.last_move)
    move, share = _corrected(model, predictor[0], found)

    primal, dual = (jnp.minimum(t, memory.restraint.longest) for t in at.reach(move, share))
    new = at.moved(move, primal, dual)
    new = new._replace(w=jnp.clip(new.w, *kinks.bounds))
    trial = _Trial.of(*here, model, found.size, new.w, primal)
    is_factored = jnp.isfinite(model.equations.factor.blurs.sum())
    is_taken = is_factored & trial.is_sound & jnp.isfinite(sums(new.y)[0])
    at, point, gradient, last_move = select(
        is_taken,
        (new, trial.point, trial.gradient, trial.stride),
        (at, state.point, state.gradient, memory.last_move),
    )

    longest, damping = memory.restraint
    eased = Restraint(jnp.ones_like(longest), jnp.minimum(damping / 8, damping**1.5))
    shortened = Restraint(trial.shorter * primal, jnp.maximum(damping, trial.pull / scales.gain))
    convexified = Restraint(longest, jnp.maximum(8 * damping, jnp.maximum(damping**0.5, eps)))
    memory = memory._replace(
        at=at,
        duals=subgradients(objective, at.y + kinks.ridges * at.z)[1],
        basis=jnp.where(is_factored, model.equations.factor.next_basis, memory.basis),
        weights=model.equations.weights,
        compliance=model.compliance,
        last_move=last_move,
        restraint=select(is_taken, eased, select(is_factored, shortened, convexified)),
        survey=select(is_factored, found, memory.survey._replace(error=found.error + jnp.inf)),
        is_trusted=model.equations.factor.is_resolved.all() & (damping <= eps**4),
        has_bent=memory.has_bent | trial.has_bent,
        is_infeasible=is_infeasible,
    )
    return State(point, gradient, point.x, jnp.where(is_taken, primal, 0), memory, state.layout)


def _corrected(model: Model, predictor: Interior, found: Survey) -> tuple[Interior, Array]:
    """Mehrotra's move, and the share of a slack or a room that it may use."""
    at, gap = model.at, model.gap
    reach = at.reach(predictor)
    ahead = at.moved(predictor, *reach)
    left = jnp.minimum(divide(sums(ahead.slacks * ahead.rooms)[0], gap), 1)
    # A gap far below what is left to gain would pin the kinks too soon.
    needed = jnp.minimum(jnp.where(found.is_persistent, 100, 1) * found.fall / 1e3, 1e3 * gap)
    target = jnp.maximum(jnp.maximum(left**3 * gap, needed), jnp.minimum(found.least_gap, gap))
    # The second-order term is that of a full step, so it misleads where only a short one is left.
    second_order = jnp.minimum(10 * jnp.minimum(*reach), 1) * predictor.slacks * predictor.rooms
    move, _ = model.move(target / model.equations.kinks.num_sides - second_order)
    return move, 1 - jnp.clip(left / 10, 1e-4, 1e-2)


class _Trial(NamedTuple):
    """`g` at the end of a step, held against its quadratic model. For a quadratic, any step does.

    Attributes:
        point: The new point.
        gradient: That there.
        stride: The way there.
        is_sound: Whether the model is near enough.
        has_bent: Whether it is off by more than rounding.
        shorter: Otherwise, the share of the step to try next.
        pull: If the step was very long, the slope along it, times a long move.
    """

    point: Point
    gradient: Array
    stride: Stride
    is_sound: Array
    has_bent: Array
    shorter: Array
    pull: Array

    @classmethod
    def of(
        cls,
        objective: Objective,
        old: Point,
        old_gradient: Array,
        model: Model,
        size: Array,
        w: Array,
        t: Array,
    ) -> "_Trial":
        (new, gradient), s, eps = evaluate(objective, w), w - model.at.w, epsilon(w)
        diagonal = model.roots[: old.x.size] ** 2
        cost, new_cost = (objective.cost_of_rounding(p.x, diagonal) for p in (old, new))
        rounding = model.rounding + 4 * model.roots * jnp.sqrt(cost)
        bend, linear, secant, descent, noise, check = sums(
            s * hessian_times(objective, old.prediction, s[None])[0],
            s * old_gradient,
            s * (gradient - old_gradient),
            s * model.slope,
            jnp.abs(s) * rounding,
            gradient,
        )
        bend, descent, value = jnp.maximum(bend, 0), jnp.abs(descent), jnp.abs(old.smooth)
        by_value, by_slope = new.smooth - old.smooth - linear - bend / 2, (secant - bend) / 2
        # With no kinks, this is Armijo's rule.
        allowed = 0.4 * (jnp.maximum(descent, bend / t) + t * jnp.minimum(model.gap, size))
        # Values resolve a step to only half the digits that slopes do.
        is_noise = by_value <= eps**0.5 * value + 8 * (cost / eps + jnp.sqrt(cost * value))
        is_near = (by_value <= allowed) | is_noise & (by_slope <= allowed + eps * size + 4 * cost)
        # Far out along a flat direction, values would mean nothing.
        keeps_digits = new_cost <= 1.1 * cost + eps**0.6 * (size + bend + model.gap)
        is_finite = jnp.isfinite(new.value + check)
        # The tangents at the two ends meet here.
        meeting = jnp.clip(1 - divide(by_value, 2 * by_slope), 1e-3, 0.5)
        length = largest_size(s / model.lengths)
        pull = jnp.fmin(descent / length, jnp.finfo(s.dtype).max ** 0.5)
        return cls(
            new,
            gradient,
            Stride(s, bend),
            is_sound=is_finite & is_near & keeps_digits,
            has_bent=jnp.abs(by_slope) > 1e-3 * bend + noise,
            shorter=jnp.where(jnp.isfinite(meeting), meeting, 0.1),
            pull=jnp.where(length > 2, pull, 0),
        )
