"""Two figures that duality gives: the largest useful `lam`, and a bound on the error."""

import jax
import jax.numpy as jnp
from jax import Array

from jaxprox._src import checks, duality
from jaxprox._src.compilation import compiled
from jaxprox._src.losses.base import Loss, to_shifted
from jaxprox._src.minimize import minimize
from jaxprox._src.numerics import epsilon
from jaxprox._src.objective import Objective
from jaxprox._src.penalties.base import Penalty
from jaxprox._src.problem import Problem
from jaxprox._src.trees import Layout, PyTree

_OVERWHELMING = 1e18


def duality_gap(loss: Loss, penalty: Penalty, x: PyTree) -> Array:
    """Returns a bound on how far the objective at `x` lies above its minimum.

    It is in the units of the objective, zero at the optimum, and has no derivative.

    Args:
        loss: A built-in loss.
        penalty: `L1`, `ElasticNet`, `GroupLasso` or `SparseGroupLasso`.
        x: Any point.

    Example:
        >>> loss = jp.LeastSquares([[1.0]], [3.0])
        >>> print(jp.duality_gap(loss, jp.L1(1.0), [0.0]).round(9))
        2.0
    """
    problem = Problem(loss, penalty)
    duality.check(problem, "duality_gap")
    x = checks.as_floats("x", x)
    checks.finite("x", x).enforce()
    return _gap(problem, x)


@compiled
def _gap(problem: Problem, x: PyTree) -> Array:
    problem, x = jax.lax.stop_gradient((problem, problem.loss._as_variable("x", x)))
    objective = Objective(problem, Layout(x))
    point = objective.trial(objective.layout.flatten(to_shifted(x, problem.loss._offsets)))
    gap = duality.gap(objective, point, objective.gradient_at(point))
    return jnp.where(problem._is_valid(), gap, jnp.nan)


def lambda_max(loss: Loss, penalty: Penalty) -> Array:
    """Returns the least `lam` at which every penalised coefficient is zero.

    The intercept, and coefficients with weight zero, are fitted first. The result is infinite
    for a pure ridge.

    Args:
        loss: A built-in loss.
        penalty: `L1`, `ElasticNet`, `GroupLasso` or `SparseGroupLasso`. Its `lam` is ignored.

    Example:
        >>> print(jp.lambda_max(jp.LeastSquares([[1.0], [2.0]], [1.0, 1.0]), jp.L1(1.0)).round(9))
        1.5
    """
    return null_model(loss, penalty, "lambda_max")[1]


def null_model(loss: Loss, penalty: Penalty, purpose: str) -> tuple[PyTree, Array]:
    """The solution at `lambda_max`, and `lambda_max`."""
    problem = Problem(loss, penalty)
    duality.check(problem, purpose)
    weights = getattr(penalty, "weights", None)
    all_penalised = weights is None or (
        checks.is_concrete(weights) and jax.device_get(weights).all()
    )
    x = None
    if loss.intercept or not all_penalised:
        x = minimize(loss, penalty._replace(lam=_OVERWHELMING)).x
    return _threshold(problem._replace(penalty=penalty._replace(lam=1.0)), x)


@compiled
def _threshold(problem: Problem, x: PyTree) -> tuple[PyTree, Array]:
    x = problem._start(x)
    objective = Objective(problem, Layout(x))
    gradient = objective.gradient(objective.layout.flatten(to_shifted(x, problem.loss._offsets)))
    norm = objective.coef_penalty._dual_norm(-objective.coef(gradient))
    # Rounding up keeps the zeros exact at this very `lam`.
    return x, jnp.where(problem._is_valid(), norm * (1 + 16 * epsilon(norm)), jnp.nan)
