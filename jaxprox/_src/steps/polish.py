"""A direct solve on the support, for subproblems that SR1 steps alone would creep through."""

import jax
import jax.numpy as jnp
from jax import Array

from jaxprox._src.problem.composite import Point
from jaxprox._src.steps.line_search import backtrack
from jaxprox._src.steps.state import Memory, State
from jaxprox._src.steps.subproblem import QuadraticModel
from jaxprox._src.support.cholesky import cholesky_solve
from jaxprox._src.support.trees import select

_DAMPING = 1e-6  # The support can hold more columns than the Hessian has rank.
_SHORTENING, _SHORTEST = 0.25, 1e-6


def _attempt(
    t: Array, model: QuadraticModel, old: Point, d: Array, penalty_gradient: Array
) -> tuple[Array, Point]:
    x = old.x + t * d
    new = model.evaluate(jnp.where(x * penalty_gradient < 0, 0, x))
    return ~(new.value < old.value) & (t >= _SHORTEST), new


def polish(
    model: QuadraticModel, hessian: Array, scaling: Array, state: State[Memory]
) -> State[Memory]:
    """Minimises the model with every sign held, and stops coefficients at zero.

    `hessian` is the model's metric as a matrix. The penalty must be separable, and quadratic on
    each orthant.
    """
    x = state.point.x
    penalty_gradient, ridges = jax.jvp(jax.grad(model.penalty), (x,), (jnp.ones_like(x),))
    scales = jnp.where(x != 0, scaling, 0)
    matrix = scales[:, None] * hessian * scales[None, :]
    matrix += jnp.diag(jnp.where(x != 0, ridges * scaling**2 + _DAMPING, 1))
    d = -scales * cholesky_solve(matrix, scales * (state.gradient + penalty_gradient))
    _, new = backtrack(
        _attempt, jnp.asarray(_SHORTENING, x.dtype), model, state.point, d, penalty_gradient
    )
    point = select(new.value < state.point.value, new, state.point)
    return state._replace(point=point, gradient=model.gradient_at(point))
