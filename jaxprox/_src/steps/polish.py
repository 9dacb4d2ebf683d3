"""A direct solve on the support, for subproblems that SR1 steps alone would creep through."""

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxprox._src.steps.subproblem import QuadraticModel, Trial
from jaxprox._src.support.cholesky import cholesky_solve
from jaxprox._src.support.numerics import matmul
from jaxprox._src.support.reductions import sums

_DAMPING = 1e-6  # The support can hold more columns than the Hessian has rank.
_LENGTHS = np.append(0, 0.25 ** np.arange(11))


def polish(model: QuadraticModel, hessian: Array, trial: Trial) -> Trial:
    """Minimises the model with every sign held, and stops coefficients at zero.

    `hessian` is the model's metric as a matrix. The penalty must be separable, and quadratic on
    each orthant.
    """
    x = trial.x
    penalty_gradient, ridges = jax.jvp(jax.grad(model.penalty), (x,), (jnp.ones_like(x),))
    scales = jnp.where(x != 0, jnp.sqrt(model.units), 0)
    matrix = scales[:, None] * hessian * scales[None, :]
    matrix += jnp.diag(jnp.where(x != 0, ridges * model.units + _DAMPING, 1))
    slopes = model.gradient + trial.image + penalty_gradient
    d = -scales * cholesky_solve(matrix, scales * slopes)
    d = jnp.where(jnp.isfinite(d), d, 0)

    def attempt(t: Array) -> tuple[Array, Trial]:
        new = jnp.where((x + t * d) * penalty_gradient < 0, 0, x + t * d)
        move = new - x
        image = matmul(move, hessian)
        (change,) = sums(move * (slopes + (image + ridges * move) / 2))
        return change, Trial(new, trial.image + image)

    # Side by side, the attempts are one matrix product and need no loop.
    changes, trials = jax.vmap(attempt)(_LENGTHS.astype(x.dtype))
    best = jnp.argmin(jnp.where(changes <= 0, changes, jnp.inf))
    return Trial(trials.x[best], trials.image[best])
