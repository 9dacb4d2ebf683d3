"""Newton's equations for a `Loss` on a subspace, solved down to the rounding of the gradient.

Curvature is summed over rows, as in CGLS. That resolves columns which agree to nearly all their
digits, where a product with the Hessian would lose them at half.

Reference:
    Bjorck, Elfving and Strakos, "Stability of conjugate gradient and Lanczos methods for linear
    least squares problems", SIAM Journal on Matrix Analysis and Applications 19 (1998).
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jaxprox._src.losses.row_mean import Curvature
from jaxprox._src.problem.linear_objective import LinearObjective
from jaxprox._src.support.conjugate_gradients import Operator
from jaxprox._src.support.numerics import divide, dot, epsilon, run_if

_FLAT_ULPS = 4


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
    steps_left: Array
    residual: Array
    direction: Array
    result: NewtonMove


def solve_normal_equations(
    objective: LinearObjective,
    curvature: Curvature,
    scaling: Array,
    jacobian: Operator,
    uses_columns: Array,
    descent: Array,
    floor: Array,
    most_gain: float | Array = jnp.inf,
    penalty_hessian: Operator = jnp.zeros_like,
) -> NewtonMove:
    """Solves `(J H J + J - J J) u = descent` for the move `J u`.

    Args:
        objective: Gives `A`, with `H = A' curvature A`.
        curvature: That of `phi`.
        scaling: About one over the root of the diagonal of `H`, and equal wherever `J` couples.
        jacobian: `J`: a projection on a subspace, or the Jacobian of a prox with the steps
            `scaling ** 2`, which also brings in the curvature of the penalty.
        uses_columns: False if `J` keeps only the intercept, so that `A` need not be read.
        descent: Minus the gradient, in the range of `J`.
        floor: For each entry, a residual that is small enough.
        most_gain: The iteration gives up once the model has fallen by more.
        penalty_hessian: Is added to `H`.
    """
    size = jnp.max(jnp.abs(scaling * descent))  # Squares of these would leave float32's range.
    rhs, floor = divide(scaling * descent, size), divide(scaling * floor, size, jnp.inf)

    def iterate(loop: _Iterate) -> _Iterate:
        steps_left, r, p, (move, prediction, gain, _, _) = loop
        w = jacobian(p)
        change = objective.predict_if(uses_columns, scaling * w)
        dual_change = curvature.apply(change)
        of_penalty = scaling * penalty_hessian(scaling * w)
        p_curvature = dot(change, dual_change) + dot(w, p - w + of_penalty)
        is_flat = ~(p_curvature > (_FLAT_ULPS * epsilon(p)) ** 2 * dot(w, w))
        square = dot(r, r)
        length = jnp.where(is_flat, 0, square / p_curvature)
        image = scaling * objective.pull_back_if(uses_columns, dual_change) + of_penalty
        r -= length * (w + jacobian(image - w))
        gain += length * square * size / 2 * size
        is_solved = jnp.all(jnp.abs(r) <= floor)
        move, prediction = move + length * w, prediction + length * change
        steps_left = jnp.where(is_solved | is_flat | ~(gain <= most_gain), 0, steps_left - 1)
        result = NewtonMove(move, prediction, gain, is_solved, is_flat)
        return _Iterate(steps_left, r, r + dot(r, r) / square * p, result)

    is_solved = jnp.all(jnp.abs(rhs) <= floor)
    zeros = jnp.zeros_like(rhs), jnp.zeros_like(curvature.diagonal), jnp.zeros_like(size)
    limit = jnp.where(is_solved, jnp.int32(0), 100 + 20 * min(rhs.size, 1000))
    start = _Iterate(limit, rhs, rhs, NewtonMove(*zeros, is_solved, jnp.array(False)))
    last = lax.while_loop(lambda loop: loop.steps_left > 0, iterate, start).result
    return last._replace(move=size * scaling * last.move, prediction=size * last.prediction)


def gradient_rounding(
    objective: LinearObjective, dual: Array, curvature: Array, reads_data: Array
) -> tuple[Array, Array]:
    """The size of the rounding error in `A' dual`, and the diagonal of `A' curvature A`.

    They come from the lengths of the columns or, if it `reads_data`, row by row.
    """
    largest = jnp.max(jnp.abs(dual))
    unit, squares = divide(dual, largest), objective.mean_squares()
    rough = squares * dot(unit, objective.row_mean.slopes(unit)), squares * jnp.sum(curvature)

    def by_rows(_: tuple[Array, Array]) -> tuple[Array, Array]:
        terms, diagonal = lax.map(objective.weighted_squares, jnp.stack([unit**2, curvature]))
        return len(dual) * terms, diagonal

    terms, diagonal = run_if(reads_data, by_rows, rough)
    return epsilon(dual) * largest * jnp.sqrt(terms), diagonal


def jacobi_scaling(objective: LinearObjective, diagonal: Array) -> Array:
    """One over the root of a Hessian's diagonal. Where that is zero, any long step will do."""
    least = jnp.min(jnp.where(diagonal > 0, diagonal, 1))
    diagonal = objective.penalty.max_over_blocks(diagonal)
    return lax.rsqrt(jnp.where(diagonal > 0, diagonal, least))
