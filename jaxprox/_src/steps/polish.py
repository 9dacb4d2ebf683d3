"""Newton steps on the support, for subproblems whose lanes cannot each have a factor.

They minimise the model with every sign held, and stop coefficients at zero or at a bound. The
penalty must be separable, and quadratic on each of its pieces.
"""

import operator
from collections.abc import Callable

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxprox._src.penalties.sparsifying import Piece
from jaxprox._src.steps.subproblem import QuadraticModel, Trial
from jaxprox._src.support import tuning
from jaxprox._src.support.numerics import divide
from jaxprox._src.support.reductions import sums
from jaxprox._src.support.trees import select

_DAMPING = 1e-6  # The support can hold more columns than the Hessian has rank.
_CONJUGATE_STEPS = 10
_LENGTHS = (1.0, 0.25)


def polish(model: QuadraticModel, piece_at: Callable[[Array], Piece], trial: Trial) -> Trial:
    """Takes the better of two lengths of one Newton step, if either lowers the model."""
    x, piece = trial.x, piece_at(trial.x)
    penalty_gradient, ridges = jax.jvp(jax.grad(model.penalty), (x,), (jnp.ones_like(x),))
    scales = jnp.where(piece.is_open, jnp.sqrt(model.units), 0)
    shifts = jnp.where(piece.is_open, ridges * model.units + _DAMPING, 1)
    slopes = model.gradient + trial.image + penalty_gradient
    d = -scales * _conjugate_gradients(
        lambda p: scales * model.metric.apply(scales * p) + shifts * p, scales * slopes
    )

    def attempt(t: Array) -> tuple[Array, Trial]:
        new = jnp.clip(x + t * d, *piece)
        move = new - x
        image = model.metric.apply(move)
        (change,) = sums(move * (slopes + (image + ridges * move) / 2))
        return jnp.where(change < 0, change, 0), Trial(new, trial.image + image)

    # Side by side, the attempts are one matrix product and need no loop.
    changes, trials = jax.vmap(attempt)(jnp.array(_LENGTHS, x.dtype))
    longer, shorter = (jax.tree.map(operator.itemgetter(i), trials) for i in range(2))
    return select(changes[1] < changes[0], shorter, select(changes[0] < 0, longer, trial))


def _conjugate_gradients(apply: Callable[[Array], Array], rhs: Array) -> Array:
    """A fixed number of steps, which ask the host nothing."""

    def iterate(loop: tuple[Array, ...], _: None) -> tuple[tuple[Array, ...], None]:
        u, r, p = loop
        image = apply(p)
        square, curvature = sums(r * r, p * image)
        length = jnp.where(curvature > 0, square / curvature, 0)
        r -= length * image
        return (u + length * p, r, r + divide(sums(r * r)[0], square) * p), None

    start: tuple[Array, ...] = jnp.zeros_like(rhs), rhs, rhs
    unroll = 1 + tuning.current().unrolls  # Two steps have enough kernels to be launched as one.
    return lax.scan(iterate, start, length=_CONJUGATE_STEPS, unroll=unroll)[0][0]
