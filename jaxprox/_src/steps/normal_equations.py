"""Newton's equations for a `Loss` on a subspace, solved down to the rounding of the gradient.

Curvature is summed over rows, as in CGLS. That resolves columns which agree to nearly all their
digits, where a product with the Hessian would lose them at half.

Reference:
    Bjorck, Elfving and Strakos, "Stability of conjugate gradient and Lanczos methods for linear
    least squares problems", SIAM Journal on Matrix Analysis and Applications 19 (1998).
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxprox._src.linalg.conjugate_gradients import Operator
from jaxprox._src.losses.whole_loss import Curvature
from jaxprox._src.problem.linear_objective import LinearObjective
from jaxprox._src.support.branching import in_rounds, map_few
from jaxprox._src.support.numerics import divide, dot, epsilon, pseudo_random
from jaxprox._src.support.reductions import reduce_together, sums

_FLAT_ULPS = 4
_DAMPING_ULPS = 16


class NewtonMove(NamedTuple):
    """How far conjugate gradients came.

    Attributes:
        move: The change of `x`.
        prediction: The change of `A x`.
        gain: The fall of the quadratic model.
        is_solved: Whether every entry of the residual reached its floor.
        is_flat: Whether they ended at a direction in which the columns cancel to rounding.
    """

    move: Array
    prediction: Array
    gain: Array
    is_solved: Array
    is_flat: Array


class _Iterate(NamedTuple):
    """As one vector, the steps left and the scalars of the result are updated by one kernel."""

    scalars: Array
    residual: Array
    direction: Array
    move: Array
    prediction: Array


class NormalEquations(NamedTuple):
    """`(A' curvature A + penalty_hessian) move = descent`, on a subspace.

    Attributes:
        objective: Gives `A`.
        curvature: That of `phi`.
        scaling: About one over the root of the diagonal, and zero where `x` is held.
        uses_columns: False if only the intercept moves, so that `A` need not be read.
        penalty_hessian: The product with it.
        project: A projection that narrows the subspace, if `scaling` is equal where it couples.
    """

    objective: LinearObjective
    curvature: Curvature
    scaling: Array
    uses_columns: Array
    penalty_hessian: Operator = jnp.zeros_like
    project: Operator = jnp.asarray

    def solve(
        self,
        descent: Array,
        floor: Array,
        most_gain: float | Array = jnp.inf,
        most_steps: int = 20_000,
    ) -> NewtonMove:
        """Iterates until each entry of the residual is below `floor`, or a limit is reached."""
        objective, curvature, scaling, uses_columns, penalty_hessian, project = self
        rhs, floor = scaling * descent, scaling * floor
        # Squares of these would leave float32's range.
        size, is_open = reduce_together((), [jnp.abs(rhs), ~(jnp.abs(rhs) <= floor)])
        rhs, floor, is_open = divide(rhs, size), divide(floor, size), is_open & (size != 0)

        def iterate(loop: _Iterate) -> _Iterate:
            (steps_left, gain, _, _), r, p, move, prediction = loop
            d = scaling * p
            change = objective.predict_if(uses_columns, d)
            dual_change, of_penalty = curvature.apply(change), penalty_hessian(d)
            by_rows, by_penalty, p_square, square = sums(
                change * dual_change, d * of_penalty, p * p, r * r
            )
            p_curvature = by_rows + by_penalty
            is_flat = ~(p_curvature > (_FLAT_ULPS * epsilon(p)) ** 2 * p_square)
            length = jnp.where(is_flat, 0, square / p_curvature)
            image = objective.pull_back_if(uses_columns, dual_change) + of_penalty
            r -= length * project(scaling * image)
            gain += length * square * size / 2 * size
            new_square, is_open = reduce_together([r * r], [~(jnp.abs(r) <= floor)])
            steps_left = jnp.where(is_open & ~is_flat & (gain <= most_gain), steps_left - 1, 0)
            scalars = jnp.array([steps_left, gain, is_open, is_flat], p.dtype)
            direction = r + new_square / square * p
            return _Iterate(scalars, r, direction, move + length * d, prediction + length * change)

        is_due = is_open & objective.lockstep.is_active
        limit = jnp.where(is_due, min(100 + 20 * rhs.size, most_steps), jnp.zeros_like(size))
        zeros = jnp.zeros_like(rhs), jnp.zeros_like(curvature.diagonal)
        start = _Iterate(jnp.array([limit, 0, is_open, 0], rhs.dtype), rhs, rhs, *zeros)
        last = in_rounds(lambda loop: loop.scalars[0] > 0, iterate, start)
        _, gain, is_open, is_flat = last.scalars
        return NewtonMove(size * last.move, size * last.prediction, gain, is_open == 0, is_flat > 0)


def on_support(
    objective: LinearObjective,
    curvature: Curvature,
    diagonal: Array,
    x: Array,
    is_moving: Array,
    uses_columns: Array,
) -> tuple[NormalEquations, Array]:
    """The equations where a `Sparsifying` penalty is smooth, and its gradient at `x`.

    `diagonal` is that of `A' curvature A`, and `is_moving` must leave out the kinks at `x`.
    """
    h = objective.penalty
    penalty_gradient, times_hessian = jax.linearize(jax.grad(h), x)
    signs = jnp.copysign(1, pseudo_random(x, jnp.int32(0)))
    diagonal += h.max_over_blocks(jnp.abs(times_hessian(jnp.where(is_moving, signs, 0))))
    # A softmax is blind to what its inputs share, where rounding leaves curvature of either sign.
    damping = _DAMPING_ULPS * epsilon(x) * diagonal * int(curvature.off_diagonal is not None)
    scaling = jnp.where(is_moving, lax.rsqrt(or_least(diagonal)), 0)
    equations = NormalEquations(
        objective, curvature, scaling, uses_columns, lambda d: times_hessian(d) + damping * d
    )
    return equations, penalty_gradient


def or_least(diagonal: Array) -> Array:
    """Fills the zeros of a Hessian's diagonal. The loss ignores those, so any long step will do."""
    return jnp.where(diagonal > 0, diagonal, jnp.min(jnp.where(diagonal > 0, diagonal, 1)))


def gradient_rounding(
    objective: LinearObjective, dual: Array, curvature: Array
) -> tuple[Array, Array]:
    """The size of the rounding error in `A' dual`, and the diagonal of `A' curvature A`."""
    largest = jnp.max(jnp.abs(dual))
    weights = jnp.stack([divide(dual, largest) ** 2, curvature])
    terms, diagonal = map_few(objective.weighted_squares, weights)
    return epsilon(dual) * largest * jnp.sqrt(len(dual) * terms), diagonal


def rough_rounding(
    objective: LinearObjective, dual: Array, curvature: Array
) -> tuple[Array, Array]:
    """`gradient_rounding` from the lengths of the columns, without reading the data."""
    largest = jnp.max(jnp.abs(dual))
    unit, squares = divide(dual, largest), objective.mean_squares()
    terms = squares * dot(unit, objective.whole_loss.slopes(unit))
    return epsilon(dual) * largest * jnp.sqrt(terms), squares * jnp.sum(curvature)
