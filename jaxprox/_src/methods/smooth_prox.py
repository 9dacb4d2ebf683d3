"""The prox of the smooth part, which ADMM needs: exact for least squares, else inexact."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxprox._src.losses.least_squares import LeastSquares
from jaxprox._src.matrices.dense import Dense
from jaxprox._src.methods.base import State
from jaxprox._src.methods.subproblem import improve
from jaxprox._src.node import Node
from jaxprox._src.numerics import dot, matmul
from jaxprox._src.objective import Objective

_LARGEST_GRAM = 2048
_FORCING = 0.01
_MOST_INNER_STEPS = 100


class Spectrum(NamedTuple):
    """The eigendecomposition of the smaller Gram matrix. Unlike a Cholesky factor, it serves
    for every `rho`."""

    values: Array
    vectors: Array

    def solve(self, rho: Array, rhs: Array) -> Array:
        return matmul(self.vectors, matmul(rhs, self.vectors) / (self.values + rho))


class _Tether(Node):
    """The penalty `rho / 2 * |x - anchor|^2`."""

    def __init__(self, anchor: Array, rho: Array) -> None:
        self.anchor = anchor
        self.rho = rho

    def __call__(self, x: Array) -> Array:
        return self.rho / 2 * dot(x - self.anchor, x - self.anchor)

    def prox(self, v: Array, step: Any) -> Array:
        return (v + step * self.rho * self.anchor) / (1 + step * self.rho)


def _weighted_products(objective: Objective) -> tuple[Any, Any]:
    """Products with `W^(1/2) A` and with its transpose."""
    roots = jnp.sqrt(objective.loss._weights)
    return (lambda x: roots * objective.predict(x)), (lambda r: objective.pull_back(roots * r))


def factorise(objective: Objective, size: int) -> Spectrum | None:
    """What `smooth_prox` can reuse at every step, for a variable of `size` entries."""
    loss = objective.loss
    if not (isinstance(loss, LeastSquares) and isinstance(loss._matrix, Dense)):
        return None
    order = min(size, loss._matrix.shape[0])
    if order > _LARGEST_GRAM:
        return None
    first, second = _weighted_products(objective)[:: 1 if order == size else -1]
    gram = jax.vmap(lambda e: second(first(e)))(jnp.eye(order, dtype=loss._matrix.dtype))
    values, vectors = jnp.linalg.eigh(gram)
    return Spectrum(jnp.maximum(values, 0), vectors)


def smooth_prox(
    objective: Objective, spectrum: Spectrum | None, start: State, anchor: Array, rho: Array
) -> Array:
    """Minimises `g(x) + rho / 2 * |x - anchor|^2`, as a correction to `start`.

    Errors are relative to the correction, so they vanish as ADMM converges.
    """
    x = start.point.x
    if not isinstance(objective.loss, LeastSquares):
        tether = _Tether(anchor, rho)
        start = start._replace(point=start.point._replace(penalty=tether(x)))
        tethered = objective._replace(penalty=tether)
        return improve(tethered, start, 1 / rho, _FORCING, _MOST_INNER_STEPS).point.x
    forward, backward = _weighted_products(objective)
    rhs = rho * (anchor - x) - start.gradient
    if spectrum is None:
        options: dict[str, Any] = {"tol": _FORCING**2, "maxiter": _MOST_INNER_STEPS}
        return (
            x
            + jax.scipy.sparse.linalg.cg(lambda d: backward(forward(d)) + rho * d, rhs, **options)[
                0
            ]
        )
    if spectrum.values.size == x.size:
        return x + spectrum.solve(rho, rhs)
    return x + (rhs - backward(spectrum.solve(rho, forward(rhs)))) / rho
