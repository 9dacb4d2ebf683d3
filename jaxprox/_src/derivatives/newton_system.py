"""Newton's equations for the optimality conditions of `phi(A x) + h(x)`:

    x = prox(x - steps * A'dual),    dual = gradient of phi at A x.

With `J` the Jacobian of the prox and `D` the Hessian of `phi`, they are

    dx - J (dx - steps * A'ddual) = r1,    ddual - D A dx = r2.

With the dual as an unknown they lose digits by the condition of `A`, and not by its square. The
system and its transpose both come down to a symmetric one, which acts only where `J` does:

    J ((y - J y) / steps + ridges * y + A'(D A J y + known_dual) - force) = 0.

A diagonal `J` is first written as a mask, the support, with the penalty's curvature as `ridges`.

Reference:
    Björck, "Iterative refinement of linear least squares solutions I", BIT 7 (1967).
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxprox._src.derivatives.refinement import (
    ACCURACY,
    change_in_either_unit,
    nan_unless,
    negligible,
    refine,
    shaken,
)
from jaxprox._src.linalg.conjugate_gradients import (
    Operator,
    conjugate_gradients,
    rescaled,
    rounded_otherwise,
)
from jaxprox._src.linalg.probing import probe
from jaxprox._src.problem.objective import Objective, Restriction
from jaxprox._src.support.numerics import divide, epsilon, norm, relative

_MOST_ROUNDS = 7


class Pair(NamedTuple):
    """A point with its dual, or a change in both."""

    x: Array
    dual: Array


class _Move(NamedTuple):
    """`J y`, `A J y`, and the part of the force that nothing resists."""

    x: Array
    prediction: Array
    dropped: Array


_Round = tuple[Array, _Move]


class _Symmetric(NamedTuple):
    objective: Objective
    jacobian: Operator
    curvature: Operator
    steps: Array
    ridges: Array
    diagonal: Array

    @property
    def is_wide(self) -> Array:
        """Whether there are directions that only the ridges hold."""
        rows = jax.eval_shape(self.objective.predict, self.steps).size
        return jnp.sum(self.ridges > 0, dtype=jnp.int32) > rows

    def restricted(self, part: Restriction, mask: Array) -> "_Symmetric":
        vectors = map(part.take, (self.steps, self.ridges, self.diagonal))
        return _Symmetric(part.objective, part.take(mask).__mul__, self.curvature, *vectors)

    def force(self, y: Array, dual: Array) -> Array:
        of_penalty = (y - self.jacobian(y)) / self.steps + self.ridges * y
        return self.jacobian(of_penalty + self.objective.pull_back(dual))

    def times(self, y: Array) -> Array:
        return self.force(y, self.curvature(self.objective.predict(self.jacobian(y))))

    def preconditioner(self) -> Array:
        """The diagonal or, on wide data, the ridges. What only they hold then has one eigenvalue.

        A coordinate without a ridge can move with the others, against the weakest of theirs.
        """
        weakest = jnp.min(self.ridges / self.diagonal, where=self.ridges > 0, initial=1)
        if_wide = jnp.where(self.ridges > 0, self.ridges, weakest * self.diagonal)
        return jnp.where(self.is_wide, if_wide, self.diagonal + jnp.abs(self.ridges))

    def correct(self, y: Array, force: Array, known_dual: Array) -> tuple[Array, _Move]:
        """Returns a better `y`, and its move."""
        scaling = lax.rsqrt(self.preconditioner())
        prediction = self.objective.predict(self.jacobian(y))
        residual = force - self.force(y, self.curvature(prediction) + known_dual)
        # On wide data, what the rows hold can drown the residual of what only the ridges do.
        tol = jnp.where(self.is_wide, 1e-7, 1e-5).astype(y.dtype)
        change, dropped = conjugate_gradients(
            rescaled(self.times, scaling), scaling * residual, tol
        )
        y += scaling * change
        # The second product mends the rounding of the first.
        prediction += self.objective.predict(self.jacobian(scaling * change))
        return y, _Move(self.jacobian(y), prediction, dropped / scaling)


class NewtonSystem:
    """The equations at a point.

    Args:
        diagonal: That of `A'D A`.
        steps: Any are exact, and `choose_steps` gives those that round least.
        held: Coordinates that are kept at zero.
    """

    def __init__(
        self,
        objective: Objective,
        point: Pair,
        diagonal: Array,
        steps: Array,
        held: bool | Array = False,
    ) -> None:
        self._objective, self._point, self._steps = objective, point, steps
        v = point.x - steps * objective.pull_back(point.dual)
        nearest, self._jacobian = jax.linearize(
            lambda v: jnp.where(held, 0, objective.penalty.prox(v, steps)), v
        )
        dual, self._curvature = jax.linearize(jax.grad(objective.phi), objective.predict(point.x))
        self._residual = Pair(nearest - point.x, dual - point.dual)
        jacobian, ridges, self._support = self._jacobian, jnp.zeros_like(v), None
        if objective.penalty.separable:
            slopes = jacobian(jnp.ones_like(v))
            self._support = (slopes != 0).astype(v.dtype)
            jacobian, ridges = self._support.__mul__, divide(1 - slopes, steps * slopes)
            steps = jnp.where(slopes != 0, steps * slopes, steps)
        self._symmetric = _Symmetric(objective, jacobian, self._curvature, steps, ridges, diagonal)
        # Those in which the system's diagonal is 1. Coordinates that are held add no doubt.
        self._units = lax.rsqrt(diagonal + jnp.abs(ridges)) * (
            1 if self._support is None else self._support
        )

    def times(self, change: Pair) -> Pair:
        moved = change.x - self._steps * self._objective.pull_back(change.dual)
        bent = self._curvature(self._objective.predict(change.x))
        return Pair(change.x - self._jacobian(moved), change.dual - bent)

    def newton_step(self, floor: Array, needs_dual: bool) -> tuple[Pair, Array]:
        """The next point, and its relative change. `floor` is as for `change_in_either_unit`."""
        old, units = self._point, self._units
        step, dropped = self._solve(self._residual, is_refined=False)
        new = Pair(old.x + step.x, old.dual + step.dual)
        # A slope along a flat direction leads to another support, unless it is rounding. That of a
        # `Loss`'s dual lies in the range of `A'`, and so is hardly dropped.
        share = 0.1 if self._objective.factors_of_dual else 1 / ACCURACY
        pulls = 10 * negligible(self._terms(old.dual)) + share * norm(
            self._terms(self._residual.dual)
        )
        unbalanced = relative(norm(units * dropped), pulls)
        change = jnp.maximum(change_in_either_unit(old.x, new.x, units, floor), unbalanced)
        if not needs_dual:
            return new, change
        # The dual of an exact fit is only rounding. On wide data, the ridges magnify a tiny one.
        fit = norm(self._curvature(self._objective.predict(old.x)))
        size = norm(new.dual) + jnp.where(self._symmetric.is_wide, 0, ACCURACY * fit)
        return new, jnp.maximum(change, relative(norm(step.dual), size) / 2)

    def solve(self, rhs: Pair) -> Pair:
        """The solution or, unless it is accurate, NaN."""
        return self._solve(rhs, is_refined=True)[0]

    def _solve(self, rhs: Pair, is_refined: bool) -> tuple[Pair, Array]:
        """Also returns the force that was dropped."""
        known_x = rhs.x - self._symmetric.jacobian(rhs.x)
        known_dual = self._curvature(self._objective.predict(known_x)) + rhs.dual
        floor = negligible(self._terms(known_dual))

        def change(old: _Move, new: _Move) -> Array:
            return change_in_either_unit(known_x + old.x, known_x + new.x, self._units, floor)

        force = (rhs.x + known_x) / self._symmetric.steps
        move = self._solve_symmetric(force, known_dual, change, is_refined)
        return Pair(known_x + move.x, known_dual + self._curvature(move.prediction)), move.dropped

    def transpose_solve(self, rhs: Pair, needs_each_coordinate: bool, needs_each_row: bool) -> Pair:
        """The same for the transpose.

        On wide data, rounding moves `x` along directions that only weak ridges hold. No derivative
        feels that, but for one in a parameter that the penalty has for each coordinate. One in the
        rows' weights feels each prediction by the size of its dual.
        """
        jacobian, units = self._symmetric.jacobian, self._units
        is_loose = self._symmetric.is_wide & (not needs_each_coordinate)
        floor = negligible(self._objective.predict(units**2 * rhs.x)) + negligible(rhs.dual)
        sizes = jnp.abs(self._point.dual) if needs_each_row else jnp.zeros_like(rhs.dual)
        row_units = divide(sizes, jnp.max(sizes), 1.0) + epsilon(sizes)

        def change(old: _Move, new: _Move) -> Array:
            of_prediction = change_in_either_unit(
                row_units * old.prediction, row_units * new.prediction, row_units, floor
            )
            of_x = change_in_either_unit(old.x, new.x, units, negligible(units * rhs.x))
            return jnp.maximum(of_prediction, jnp.where(is_loose, 0, of_x))

        def pull(dual: Array) -> Array:
            return self._objective.pull_back(self._curvature(dual))

        move = self._solve_symmetric(rhs.x, -self._curvature(rhs.dual), change)
        dual = rhs.dual - move.prediction
        inner, pulled = move.x / self._symmetric.steps, pull(dual)
        outer = inner + rhs.x + pulled
        # A plain function takes its own product with the data, which rounding may swamp.
        noise = norm(units * jacobian(rounded_otherwise(pull, dual) - pulled))
        size = norm(units * rhs.x) + norm(units * pull(rhs.dual))
        answer = Pair(inner + (outer - jacobian(outer)), dual)
        return nan_unless(noise <= ACCURACY / 4 * size, answer)

    def _terms(self, dual: Array) -> Array:
        """`A'dual` in the system's units, as large as it would be if nothing cancelled."""
        return self._units * self._objective.pull_back(dual * probe(dual, 0).reshape(dual.shape))

    def _solve_symmetric(
        self,
        force: Array,
        known_dual: Array,
        change: Callable[[_Move, _Move], Array],
        is_refined: bool = True,
    ) -> _Move:
        """Takes passes until their `change` settles, or just one."""
        still = _Move(jnp.zeros_like(force), jnp.zeros_like(known_dual), jnp.zeros_like(force))

        def on(part: Restriction, equations: _Symmetric) -> _Move:
            def correct(loop: _Round, number: Array) -> tuple[_Round, Array]:
                y, old = loop
                rest = equations.jacobian(part.take(force)) - part.take(old.dropped)
                y, (x, prediction, dropped) = equations.correct(shaken(y, number), rest, known_dual)
                new = _Move(part.put(x), prediction, old.dropped + part.put(dropped))
                return (y, new), change(old, new)

            first = part.take(still.x), still
            if not is_refined:
                return correct(first, jnp.int32(0))[0][1]
            (_, last), is_settled = refine(correct, first, _MOST_ROUNDS)
            return nan_unless(is_settled, last)

        if (mask := self._support) is None:
            return on(Restriction(self._objective, None, force.size), self._symmetric)
        return self._objective.on_support(
            mask, lambda part: on(part, self._symmetric.restricted(part, mask)), still
        )


