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
    gradient_rounding,
    on_support,
    or_least,
    rough_rounding,
)
from jaxprox._src.support.branching import repeat, run_if
from jaxprox._src.support.numerics import divide, epsilon
from jaxprox._src.support.reductions import anywhere

_MOST_ROUNDS = 10


class DualPoint(NamedTuple):
    """A candidate for the solution of the dual problem.

    Attributes:
        dual: The point.
        gradient: `A' dual`.
        x: Where `-gradient` is meant to be a subgradient of the penalty.
        change: The change of prediction from which the correction of `dual` was made.
        is_settled: Whether it is one, to rounding, in the coordinates that were asked for.
        rounding: The size of the rounding error in each entry of `gradient`.
        diagonal: That of the Hessian of `g`.
    """

    dual: Array
    gradient: Array
    x: Array
    change: Array
    is_settled: Array
    rounding: Array
    diagonal: Array

    @property
    def floor(self) -> Array:
        """What `gradient` cannot be brought below. Sums over sorted rows lose the most."""
        return self.rounding * (1 + len(self.dual) ** 0.5 / 8)


class _Rounds(NamedTuple):
    is_movable: Array  # For each row, whether its dual may still change.
    candidate: DualPoint


def settle(
    objective: LinearObjective,
    point: Point,
    gradient: Array,
    chosen: Array,
    reads_data: Array,
    most_gain: float | Array,
) -> DualPoint:
    """Corrects the dual at `point` until the `chosen` coordinates are optimal for it.

    Args:
        objective: The problem.
        point: Where to start.
        gradient: `A' point.dual`.
        chosen: A mask of whole blocks.
        reads_data: Whether to measure the rounding row by row, which an outlier calls for.
        most_gain: It gives up if a Newton step promises to lower the objective by more.
    """
    phi, full_curvature = objective.whole_loss, objective.curvature(point)
    uses_columns = anywhere(objective.coef(chosen.astype(gradient.dtype)) != 0)
    rough = rough_rounding(objective, point.dual, full_curvature.diagonal)

    def one_round(loop: _Rounds) -> tuple[_Rounds, Array]:
        old, curvature = loop.candidate, full_curvature.on_rows(loop.is_movable)
        rounding, diagonal = run_if(
            reads_data | uses_columns,
            lambda _: gradient_rounding(objective, old.dual, curvature.diagonal),
            rough,
        )
        # A prox step finds the support: what it leaves at a kink is optimal.
        steps = 1 / or_least(objective.penalty.max_over_blocks(diagonal))
        x = jnp.where(chosen, objective.penalty.prox(old.x - steps * old.gradient, steps), old.x)
        is_moving = chosen & objective.smooth_piece(x).is_open
        equations, penalty_gradient = on_support(
            objective, curvature, diagonal, x, is_moving, uses_columns
        )
        scaling = equations.scaling
        descent = jnp.where(is_moving, -(old.gradient + penalty_gradient), 0)
        measured = old._replace(x=x, rounding=rounding, diagonal=diagonal)
        floor = measured.floor + 4 * epsilon(x) * objective.penalty.max_over_blocks(
            jnp.abs(old.gradient)
        )
        is_open = ~(jnp.abs(descent) <= floor)
        is_settled = ~anywhere(is_open | (~is_moving & (x != old.x)))

        def correct(_: object) -> tuple[_Rounds, Array]:
            # The floors may span many decades. Each round sees to the highest that is open.
            level = jnp.max(jnp.where(is_open, floor * scaling, 0))
            rhs = jnp.where(floor * scaling <= 4 * level, descent, 0)
            level = jnp.maximum(level, epsilon(x) ** 0.75 * jnp.max(jnp.abs(rhs) * scaling))
            newton = equations.solve(rhs, jnp.maximum(floor, divide(level, scaling)) / 2, most_gain)
            # A row that would come near the edge of the conjugate's domain has only a fading
            # curvature to offer, as an outlier has. The others must do without it.
            change = curvature.apply(newton.prediction)
            is_movable = loop.is_movable & phi.is_dual_feasible(old.dual + 2 * change)
            dual = old.dual + on_rows(is_movable, change)
            new = measured._replace(
                dual=dual,
                gradient=objective.pull_back(dual),
                x=x + newton.move,
                change=old.change + newton.prediction,
            )
            return _Rounds(is_movable, new), newton.is_solved

        ended = _Rounds(loop.is_movable, measured._replace(is_settled=is_settled))
        return run_if(~is_settled, correct, (ended, jnp.array(False)))

    has_work = anywhere(chosen) | reads_data
    first = DualPoint(point.dual, gradient, point.x, jnp.zeros_like(point.dual), ~has_work, *rough)
    start = _Rounds(jnp.ones(len(point.dual), bool), first)
    return repeat(one_round, start, _MOST_ROUNDS * has_work.astype(jnp.int32)).candidate
