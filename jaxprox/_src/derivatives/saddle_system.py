"""Newton's equations for a minimiser together with the multipliers of its terms.

The pair `w = (x, y)` is a fixed point of a step down in `x` and up in `y`:

    x = prox(x - steps * (gradient(x) + K'y)),    y = prox_of_conjugate(y + steps * (K x - shift)).

In units that make the steps 1, let `J` be the Jacobian of the proxes, `S = diag(I, -I)`, and
`B = S - [[H, K'], [K, 0]]`. A change `r` of the right side moves `w` by `inv(M) r`, where
`M = I - J S B`. With the symmetric `R = J pinv(S J - J B J) J`,

    inv(M) = I + R B,    inv(M') = I + B R.

The system is indefinite, and singular wherever the multipliers are not unique, as on the flat parts
of an image. `x` still has a derivative there, and MINRES finds it.
"""

import itertools

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxprox._src.derivatives.refinement import ACCURACY, nan_unless, negligible, refine, shaken
from jaxprox._src.linalg.conjugate_gradients import Operator, rescaled
from jaxprox._src.linalg.minres import LeastResidual, minres
from jaxprox._src.problem.flat_term import Duals, pull_back
from jaxprox._src.problem.objective import Objective
from jaxprox._src.steps.curvature_bound import CurvatureBound
from jaxprox._src.steps.term_scales import coupling, find_scales
from jaxprox._src.support.numerics import divide, epsilon, norm, relative, typical_size

_MOST_ROUNDS = 8
_LEAST_STEPS, _LEAST_WORK = 256, 2**21  # Of the first round, in steps and in entries of products.


