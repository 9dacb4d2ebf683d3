"""Newton's equations for the optimality conditions of `phi(A x) + h(x)`:

    x = prox(x - steps * A'dual),    dual = gradient of phi at A x.

With `J` the Jacobian of the prox and `D` the Hessian of `phi`, they are

    dx - J (dx - steps * A'ddual) = r1,    ddual - D A dx = r2.

Keeping the dual as an unknown loses digits as the condition of `A` does, where `A'D A` would lose
twice as many. The system and its transpose both come down to a symmetric one, which acts only where
`J` does. For the lasso, that is the support:

    J ((y - J y) / steps + A'(D A J y + known_dual) - force) = 0.

Reference:
    Björck, "Iterative refinement of linear least squares solutions I", BIT 7 (1967).
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxprox._src.problem.objective import Objective, Restriction
from jaxprox._src.support.conjugate_gradients import (
    Operator,
    conjugate_gradients,
    rescaled,
    rounded_otherwise,
)
from jaxprox._src.support.numerics import divide, epsilon, norm
from jaxprox._src.support.probing import probe

ACCURACY = 1e-3
"""The most that a last correction may move an answer. It leaves a margin below the promised 1%."""

_MOST_ROUNDS = 5
_REACH = 0.03


class Pair(NamedTuple):
    """A point with its dual, or a change in both."""

    x: Array
    dual: Array


class _Refinement(NamedTuple):
    rounds_left: Array
    y: Array
    prediction: Array
    force: Array


class NewtonSystem:
    """The equations at a point. Their solutions are NaN unless they are accurate.

    Attributes:
        steps: Any would give the same derivative, but for rounding.
    """

    def __init__(self, objective: Objective, point: Pair, diagonal: Array, steps: Array) -> None:
        self._objective, self._diagonal, self.steps = objective, diagonal, steps
        v = point.x - steps * objective.pull_back(point.dual)
        nearest, self._jacobian = jax.linearize(lambda v: objective.penalty.prox(v, steps), v)
        dual, self._curvature = jax.linearize(jax.grad(objective.phi), objective.predict(point.x))
        self.residual = Pair(nearest - point.x, dual - point.dual)

    def times(self, change: Pair) -> Pair:
        moved = change.x - self.steps * self._objective.pull_back(change.dual)
        bent = self._curvature(self._objective.predict(change.x))
        return Pair(change.x - self._jacobian(moved), change.dual - bent)

    def solve(self, rhs: Pair, is_checked: bool = True) -> Pair:
        known_dual = self._curvature(self._objective.predict(rhs.x)) + rhs.dual
        move, prediction = self._solve_symmetric(rhs.x / self.steps, known_dual, rhs.x, is_checked)
        return Pair(rhs.x + move, known_dual + self._curvature(prediction))

    def transpose_solve(self, rhs: Pair) -> Pair:
        move, prediction = self._solve_symmetric(
            rhs.x, -self._curvature(rhs.dual), jnp.zeros_like(rhs.x), is_checked=True
        )
        dual, units = rhs.dual - prediction, lax.rsqrt(self._diagonal)

        def pull(dual: Array) -> Array:
            return self._objective.pull_back(self._curvature(dual))

        # A plain function takes its own `A move`, of which rounding may leave nothing.
        pulled = pull(dual)
        noise = self._jacobian(rounded_otherwise(pull, dual) - pulled)
        size = norm(units * rhs.x) + norm(units * pull(rhs.dual))
        inner, force = move / self.steps, rhs.x + pulled
        x = inner + (inner + force - self._jacobian(inner + force))
        return Pair(jnp.where(norm(units * noise) <= 10 * ACCURACY * size, x, jnp.nan), dual)

    def _solve_symmetric(
        self, force: Array, known_dual: Array, known_x: Array, is_checked: bool
    ) -> tuple[Array, Array]:
        """Returns `J y` and `A J y`. Accuracy is relative to `known_x + J y`."""
        objective, ones = self._objective, jnp.ones_like(force)
        slopes = self._jacobian(ones) if objective.penalty.separable else None

        def on(part: Restriction) -> tuple[Array, Array]:
            jacobian = self._jacobian if slopes is None else part.take(slopes).__mul__
            steps, diagonal = part.take(self.steps), part.take(self._diagonal)
            equations = _Symmetric(part.objective, jacobian, self._curvature, steps, diagonal)
            if slopes is not None:
                diagonal = _preconditioner(part.take(slopes), steps, diagonal, known_dual.size)
            move, prediction = equations.solve(
                diagonal, part.take(force), known_dual, part.take(known_x), is_checked
            )
            return part.put(move), prediction

        if slopes is None:
            return on(Restriction(objective, None, force.size))
        return objective.on_support(slopes, on, (force, known_dual))


class _Symmetric(NamedTuple):
    objective: Objective
    jacobian: Operator
    curvature: Operator
    steps: Array
    diagonal: Array

    def _force(self, y: Array, dual: Array) -> Array:
        return self.jacobian((y - self.jacobian(y)) / self.steps + self.objective.pull_back(dual))

    def _times(self, y: Array) -> Array:
        return self._force(y, self.curvature(self.objective.predict(self.jacobian(y))))

    def solve(
        self, metric: Array, force: Array, known_dual: Array, known_x: Array, is_checked: bool
    ) -> tuple[Array, Array]:
        """Corrects the answer for its true residual, until a correction is small.

        Each residual has new rounding errors, so that happens only if the dtype can settle it.
        """
        scaling, roots, predict = lax.rsqrt(metric), jnp.sqrt(self.diagonal), self.objective.predict
        scattered = known_dual * probe(known_dual, 0).reshape(known_dual.shape)
        # An answer that cancels to zero has no relative error.
        terms = norm(self.jacobian(self.objective.pull_back(scattered)) / roots)
        negligible = epsilon(force) ** (2 / 3) * (terms + norm(roots * known_x))

        def refine(old: _Refinement) -> _Refinement:
            prediction = predict(self.jacobian(old.y))
            residual = old.force - self._force(old.y, self.curvature(prediction) + known_dual)
            found = conjugate_gradients(rescaled(self._times, scaling), scaling * residual)
            y, move = old.y + scaling * found.u, self.jacobian(scaling * found.u)
            allowed = ACCURACY * norm(roots * (known_x + self.jacobian(y))) + negligible
            is_open = (norm(roots * move) > allowed) & is_checked
            # The two products are added last, so that the second mends the rounding of the first.
            return _Refinement(
                jnp.where(is_open, old.rounds_left - 1, -1),
                y,
                prediction + predict(move),
                old.force - found.dropped / scaling,
            )

        zeros = jnp.zeros_like(force), jnp.zeros_like(known_dual)
        first = _Refinement(jnp.int32(_MOST_ROUNDS), *zeros, self.jacobian(force))
        last = lax.while_loop(lambda loop: loop.rounds_left > 0, refine, first)
        spoil = jnp.where(last.rounds_left < 0, 0, jnp.nan).astype(force.dtype)
        return self.jacobian(last.y) + spoil, last.prediction + spoil


def _preconditioner(slopes: Array, steps: Array, diagonal: Array, num_predictions: int) -> Array:
    """For a diagonal `J`: the system's diagonal or, on wide data, the penalty's part of it.

    There the penalty alone holds most directions. They then share one eigenvalue.
    """
    of_penalty, of_loss = jnp.abs(slopes * (1 - slopes)) / steps, slopes**2 * diagonal
    is_wide = jnp.count_nonzero(slopes) > num_predictions
    metric = jnp.where(is_wide & (of_penalty > 0), of_penalty, of_penalty + of_loss)
    return jnp.where(metric > 0, metric, diagonal)


def choose_steps(objective: Objective, point: Pair, diagonal: Array) -> Array:
    """Steps over which a weak penalty does more than round, but which move `x` only a little."""
    roots = jnp.sqrt(diagonal)
    pull = norm(objective.pull_back(point.dual) / roots)
    length = jnp.clip(divide(_REACH * norm(roots * point.x), pull, 1.0), 1, epsilon(pull) ** -0.4)
    if (concavity := objective.penalty.concavity_bound()) is None:
        return length / diagonal
    return 1 / jnp.maximum(diagonal / length, 2 * concavity)  # Over longer ones, the prox jumps.
