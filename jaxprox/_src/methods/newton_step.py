"""One proximal Newton step on a built-in loss, with its subproblem solved by `AdaptiveSR1`.

Reference:
    Lee, Sun and Saunders, "Proximal Newton-type methods for minimizing composite functions",
    SIAM Journal on Optimization 24 (2014).
"""

import functools

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxprox._src.methods.base import State
from jaxprox._src.methods.hessian import Gram, centred_hessian
from jaxprox._src.methods.line_search import armijo
from jaxprox._src.methods.polish import polish
from jaxprox._src.methods.subproblem import Model, improve
from jaxprox._src.numerics import divide, dot, run_if
from jaxprox._src.objective import Objective, Trial
from jaxprox._src.penalties.sparsifying import is_sparsifying
from jaxprox._src.trees import select

_MOST_INNER_STEPS = 1000
_FORCING_FOR_PRODUCTS = 0.25  # There, an inner step costs nearly as much as an outer one.
_LEAST_STRETCH = 1.02


def _polish_when_due(model: Model, units: Array, count: Array, state: State) -> State:
    period = 3 + units.size // 10  # A factorisation costs about as much as this many steps.
    return run_if(count % period == period - 1, functools.partial(polish, model, units), state)


def _stretch(objective: Objective, state: State) -> State:
    """A Newton step in the length of `x`, which keeps its zeros and needs no product.

    Where the loss flattens as the margins grow, each Newton step in `x` falls short this way.
    """
    old = state.point
    bent = objective.loss._curvature(old.prediction, old.dual).apply(old.prediction)
    slope = dot(old.dual, old.prediction) + jax.jvp(objective.penalty, (old.x,), (old.x,))[1]
    factor = 1 - divide(slope, dot(old.prediction, bent))

    def attempt(kept: tuple[Trial, Array]) -> tuple[Trial, Array]:
        new = objective.trial(factor * old.x, factor * old.prediction)
        return select(new.value < old.value, (new, factor * state.proposal), kept)

    point, proposal = run_if(factor > _LEAST_STRETCH, attempt, (old, state.proposal))
    return state._replace(point=point, gradient=objective.gradient_at(point), proposal=proposal)


def newton_step(objective: Objective, state: State, forcing: float) -> State:
    """Cuts the model's residual by `forcing`, in units that give it a unit diagonal."""
    hessian, centring = centred_hessian(objective, state.point)
    diagonal = objective.penalty.pool(hessian.diagonal)
    # The loss ignores an empty column, so any long step suits it.
    fallback = jnp.min(jnp.where(diagonal > 0, diagonal, 1))
    units = lax.rsqrt(jnp.where(diagonal > 0, diagonal, fallback))
    centre = state._replace(gradient=centring.slope(state.gradient), memory=None)
    model = Model(objective.penalty, centre, hessian)

    between, penalty = None, objective.coef_penalty
    if not isinstance(hessian, Gram):
        forcing = _FORCING_FOR_PRODUCTS
    elif is_sparsifying(penalty) and penalty.separable:
        between = functools.partial(_polish_when_due, model, units)
    first, one = model.first_state(), jnp.ones_like(state.value)
    best = improve(model, first, one, forcing, _MOST_INNER_STEPS, units, between).point
    target = best.x + (centring.move(best.dual) - best.dual)
    new = armijo(objective, state, target, dot(best.dual, best.prediction))
    return _stretch(objective, new) if objective.loss._flattens and is_sparsifying(penalty) else new
