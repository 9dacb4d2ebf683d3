"""The prox of the smooth part, which ADMM needs: exact for least squares, else inexact."""

from typing import NamedTuple

import chex
import jax
import jax.numpy as jnp
from jax import Array
from jax.scipy.sparse.linalg import cg

from jaxprox._src.linalg.conjugate_gradients import Operator
from jaxprox._src.problem.composite import Composite, Point
from jaxprox._src.problem.objective import LeastSquaresForm, Objective
from jaxprox._src.steps.secant import Secant
from jaxprox._src.steps.sr1_step import FIRST_RHO, SR1Memory, sr1_step
from jaxprox._src.steps.state import State
from jaxprox._src.support.branching import repeat
from jaxprox._src.support.naming import storable
from jaxprox._src.support.node import Node
from jaxprox._src.support.numerics import dot, epsilon, matmul

_LARGEST_GRAM = 2048
_FORCING = 0.01
_MOST_INNER_STEPS = 100


@storable
class Spectrum(NamedTuple):
    """The eigendecomposition of the smaller Gram matrix. Unlike a Cholesky factor, it serves
    for every `rho`."""

    values: Array
    vectors: Array

    def solve(self, rho: Array, rhs: Array) -> Array:
        return matmul(self.vectors, matmul(rhs, self.vectors) / (self.values + rho))


class _ProximalTerm(Node):
    """`rho / 2 * |x - anchor|^2`."""

    def __init__(self, anchor: Array, rho: Array) -> None:
        self.anchor = anchor
        self.rho = rho

    def __call__(self, x: Array) -> Array:
        return self.rho / 2 * dot(x - self.anchor, x - self.anchor)

    def prox(self, v: Array, step: chex.Numeric) -> Array:
        return (v + step * self.rho * self.anchor) / (1 + step * self.rho)


class _ProxProblem(Composite):
    """`g` plus the proximal term, in place of the penalty."""

    def __init__(self, objective: Objective, term: _ProximalTerm) -> None:
        self._objective = objective
        self._term = term

    @property
    def penalty(self) -> _ProximalTerm:
        return self._term

    def predict(self, x: Array) -> Array:
        return self._objective.predict(x)

    def evaluate(self, x: Array, prediction: Array | None = None) -> Point:
        return self._objective.evaluate(x, prediction)._replace(penalty=self._term(x))

    def gradient_at(self, point: Point) -> Array:
        return self._objective.gradient_at(point)


def _by_sr1_steps(problem: _ProxProblem, start: State[object], step_size: Array) -> Array:
    """Takes steps until the prox-gradient move has shrunk by the factor `_FORCING`."""

    def squared_move(state: State[object]) -> Array:
        x = state.point.x
        move = problem.penalty.prox(x - step_size * state.gradient, step_size) - x
        return dot(move, move)

    def advance(old: State[SR1Memory]) -> tuple[State[SR1Memory], Array]:
        new = sr1_step(problem, old)
        return new, (squared_move(new) > goal) & (new.step_size > 0)

    x = start.point.x
    goal = jnp.maximum(_FORCING**2 * squared_move(start), epsilon(x) ** 2 * dot(x, x))
    start = start._replace(point=start.point._replace(penalty=problem.penalty(x)))
    memory = SR1Memory(Secant.first(start, step_size), jnp.asarray(FIRST_RHO, x.dtype))
    return repeat(advance, start.with_memory(memory), _MOST_INNER_STEPS).point.x


def _weighted_products(objective: Objective, form: LeastSquaresForm) -> tuple[Operator, Operator]:
    """Products with `W^(1/2) A` and with its transpose."""
    roots = jnp.sqrt(form.weights)
    return (lambda x: roots * objective.predict(x)), (lambda r: objective.pull_back(roots * r))


def factorise(objective: Objective) -> Spectrum | None:
    """What `smooth_prox` can reuse at every step."""
    form, size = objective.least_squares_form(), objective.layout.size
    if form is None or not form.is_dense:
        return None
    order = min(size, len(form.weights))
    if order > _LARGEST_GRAM:
        return None
    first, second = _weighted_products(objective, form)[:: 1 if order == size else -1]
    gram = jax.vmap(lambda e: second(first(e)))(jnp.eye(order, dtype=objective.layout.dtype))
    values, vectors = jnp.linalg.eigh(gram)
    return Spectrum(jnp.maximum(values, 0), vectors)


def smooth_prox(
    objective: Objective, spectrum: Spectrum | None, start: State[object], anchor: Array, rho: Array
) -> Array:
    """Minimises `g(x) + rho / 2 * |x - anchor|^2`, as a correction to `start`.

    Errors are relative to the correction, so they vanish as ADMM converges.
    """
    x, form = start.point.x, objective.least_squares_form()
    if form is None:
        return _by_sr1_steps(_ProxProblem(objective, _ProximalTerm(anchor, rho)), start, 1 / rho)
    forward, backward = _weighted_products(objective, form)
    rhs = rho * (anchor - x) - start.gradient
    if spectrum is None:

        def normal_matrix(d: Array) -> Array:
            return backward(forward(d)) + rho * d

        return x + cg(normal_matrix, rhs, tol=_FORCING**2, maxiter=_MOST_INNER_STEPS)[0]
    if spectrum.values.size == x.size:
        return x + spectrum.solve(rho, rhs)
    return x + (rhs - backward(spectrum.solve(rho, forward(rhs)))) / rho
