"""Newton steps on the support, for subproblems that SR1 steps alone would creep through.

They minimise the model with every sign held, and stop coefficients at zero or at a bound. The
penalty must be separable, and quadratic on each of its pieces.
"""

import functools
from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxprox._src.linalg.cholesky import cholesky_solve
from jaxprox._src.penalties.sparsifying import Piece
from jaxprox._src.steps.subproblem import QuadraticModel, Shortcut, Trial
from jaxprox._src.support import tuning
from jaxprox._src.support.numerics import divide
from jaxprox._src.support.reductions import sums

_DAMPING = 1e-6  # The support can hold more columns than the Hessian has rank.
_SHORTENING = 0.25
_CONJUGATE_STEPS, _CONJUGATE_PERIOD = 10, 4

_Pieces = Callable[[Array], Piece]
_Solver = Callable[[Array, Array, Array], Array]
"""Solves `(scales * B * scales + diag(shifts)) u = rhs`, given `scales`, `shifts` and `rhs`."""


def by_cholesky(model: QuadraticModel, piece_at: _Pieces, hessian: Array) -> Shortcut:
    """`hessian` is the model's metric as a matrix."""

    def solve(scales: Array, shifts: Array, rhs: Array) -> Array:
        return cholesky_solve(scales[:, None] * hessian * scales[None, :] + jnp.diag(shifts), rhs)

    period = 3 + len(hessian) // 10  # A factorisation costs about as much as this many steps.
    return Shortcut(functools.partial(_polish, model, piece_at, solve, 11), period)


def by_conjugate_gradients(model: QuadraticModel, piece_at: _Pieces) -> Shortcut:
    """For where a factor for each lane would take too much memory."""

    def solve(scales: Array, shifts: Array, rhs: Array) -> Array:
        def iterate(loop: tuple[Array, ...], _: None) -> tuple[tuple[Array, ...], None]:
            u, r, p = loop
            image = scales * model.metric.apply(scales * p) + shifts * p
            square, curvature = sums(r * r, p * image)
            length = jnp.where(curvature > 0, square / curvature, 0)
            r -= length * image
            return (u + length * p, r, r + divide(sums(r * r)[0], square) * p), None

        start: tuple[Array, ...] = jnp.zeros_like(rhs), rhs, rhs
        unroll = 1 + tuning.current().unrolls  # Two steps are enough kernels for one launch.
        return lax.scan(iterate, start, length=_CONJUGATE_STEPS, unroll=unroll)[0][0]

    return Shortcut(functools.partial(_polish, model, piece_at, solve, 2), _CONJUGATE_PERIOD)


def _polish(
    model: QuadraticModel, piece_at: _Pieces, solve: _Solver, num_lengths: int, trial: Trial
) -> Trial:
    x, piece = trial.x, piece_at(trial.x)
    penalty_gradient, ridges = jax.jvp(jax.grad(model.penalty), (x,), (jnp.ones_like(x),))
    scales = jnp.where(piece.is_open, jnp.sqrt(model.units), 0)
    shifts = jnp.where(piece.is_open, ridges * model.units + _DAMPING, 1)
    slopes = model.gradient + trial.image + penalty_gradient
    d = -scales * solve(scales, shifts, scales * slopes)

    def attempt(t: Array) -> tuple[Array, Trial]:
        new = jnp.clip(x + t * d, *piece)
        move = new - x
        image = model.metric.apply(move)
        (change,) = sums(move * (slopes + (image + ridges * move) / 2))
        return jnp.where(change < 0, change, 0), Trial(new, trial.image + image)

    # Side by side, the attempts are one matrix product and need no loop.
    changes, trials = jax.vmap(attempt)(jnp.asarray(_SHORTENING ** np.arange(num_lengths), x.dtype))
    best = jnp.argmin(changes)
    return jax.tree.map(
        lambda new, old: jnp.where(changes[best] < 0, new[best], old), trials, trial
    )