def choose_steps(objective: Objective, point: Pair, diagonal: Array) -> Array:
    """Steps so long that a weak pull does more than round `x`, but an error moves it little."""
    penalty, eps = objective.penalty, epsilon(diagonal)
    # Over long steps, a `J` that is not diagonal would leak rounding errors and slow the solve.
    reach, longest = (100, eps**-2) if penalty.separable else (0.03, eps**-0.4)
    slopes = jax.grad(penalty)(point.x)
    pulls = jnp.abs(slopes) / reach + 1e4 * jnp.abs(slopes + objective.pull_back(point.dual))
    # A weak ridge shows only over a long step, also where it holds a coordinate at zero.
    least = jnp.sqrt(eps * diagonal) * jnp.mean(jnp.abs(point.x) * jnp.sqrt(diagonal))
    sizes = penalty.max_over_blocks(jnp.maximum(jnp.abs(point.x) * diagonal, least))
    lengths = divide(sizes, penalty.max_over_blocks(pulls), otherwise=longest)
    lengths = jnp.fmin(jnp.fmax(lengths, 1), longest)
    if (concavity := penalty.concavity_bound()) is None:
        return lengths / diagonal
    return 1 / jnp.maximum(diagonal / lengths, 2 * concavity)  # Over longer ones, the prox jumps.