class SaddleSystem:
    """The equations at a point, for changes in units of `sqrt(steps)`."""

    def __init__(self, objective: Objective, w: Array, steps: Array) -> None:
        self._is_primal = jnp.arange(w.size, dtype=jnp.int32) < objective.layout.size
        self._signs = jnp.where(self._is_primal, jnp.ones_like(w), -1)
        move = steps * drift(objective, w, objective.gradient(cut(objective, w)[0]))
        v, scaling = lax.optimization_barrier(w + move), jnp.sqrt(steps)
        nearest, self._jacobian = jax.linearize(lambda v: proxes(objective, v, steps), v)
        # The second term is what rounding took from a small move.
        self.residual = (nearest - w + self._jacobian(move - (v - w))) / scaling
        self._hessian = rescaled(_hessian(objective, w), scaling)

    def times(self, change: Array) -> Array:
        """`M change`, in an order that keeps a small curvature from cancelling."""
        return self._held(change) + self._jacobian(self._signs * self._hessian(change))

    def solve_roughly(self, rhs: Array, number: Array) -> LeastResidual:
        found = self._r(self._b(rhs), number)
        return found._replace(u=rhs + found.u)

    def solve(self, rhs: Array, is_transposed: bool = False) -> Array:
        """The solution or, unless it is accurate, NaN."""
        size, eps = norm(rhs), epsilon(rhs)

        def correct(old: Array, number: Array) -> tuple[Array, Array]:
            old = shaken(old, number)
            if is_transposed:
                residual = rhs - self._held(old) - self._hessian(self._signs * self._jacobian(old))
                found = self._r(residual, number)
                change = residual + self._b(found.u)
            else:
                found = self.solve_roughly(rhs - self.times(old), number)
                change = found.u
            sizes = self._sizes(old + change) + negligible(rhs)
            left = jnp.maximum(found.unfinished, found.unresolved * ACCURACY / (100 * eps))
            errors = jnp.append(relative(self._sizes(change), sizes), relative(left, size))
            return old + change, jnp.max(errors)

        last, is_settled = refine(correct, jnp.zeros_like(rhs), _MOST_ROUNDS)
        return nan_unless(is_settled, last)

    def _held(self, change: Array) -> Array:
        return change - self._jacobian(change)

    def _b(self, change: Array) -> Array:
        return self._signs * change - self._hessian(change)

    def _r(self, rhs: Array, number: Array) -> LeastResidual:
        """Where the spectrum crowds towards zero, no number of steps is enough for all of it.

        So each round has twice as many as the last, and shows what more of them change.
        """

        def symmetric(u: Array) -> Array:
            kept = self._jacobian(u)
            return self._signs * self._held(kept) + self._jacobian(self._hessian(kept))

        steps = max(_LEAST_STEPS, min(_LEAST_WORK // rhs.size, 10 * rhs.size)) << number
        found = minres(symmetric, self._jacobian(rhs), steps)
        return found._replace(u=self._jacobian(found.u))

    def _sizes(self, change: Array) -> Array:
        """Of the part in `x`, and of that in the multipliers which are unique."""
        parts = (
            jnp.where(self._is_primal, change, 0),
            jnp.where(self._is_primal, 0, self._held(change)),
        )
        return jnp.stack([norm(part) for part in parts])


def join(x: Array, duals: Duals) -> Array:
    return jnp.concatenate([x, *duals])


def cut(objective: Objective, w: Array) -> tuple[Array, Duals]:
    sizes = [objective.layout.size, *(term.layout.size for term in objective.terms)]
    x, *duals = jnp.split(w, list(itertools.accumulate(sizes))[:-1])
    return x, tuple(duals)


def drift(objective: Objective, w: Array, gradient: Array) -> Array:
    """Down the Lagrangian's smooth part in `x`, and up it in the multipliers."""
    x, duals = cut(objective, w)
    images = tuple(term.image(x) for term in objective.terms)
    return join(-pull_back(objective.terms, duals, gradient), images)


def _hessian(objective: Objective, w: Array) -> Operator:
    """The product with the Hessian of that smooth part."""
    smooth = objective.hessian(objective.predict(cut(objective, w)[0]))

    def product(change: Array) -> Array:
        d, duals = cut(objective, change)
        images = tuple(term.times(d) for term in objective.terms)
        return join(pull_back(objective.terms, duals, smooth(d)), images)

    return product


def proxes(objective: Objective, v: Array, steps: Array) -> Array:
    (x, duals), (steps, dual_steps) = cut(objective, v), cut(objective, steps)
    parts = zip(objective.terms, duals, dual_steps, strict=True)
    ascended = tuple(term.penalty.prox_of_conjugate(y, step) for term, y, step in parts)
    return join(objective.penalty.prox(x, steps), ascended)


def choose_steps(objective: Objective, w: Array) -> Array:
    """Steps that make each block of the Hessian about 1."""
    x, duals = cut(objective, w)
    curvature = CurvatureBound.of(objective.hessian(objective.predict(x)), x)
    scales = tuple(find_scales(term, x) for term in objective.terms)
    weights, dual_steps = [], []
    for term, scale, y in zip(objective.terms, scales, duals, strict=True):
        matched = typical_size(divide(curvature.diagonal, scale.columns))
        ratio = divide(scale.dual_norm(y), scale.primal_norm(x))
        weight = jnp.where(matched > 0, matched, jnp.where(ratio > 0, ratio, 1))
        if (concavity := term.penalty.concavity_bound()) is not None:
            weight = jnp.maximum(weight, 2 * concavity / jnp.min(scale.rows))
        weights.append(weight)
        dual_steps.append(jnp.broadcast_to(weight * scale.rows, y.shape))
    metric = curvature.diagonal + coupling(scales, jnp.array(weights), x)
    if (concavity := objective.penalty.concavity_bound()) is not None:
        metric = jnp.maximum(metric, 2 * concavity)  # At longer steps, the prox would jump.
    metric = objective.penalty.max_over_blocks(jnp.where(metric > 0, metric, jnp.max(metric)))
    return join(divide(1.0, metric, otherwise=1.0), tuple(dual_steps))
