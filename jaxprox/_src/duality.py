"""The duality gap of a built-in loss with a sparsifying penalty.

For any `dual`, the minimum is at least `-phi*(dual) - h*(-A' dual)`. The gradient of `phi` is
the best choice at the optimum; elsewhere it is corrected and shrunk until that bound is finite.
"""

import jax.numpy as jnp
from jax import Array

from jaxprox._src.conjugate_gradients import conjugate_gradients
from jaxprox._src.losses.base import Loss
from jaxprox._src.numerics import divide, dot, epsilon, run_if
from jaxprox._src.objective import Objective, Trial
from jaxprox._src.penalties.sparsifying import is_sparsifying
from jaxprox._src.problem import Problem


def check(problem: Problem, purpose: str) -> None:
    if not isinstance(problem.loss, Loss):
        raise TypeError(f"{purpose} needs a built-in loss, not a plain function")
    if not is_sparsifying(problem.penalty):
        raise TypeError(
            f"{purpose} needs the penalty L1, ElasticNet, GroupLasso or SparseGroupLasso, "
            f"not {type(problem.penalty).__name__}"
        )


def _flat_mask(objective: Objective, coef: Array) -> Array:
    """A mask on the coefficients, extended to take in the intercept."""
    variable = objective.loss._variable(coef, jnp.ones_like(coef[0]))
    return objective.layout.flatten(variable) != 0


def _level(
    objective: Objective, point: Trial, gradient: Array, units: Array
) -> tuple[Array, Array]:
    """Takes a Newton step where `units` is not zero, to cancel the gradient there."""
    curvature = objective.loss._curvature(point.prediction, point.dual)

    def bend(d: Array) -> Array:
        return curvature.apply(objective.predict(units * d))

    step = conjugate_gradients(lambda d: units * objective.pull_back(bend(d)), units * gradient)[0]
    dual = point.dual - bend(step)
    return dual, objective.pull_back(dual)


def gap(objective: Objective, point: Trial, gradient: Array) -> Array:
    """An upper bound on `f(x) - min f`, which may be infinite far from the optimum."""
    loss, penalty, coef = objective.loss, objective.coef_penalty, objective.coef(point.x)
    unpenalised = penalty._free(coef)
    squares = objective.layout.flatten(loss._mean_squares())
    steps = divide(1, squares * jnp.sum(loss._curvature(point.prediction, point.dual).diagonal))
    held = penalty._held_at_zero(objective.coef(point.x - steps * gradient))
    # A dual point must have no slope along a free coordinate.
    free = _flat_mask(objective, unpenalised & ~jnp.asarray(held))
    units = jnp.where(free, jnp.sqrt(steps), 0)
    dual, slopes = run_if(
        jnp.any(free), lambda _: _level(objective, point, gradient, units), (point.dual, gradient)
    )

    # What is left of the free gradient must be rounding, by the Cauchy-Schwarz bound on its terms.
    per_row = divide(dual.T, jnp.broadcast_to(loss._weights, dual.T.shape)).T
    rounding = epsilon(dual) ** 0.6 * jnp.sqrt(squares * dot(dual, per_row))
    outward = jnp.where(free, jnp.abs(slopes), -slopes)
    level = ~jnp.any(_flat_mask(objective, unpenalised) & (outward > rounding))

    factor, conjugate = penalty._conjugate(-objective.coef(slopes))
    factor = jnp.where(level, factor, 0)  # Zero is always a dual point.
    rows = jnp.where(loss._weights > 0, loss._row_conjugates(factor * per_row), 0)
    leftover = factor * jnp.sum(jnp.abs(slopes * point.x), where=free)
    bound = -dot(loss._weights, rows) - jnp.where(level, conjugate, 0) - leftover
    trivial = -dot(loss._weights, loss._row_conjugates(jnp.zeros_like(dual)))
    return jnp.maximum(point.value - jnp.fmax(bound, trivial), 0)
