"""Finds out that a `Loss` has no minimum, as when a free coefficient separates the labels.

The proof is a direction of recession: one that the penalty does not charge for, in which no row's
loss ever rises and some row's falls for ever. A solve runs off along it, so `x` is the candidate,
less the part that the rows which still matter can see.

Reference:
    Albert and Anderson, "On the existence of maximum likelihood estimates in logistic regression
    models", Biometrika 71 (1984).
"""

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxprox._src.penalties.base import is_built_in
from jaxprox._src.problem.composite import Point
from jaxprox._src.problem.linear_objective import LinearObjective
from jaxprox._src.steps.normal_equations import NormalEquations
from jaxprox._src.support.branching import run_if
from jaxprox._src.support.conjugate_gradients import Operator
from jaxprox._src.support.numerics import divide, dot, epsilon
from jaxprox._src.support.reductions import anywhere

# Rows with less than these shares of the mean slope are taken, in turn, to be the ones that fade.
_SHARES = (jnp.inf, 1e-3, 1e-7)
_DOUBLINGS = 12


def recedes(objective: LinearObjective, point: Point, is_settled: Array) -> Array:
    """Whether a direction of recession was found. If `is_settled`, only faded rows can hide one."""
    if objective.formula.rises_in_every_direction:
        return jnp.array(False)
    free_part = _free_directions(objective, point.x)
    direction = free_part(point.x)

    def search(_: Array) -> Array:
        phi, scale = objective.row_mean, objective.prediction_scale(point)
        diagonal = objective.curvature(point).diagonal
        shares = jnp.array(_SHARES, scale.dtype)

        def attempt(loop: tuple[Array, Array]) -> tuple[Array, Array]:
            faded = phi.has_faded(point.dual, diagonal, scale, shares[loop[0]])
            beyond = point.prediction - jnp.where(faded, 1e3 * scale * jnp.sign(point.dual), 0)
            change, noise = _unseen_part(objective, beyond, free_part, direction)
            # Only a fading row sees this line, so `x` may lie on either side of zero along it.
            fades = lax.map(
                lambda change: _fades_for_ever(objective, change, noise, scale),
                jnp.stack([change, -change]),
            )
            return loop[0] + 1, jnp.any(fades)

        least = jnp.min(jnp.abs(phi.slopes(point.dual)), where=phi.has_weight, initial=jnp.inf)
        any_faded = least <= _SHARES[1] * jnp.sum(jnp.abs(point.dual))
        count = jnp.where(any_faded, len(_SHARES), (~is_settled).astype(jnp.int32))
        start = jnp.int32(0), jnp.array(False)
        return lax.while_loop(lambda loop: (loop[0] < count) & ~loop[1], attempt, start)[1]

    return run_if(anywhere(direction != 0), search, jnp.array(False))


def _free_directions(objective: LinearObjective, toward: Array) -> Operator:
    """The projection on the directions that cost nothing, however far one goes `toward` a point."""
    if not is_built_in(objective.coef_penalty):  # Its prox might not bear the extremes below.
        intercept = objective.flat(jnp.zeros_like(objective.coef(toward)), 1)
        return lambda d: intercept * d
    largest = float(jnp.finfo(toward.dtype).max)
    far = divide(toward, jnp.max(jnp.abs(toward))) * largest**0.25
    jacobian = jax.linearize(lambda v: objective.penalty.prox(v, largest**0.75), far)[1]
    # A ridge or a ball leaves a trace, where a projection would leave all or nothing.
    once = jacobian(far)
    is_free = jnp.abs(jacobian(once)) >= jnp.abs(once) / 2
    return lambda d: jnp.where(is_free & (once != 0), jacobian(d), 0)


def _unseen_part(
    objective: LinearObjective, prediction: Array, free_part: Operator, direction: Array
) -> tuple[Array, Array]:
    """`A d`, for the part `d` of a direction that has no curvature at a prediction; its error."""
    eps, phi = epsilon(direction), objective.row_mean
    curvature = phi.curvature(prediction, jax.grad(phi)(prediction))
    uses_columns = anywhere(objective.coef(direction) != 0)
    rough = objective.flat(jnp.zeros_like(objective.coef(direction)), curvature.diagonal.sum(0))
    diagonal = run_if(uses_columns, lambda _: objective.weighted_squares(curvature.diagonal), rough)
    lengths = jnp.sqrt(diagonal)
    scaling = divide(1, objective.penalty.max_over_blocks(lengths))
    size = jnp.max(jnp.abs(direction) * lengths)
    whole = objective.predict_if(uses_columns, direction)
    equations = NormalEquations(objective, curvature, scaling, uses_columns, project=free_part)
    gradient = free_part(objective.pull_back_if(uses_columns, curvature.apply(whole)))
    seen = equations.solve(gradient, 8 * eps * size * lengths)
    unseen = direction - seen.move
    ones = jnp.ones_like(prediction)
    is_blind = jnp.sum(jnp.abs(curvature.apply(ones))) <= eps**0.5 * jnp.sum(curvature.diagonal)
    unseen = jnp.where(is_blind, objective.contrasts(unseen), unseen)
    # An outlier in a faded row would magnify what is only the error of that difference.
    is_error = (jnp.abs(unseen) * lengths <= eps ** (1 / 3) * size) & (diagonal > 0)
    unseen = jnp.where(is_error, 0, unseen)
    unseen = _free_directions(objective, unseen)(unseen)
    terms = jnp.sqrt(divide(dot(diagonal, unseen**2), jnp.sum(curvature.diagonal)))
    return objective.predict_if(uses_columns, unseen), 4 * eps ** (2 / 3) * terms


def _fades_for_ever(objective: LinearObjective, change: Array, noise: Array, scale: Array) -> Array:
    """Whether no row's loss ever rises along `change`, and some slope only tends to zero.

    A hinge's slope reaches zero, so its minimum is attained.
    """
    phi = objective.row_mean
    change = jnp.where((jnp.abs(change) > noise) & phi.has_weight, change, 0)
    size = jnp.max(jnp.abs(change))
    unit, noise = scale * divide(change, size), scale * divide(noise, size)

    def slopes_at(distance: Array) -> Array:
        # A bare product is fused with some sums and not others, which upsets a softmax far out.
        return phi.slopes(jax.grad(phi)(jnp.nan_to_num(distance * unit)))

    def walk(_: Array) -> Array:
        def look(loop: tuple[Array, Array], distance: Array) -> tuple[tuple[Array, Array], None]:
            slopes = jnp.abs(slopes_at(distance))
            steepest = jnp.maximum(loop[0], slopes)
            is_tail = (slopes > 0) & (slopes < epsilon(slopes) * steepest)
            return (steepest, loop[1] | anywhere(is_tail)), None

        distances = 2 ** jnp.arange(-1, _DOUBLINGS, dtype=unit.dtype) - 0.5
        return lax.scan(look, (jnp.zeros_like(unit), jnp.array(False)), distances)[0][1]

    far = jnp.asarray(jnp.finfo(unit.dtype).max ** 0.75, unit.dtype) / jnp.maximum(scale, 1)
    rises = (slopes_at(far) * unit).reshape(len(unit), -1).sum(axis=1)
    return run_if((size > 0) & jnp.all(rises <= 2 * noise), walk, jnp.array(False))
