"""One proximal Newton step on a built-in loss, with its subproblem solved by `AdaptiveSR1`.

Reference:
    Lee, Sun and Saunders, "Proximal Newton-type methods for minimizing composite functions",
    SIAM Journal on Optimization 24 (2014).
"""

from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jaxprox._src.losses.base import Curvature, LinearModel
from jaxprox._src.methods.base import State
from jaxprox._src.methods.line_search import armijo
from jaxprox._src.methods.subproblem import Model, improve
from jaxprox._src.numerics import divide, dot, epsilon, matmul
from jaxprox._src.objective import Objective, Trial

_LEAST_CURVATURE = 0.01
_DAMPING = 2e-7  # Of the diagonal: about the rounding of a Gram matrix in float32.
_FORCING = 0.1
_MOST_INNER_STEPS = 1000


class _Gram(NamedTuple):
    """The Hessian as a matrix."""

    matrix: Array

    def apply(self, d: Array) -> Array:
        return matmul(self.matrix, d)


class _Products(NamedTuple):
    """The Hessian as two products with the data."""

    objective: Objective
    curvature: Curvature
    centring: Any
    damping: Array

    def apply(self, d: Array) -> Array:
        bent = self.curvature.apply(self.objective.predict(self.centring.move(d)))
        return self.centring.slope(self.objective.pull_back(bent)) + self.damping * d


class _Centring(NamedTuple):
    """Variables in which the columns have weighted mean zero, and so part from the intercept.

    Only the intercept differs from the user's, and no penalty sees that.
    """

    means: Array | None
    layout: Any

    def move(self, d: Array) -> Array:
        """A move in these variables, as one in the user's."""
        if self.means is None:
            return d
        coef, intercept = self.layout.unflatten(d)
        return self.layout.flatten(LinearModel(coef, intercept - matmul(self.means, coef)))

    def slope(self, gradient: Array) -> Array:
        """The transpose of `move`."""
        if self.means is None:
            return gradient
        coef, intercept = self.layout.unflatten(gradient)
        shift = jnp.outer(self.means, intercept).reshape(coef.shape)
        return self.layout.flatten(LinearModel(coef - shift, intercept))


def _safe_curvature(objective: Objective, point: Trial) -> Curvature:
    """A row with slope but next to no curvature would send the step to infinity."""
    curvature = objective.loss._curvature(point.prediction)
    least = _LEAST_CURVATURE * divide(jnp.abs(point.dual), objective.loss._reach(point.size))
    return curvature._replace(added=curvature.added + jnp.maximum(least - curvature.diagonal, 0))


def _hessian(objective: Objective, point: Trial) -> tuple[Any, Array, _Centring]:
    """The Hessian in centred variables, and its diagonal."""
    loss, curvature = objective.loss, _safe_curvature(objective, point)
    matrix, rows = loss._matrix, curvature.diagonal.reshape(len(point.dual), -1).mean(axis=1)
    total = jnp.sum(rows)
    means = divide(matrix.rmatvec(rows), total) if loss.intercept else None
    centring = _Centring(means, objective.layout)
    if point.dual.ndim == 1 and matrix.suits_gram():
        gram = matrix.gram(rows, means)
        if loss.intercept:
            gram = jnp.pad(gram, (0, 1)).at[-1, -1].set(total)
        return _Gram(gram + jnp.diag(_DAMPING * jnp.diag(gram))), jnp.diag(gram), centring
    squares = matrix.column_squares(rows)
    if means is not None:
        squares = jnp.maximum(squares - total * means**2, 8 * epsilon(squares) * squares)
    diagonal = objective.layout.flatten(loss._spread(squares, total))
    return _Products(objective, curvature, centring, _DAMPING * diagonal), diagonal, centring


def newton_step(objective: Objective, state: State) -> State:
    """Minimises the quadratic model roughly, in units that give it a unit diagonal."""
    x = state.point.x
    hessian, diagonal, centring = _hessian(objective, state.point)
    diagonal = objective.penalty.pool(diagonal)
    # The loss ignores an empty column, so any long step suits it.
    fallback = jnp.min(jnp.where(diagonal > 0, diagonal, 1))
    units = lax.rsqrt(jnp.where(diagonal > 0, diagonal, fallback))

    centre = state._replace(gradient=centring.slope(state.gradient), memory=None)
    model = Model(objective.penalty, centre, hessian)
    one = jnp.ones((), x.dtype)
    best = improve(model, model.first_state(), one, _FORCING, _MOST_INNER_STEPS, units).point
    target = best.x + (centring.move(best.dual) - best.dual)
    return armijo(objective, state, target, dot(best.dual, best.prediction))
