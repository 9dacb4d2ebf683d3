"""Dual points for a `Loss` with a sparsifying penalty.

The gradient of `phi` is the best dual point at the optimum, and is feasible only there. Newton
steps in the dual bring it back: they change `dual` by `curvature * A move`, until `-A' dual` is a
subgradient of the penalty. They never form `x + move`, so the rounding of `x` is no limit to them.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxprox._src.losses.whole_loss import on_rows
from jaxprox._src.problem.composite import Point
from jaxprox._src.problem.linear_objective import LinearObjective
from jaxprox._src.steps.normal_equations import (
    NewtonMove,
    NormalEquations,
    gradient_rounding,
    on_support,
    or_least,
    rough_rounding,
)
from jaxprox._src.support.branching import repeat, run_if
from jaxprox._src.support.numerics import divide, epsilon
from jaxprox._src.support.reductions import largest, reduce_together

MOST_ROUNDS = 10


class DualPoint(NamedTuple):
    """A candidate for the solution of the dual problem.

    Attributes:
        dual: The point.
        gradient: `A' dual`.
        x: Where `-gradient` is meant to be a subgradient of the penalty.
        change: The change of prediction from which the correction of `dual` was made.
        is_movable: For each row, whether its dual may still change.
        is_settled: Whether it is one, to rounding, in the coordinates that were asked for.
        rounding: The size of the rounding error in each entry of `gradient`.
        diagonal: That of the Hessian of `g`.
    """

    dual: Array
    gradient: Array
    x: Array
    change: Array
    is_movable: Array
    is_settled: Array
    rounding: Array
    diagonal: Array

    @classmethod
    def at(cls, point: Point, gradient: Array) -> "DualPoint":
        """The gradient of `phi`, which is yet to be measured."""
        change, is_movable = jnp.zeros_like(point.dual), jnp.ones(len(point.dual), bool)
        unknown = jnp.array(False), jnp.zeros_like(gradient), jnp.zeros_like(gradient)
        return cls(point.dual, gradient, point.x, change, is_movable, *unknown)

    @property
    def floor(self) -> Array:
        """What `gradient` cannot be brought below. Sums over sorted rows lose the most."""
        return self.rounding * (1 + len(self.dual) ** 0.5 / 8)


class Correction(NamedTuple):
    """A candidate as it was measured, and Newton's equations for what it lacks.

    They are to be solved for `descent`, until their residual is below `floor`.
    """

    candidate: DualPoint
    equations: NormalEquations
    descent: Array
    floor: Array

    @classmethod
    def of(
        cls,
        objective: LinearObjective,
        point: Point,
        old: DualPoint,
        chosen: Array,
        reads_data: Array,
    ) -> "Correction":
        """For the `chosen` coordinates, which are whole blocks, to be optimal.

        If it `reads_data`, the rounding is measured row by row, which an outlier calls for.
        """
        h, eps, full = objective.penalty, epsilon(point.x), objective.curvature(point)
        curvature, uses_columns = full.on_rows(old.is_movable), objective.uses_columns(chosen)
        rounding, diagonal = run_if(
            reads_data | uses_columns,
            lambda _: gradient_rounding(objective, old.dual, curvature.diagonal),
            rough_rounding(objective, point.dual, full.diagonal),
        )
        # A prox step finds the support: what it leaves at a kink is optimal.
        steps = 1 / or_least(h.max_over_blocks(diagonal))
        x = jnp.where(chosen, h.prox(old.x - steps * old.gradient, steps), old.x)
        is_moving = chosen & objective.smooth_piece(x).is_open
        equations, slopes = on_support(objective, curvature, diagonal, x, is_moving, uses_columns)
        descent, scaling = jnp.where(is_moving, -(old.gradient + slopes), 0), equations.scaling
        measured = old._replace(x=x, rounding=rounding, diagonal=diagonal)
        floor = measured.floor + 4 * eps * h.max_over_blocks(jnp.abs(old.gradient))
        is_open = ~(jnp.abs(descent) <= floor)
        # The floors may span many decades. Each round sees to the highest that is open.
        level, is_unsettled = reduce_together(
            (), [jnp.where(is_open, floor * scaling, 0), is_open | (~is_moving & (x != old.x))]
        )
        descent = jnp.where(is_unsettled & (floor * scaling <= 4 * level), descent, 0)
        level = jnp.maximum(level, eps**0.75 * largest(jnp.abs(descent) * scaling))
        floor = jnp.maximum(floor, divide(level, scaling)) / 2
        return cls(measured._replace(is_settled=~is_unsettled), equations, descent, floor)

    def applied(self, newton: NewtonMove) -> DualPoint:
        """The candidate after this solution of the equations."""
        old, objective = self.candidate, self.equations.objective
        # A row that would come near the edge of the conjugate's domain has only a fading
        # curvature to offer, as an outlier has. The others must do without it.
        change = self.equations.curvature.apply(newton.prediction)
        is_movable = old.is_movable & objective.whole_loss.is_dual_feasible(old.dual + 2 * change)
        dual = old.dual + on_rows(is_movable, change)
        x = old.x + newton.move
        # The new slope is a subgradient at a kink, but not past it.
        if objective.penalty.separable:
            x = jnp.clip(x, *objective.smooth_piece(old.x))
        return old._replace(
            dual=dual,
            gradient=objective.pull_back(dual),
            x=x,
            change=old.change + newton.prediction,
            is_movable=is_movable,
        )


def settle(
    objective: LinearObjective, point: Point, gradient: Array, reads_data: Array
) -> DualPoint:
    """Corrects the dual at `point` until the unpenalised coordinates are optimal for it."""

    def one_round(old: DualPoint) -> tuple[DualPoint, Array]:
        step = Correction.of(objective, point, old, objective.unpenalised(), reads_data)

        def correct(_: object) -> tuple[DualPoint, Array]:
            newton = step.equations.solve(step.descent, step.floor)
            return step.applied(newton), newton.is_solved

        return run_if(~step.candidate.is_settled, correct, (step.candidate, jnp.array(False)))

    return repeat(one_round, DualPoint.at(point, gradient), MOST_ROUNDS)
