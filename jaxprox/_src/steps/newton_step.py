"""One proximal Newton step on a `Loss`, with its subproblem solved by SR1 steps.

Reference:
    Lee, Sun and Saunders, "Proximal Newton-type methods for minimizing composite functions",
    SIAM Journal on Optimization 24 (2014).
"""

import functools

import jax
import jax.numpy as jnp
from jax import Array

from jaxprox._src.penalties.sparsifying import is_sparsifying
from jaxprox._src.problem.composite import Point
from jaxprox._src.problem.linear_objective import LinearObjective
from jaxprox._src.steps.gram import Gram
from jaxprox._src.steps.hessian import MatrixFree, centred_hessian, fits_every_lane
from jaxprox._src.steps.interior_subproblem import by_interior_points, kinks_in
from jaxprox._src.steps.line_search import armijo
from jaxprox._src.steps.normal_equations import or_least
from jaxprox._src.steps.polish import polish
from jaxprox._src.steps.state import Memory, State
from jaxprox._src.steps.subproblem import QuadraticModel, Trial, solve_roughly
from jaxprox._src.support.branching import run_cheaply_if, run_in_turn_if
from jaxprox._src.support.numerics import divide, dot
from jaxprox._src.support.trees import select

_MOST_INNER_STEPS = 1000
_STEPS_BEFORE_FACTORS = 32  # Interior points cost a few times as much as these.
_FULL_FORCING = 1e-4  # For a step on all the columns, whose gradient is dear.
_MATRIX_FREE_FORCING = 0.25  # There, an inner step costs nearly as much as an outer one.
_LEAST_RADIAL_FACTOR = 1.02


def newton_step(
    objective: LinearObjective, state: State[Memory], gram_forcing: float = _FULL_FORCING
) -> State[Memory]:
    """Roughly minimises a quadratic model of `g` plus `h`, and searches towards the result.

    If the columns are few, the model's prox-gradient move must shrink by `gram_forcing`.
    A loss of margins then also takes a radial step.
    """
    hessian, centring = centred_hessian(objective, state.point)
    h, x = objective.penalty, state.point.x
    units = 1 / or_least(h.max_over_blocks(hessian.diagonal))
    model = QuadraticModel(h, x, centring.gradient(state.gradient), hessian, units)
    answer = _minimise(objective, model, gram_forcing)

    move = answer.x - x
    target = answer.x + (centring.move(move) - move)  # Only the intercept changes, so zeros stay.
    if objective.formula.sees_only_contrasts:
        target = _without_drift(objective, x, target)
    new = armijo(objective, state, target, model.curvature(answer))
    has_radius = objective.formula.margin_based and is_sparsifying(objective.coef_penalty)
    return _radial_step(objective, new) if has_radius else new


def _minimise(objective: LinearObjective, model: QuadraticModel, gram_forcing: float) -> Trial:
    """By SR1 steps, with the help against poor conditioning that the penalty and lanes allow."""
    hessian, lockstep = model.metric, objective.lockstep
    if isinstance(hessian, MatrixFree):
        return solve_roughly(model, _MATRIX_FREE_FORCING, _MOST_INNER_STEPS, lockstep)[0]
    if isinstance(hessian, Gram) and fits_every_lane(objective) and (kinks := kinks_in(objective)):
        steps = max(_STEPS_BEFORE_FACTORS, len(model.origin) // 4)
        rough, is_hard = solve_roughly(model, gram_forcing, steps, lockstep)
        is_hard &= lockstep.is_active
        return run_in_turn_if(is_hard, by_interior_points, (model, kinks, is_hard), rough)
    on_support = None
    if is_sparsifying(objective.coef_penalty) and objective.penalty.separable:
        on_support = functools.partial(polish, model, objective.smooth_piece)
    return solve_roughly(model, gram_forcing, _MOST_INNER_STEPS, lockstep, on_support)[0]


def _without_drift(objective: LinearObjective, x: Array, target: Array) -> Array:
    """Outputs whose steps differ drift together, unseen by a softmax.

    This takes that drift from the move to `target`: in the intercepts, in the free columns, and
    then in all, wherever the penalty does not rise by it.
    """
    intercepts = objective.flat(jnp.zeros_like(objective.coef(x)), 1) != 0
    sparsified = objective.with_sparsifying_penalty()
    free = intercepts if sparsified is None else sparsified.unpenalised()
    for chosen in (intercepts, free, True):
        move = jnp.where(chosen & (target != 0), target - x, 0)
        trial = target - (move - objective.contrasts(move))
        target = jnp.where(objective.penalty(trial) <= objective.penalty(target), trial, target)
    return target


def _radial_step(objective: LinearObjective, state: State[Memory]) -> State[Memory]:
    """A Newton step in the length of `x`, which keeps its zeros and adds no product.

    Where the loss flattens as the margins grow, each Newton step in `x` falls short this way.
    """
    old = state.point
    curvature = dot(old.prediction, objective.curvature(old).apply(old.prediction))
    slope = dot(old.dual, old.prediction) + jax.jvp(objective.penalty, (old.x,), (old.x,))[1]
    factor = 1 - divide(slope, curvature)

    def attempt(kept: tuple[Point, Array]) -> tuple[Point, Array]:
        new = objective.evaluate(factor * old.x, factor * old.prediction)
        return select(new.value < old.value, (new, factor * state.proposal), kept)

    point, proposal = run_cheaply_if(factor > _LEAST_RADIAL_FACTOR, attempt, (old, state.proposal))
    # This replaces the line search's gradient, which the compiler then drops.
    return state._replace(point=point, gradient=objective.gradient_at(point), proposal=proposal)
