"""A certificate for any point."""

import jax
import jax.numpy as jnp
from jax import Array

from jaxprox._src.certify import duality
from jaxprox._src.losses.base import Loss
from jaxprox._src.penalties.base import Penalty
from jaxprox._src.problem.linear_objective import as_linear
from jaxprox._src.problem.problem import Problem
from jaxprox._src.staging.compilation import compiled
from jaxprox._src.support import checks, platform
from jaxprox._src.support.naming import public
from jaxprox._src.support.types import PyTree


@public
def duality_gap(loss: Loss, penalty: Penalty, x: PyTree) -> Array:
    """Returns a bound on how far the objective at `x` lies above its minimum.

    It is in the units of the objective, zero at the optimum, and has no derivative.

    Args:
        loss: A built-in loss, or a `Loss` with a `row_conjugate`.
        penalty: `L1`, `ElasticNet`, `GroupLasso` or `SparseGroupLasso`.
        x: Any point.

    Example:
        >>> loss = jp.LeastSquares([[1.0]], [3.0])
        >>> print(jp.duality_gap(loss, jp.L1(1.0), [0.0]).round(9))
        2.0
    """
    with platform.beside(loss, penalty, x):
        problem = Problem(loss, penalty)
        duality.check(problem, "duality_gap")
        if x is None:
            raise TypeError("x must hold real numbers, not None")
        x = checks.as_floats("x", x)
        checks.finite("x", x).enforce()
        return _gap(problem.traced(x), x)


@compiled
def _gap(problem: Problem, x: PyTree) -> Array:
    problem, x = jax.lax.stop_gradient((problem, x))
    objective = as_linear(problem.objective(like=x))
    flat = objective.to_flat("x", x)
    point = objective.evaluate(flat)
    gap = duality.gap(objective, point, objective.gradient_at(point))
    return jnp.where(checks.is_valid(problem), gap, jnp.nan)
