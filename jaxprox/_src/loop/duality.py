"""The duality gap of a `Loss` with a sparsifying penalty: a certificate of accuracy.

For any `dual`, the minimum is at least `-phi*(dual) - h*(-A' dual)`. The gradient of `phi` is
the best choice at the optimum; elsewhere it is corrected and shrunk until that bound is finite.
"""

import jax.numpy as jnp
from jax import Array

from jaxprox._src.losses.formula import has_conjugate
from jaxprox._src.problem.composite import Point
from jaxprox._src.problem.linear_objective import LinearObjective
from jaxprox._src.problem.problem import Problem
from jaxprox._src.support.conjugate_gradients import conjugate_gradients
from jaxprox._src.support.numerics import divide, dot, epsilon, run_if


def check(problem: Problem, purpose: str) -> None:
    """Raises an error, which says what `purpose` needs, unless the dual is known."""
    loss = problem.require_sparse_regression(purpose)
    if not has_conjugate(loss):
        raise TypeError(
            f"{purpose} needs the convex conjugate of the loss: "
            f"give {type(loss).__name__} a method row_conjugate(slope, target)"
        )


def _cancel_gradient(
    objective: LinearObjective, point: Point, gradient: Array, scaling: Array
) -> tuple[Array, Array]:
    """The dual point after a Newton step where `scaling` is not zero, and its gradient."""
    curvature = objective.curvature(point)

    def dual_change(d: Array) -> Array:
        return curvature.apply(objective.predict(scaling * d))

    def times_hessian(d: Array) -> Array:
        return scaling * objective.pull_back(dual_change(d))

    dual = point.dual - dual_change(conjugate_gradients(times_hessian, scaling * gradient)[0])
    return dual, objective.pull_back(dual)


def gap(objective: LinearObjective, point: Point, gradient: Array) -> Array:
    """An upper bound on `f(x) - min f`, which may be infinite far from the optimum."""
    phi, penalty = objective.row_mean, objective.sparsifying_penalty
    unpenalised = penalty.unpenalised_entries(objective.coef(point.x))
    squares = objective.mean_squares()
    steps = divide(1, squares * jnp.sum(objective.curvature(point).diagonal))
    held = penalty.held_at_zero(objective.coef(point.x - steps * gradient))
    # A feasible dual point has no gradient along a free coordinate.
    free = objective.flat(unpenalised & ~jnp.asarray(held), at_intercept=True) != 0
    scaling = jnp.where(free, jnp.sqrt(steps), 0)
    dual, gradient = run_if(
        jnp.any(free),
        lambda _: _cancel_gradient(objective, point, gradient, scaling),
        (point.dual, gradient),
    )

    # What is left of the free gradient must be rounding, by the Cauchy-Schwarz bound on its terms.
    slopes = phi.slopes(dual)
    rounding = epsilon(dual) ** 0.6 * jnp.sqrt(squares * dot(dual, slopes))
    outward = jnp.where(free, jnp.abs(gradient), -gradient)
    is_unpenalised = objective.flat(unpenalised, at_intercept=True) != 0
    feasible = ~jnp.any(is_unpenalised & (outward > rounding))

    factor, conjugate = penalty.scaled_conjugate(-objective.coef(gradient))
    factor = jnp.where(feasible, factor, 0)  # Zero is always a dual point.
    leftover = factor * jnp.sum(jnp.abs(gradient * point.x), where=free)
    bound = -phi.conjugate(factor * slopes) - jnp.where(feasible, conjugate, 0) - leftover
    trivial = -phi.conjugate(jnp.zeros_like(dual))
    return jnp.maximum(point.value - jnp.fmax(bound, trivial), 0)
