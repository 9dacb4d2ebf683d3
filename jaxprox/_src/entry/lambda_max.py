"""The largest useful `lam`."""

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxprox._src.certify.dual_point import settle
from jaxprox._src.data.linear_model import coef_of
from jaxprox._src.engines.choice import with_compact_matrix
from jaxprox._src.entry.minimize import minimize
from jaxprox._src.entry.plan import Plan
from jaxprox._src.losses.base import Loss
from jaxprox._src.methods.base import Method
from jaxprox._src.methods.newton_sr1 import NewtonSR1
from jaxprox._src.penalties.base import Penalty
from jaxprox._src.penalties.sparsifying import OVERWHELMING, is_sparsifying
from jaxprox._src.problem.linear_objective import LinearObjective, as_linear
from jaxprox._src.problem.problem import Problem
from jaxprox._src.staging.compilation import compiled
from jaxprox._src.support import checks, forks, platform
from jaxprox._src.support.naming import public
from jaxprox._src.support.numerics import epsilon
from jaxprox._src.support.transfer import from_host
from jaxprox._src.support.types import HostOrDevice, PyTree


@public
def lambda_max(loss: Loss, penalty: Penalty) -> Array:
    """Returns the least `lam` at which every penalised coefficient is zero.

    The intercept, and coefficients with weight zero, are fitted first. The result is infinite
    for a pure ridge. Where bounds exclude zero, the nearest bound takes its place.

    Args:
        loss: A `Loss`.
        penalty: `L1`, `ElasticNet`, `GroupLasso`, `SparseGroupLasso`, `MCP` or `SCAD`. Its `lam` is
            ignored.

    Example:
        >>> print(jp.lambda_max(jp.LeastSquares([[1.0], [2.0]], [1.0, 1.0]), jp.L1(1.0)).round(9))
        1.5
    """
    with platform.beside(loss, penalty):
        largest = null_model(Problem(loss, penalty), "lambda_max")[1]
        return largest if isinstance(largest, Array) else from_host(largest)  # type: ignore[return-value]


def null_model(
    problem: Problem, purpose: str, method: Method | None = None
) -> tuple[PyTree, HostOrDevice]:
    """The solution at `lambda_max`, and `lambda_max`. Of `method`, only an engine counts."""
    problem.require_sparse_regression(purpose)
    plan = Plan(problem, method if type(method) is NewtonSR1 else None, None, None, "residual")
    problem = with_compact_matrix(problem, plan.engine)
    largest: HostOrDevice
    assert is_sparsifying(problem.penalty)
    is_plain = not problem.penalty.may_exclude_zero
    if is_plain and (host := plan.on_host(problem.with_lam(1.0), None, OVERWHELMING)):
        solution, largest = host.null_model()
        x = solution.x
        if largest == largest:
            plan.warn_if_unconverged(solution)
    else:
        x, largest = _traced_null_model(problem, plan.method)
    message = f"{purpose} needs a loss whose gradient is finite where every coefficient is zero"
    checks.Rule(message, largest, lambda lam: lam == lam).enforce()
    return x, largest


def _traced_null_model(problem: Problem, method: Method) -> tuple[PyTree, Array]:
    forks.require_xla()
    loss = problem.require_sparse_regression("lambda_max")
    penalty = problem.penalty
    assert is_sparsifying(penalty)
    weights = jax.tree.leaves([getattr(penalty, n, None) for n in ("weights", "feature_weights")])
    all_penalised = all(checks.is_concrete(w) and jax.device_get(w).all() for w in weights)
    x = None
    if loss.intercept or not all_penalised or penalty.may_exclude_zero:
        coef_shape = loss.prepared_data.model_shape(loss.output_shape).coef_shape
        # Only a real loss has a certificate by which to correct a rough fit.
        tol = np.finfo(loss.prepared_data.dtype).eps ** 0.7 if problem.has_complex_data else None
        x = minimize(loss, penalty.overwhelming(coef_shape), method=method, tol=tol).x
    problem = problem.with_lam(1.0).traced(None)
    if problem.has_complex_data:
        return _complex_threshold(problem, problem.start_from(x))
    return _threshold(problem, x)


@compiled
def _complex_threshold(problem: Problem, x: PyTree) -> tuple[PyTree, Array]:
    """Only the moduli of the gradient count, so JAX's conjugate needs no undoing."""
    assert is_sparsifying(problem.penalty) and isinstance(problem.loss, Loss)
    norm = problem.penalty.penalised_dual_norm(coef_of(jax.grad(problem.loss)(x)))
    return x, jnp.where(checks.is_valid(problem), norm * (1 + 16 * epsilon(norm)), jnp.nan)


@compiled
def _threshold(problem: Problem, x: PyTree) -> tuple[PyTree, Array]:
    objective, was_fitted = as_linear(problem.objective(like=x)), x is not None
    x = objective.as_variable("x", x)
    start = objective.to_flat("x", x)
    gradient = objective.gradient(start)
    if was_fitted:
        gradient += _correction(*lax.stop_gradient((objective, start)))
    norm = objective.sparsifying_penalty.penalised_dual_norm(-objective.coef(gradient))
    valid = checks.is_valid(problem) & jnp.isfinite(gradient).all()
    # Rounding up keeps the zeros exact at this very `lam`.
    return x, jnp.where(valid, norm * (1 + 16 * epsilon(norm)), jnp.nan)


def _correction(objective: LinearObjective, x: Array) -> Array:
    """What the gradient would gain if the free coefficients were exact, not only within `tol`."""
    objective = objective.majorised_at(x)
    point = objective.evaluate(x)
    gradient = objective.gradient_at(point)
    exact = settle(objective, point, gradient, jnp.array(True))
    return jnp.where(exact.is_settled, exact.gradient - gradient, 0)
