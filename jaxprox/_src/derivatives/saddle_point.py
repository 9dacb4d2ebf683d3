"""Implicit differentiation of a minimiser together with the multipliers of its terms.

The pair `w = (x, y)` is a fixed point of a step down in `x` and up in `y`:

    x = prox(x - steps * (gradient(x) + K'y)),    y = prox_of_conjugate(y + steps * (K x - shift)).

In units that make the steps 1, let `J` be the Jacobian of the proxes, `S = diag(I, -I)`, and
`B = S - [[H, K'], [K, 0]]`. A change `r` of the right side moves `w` by `inv(M) r`, where
`M = I - J S B`. As in `implicit.py`, with the symmetric `R = J pinv(S J - J B J) J`,

    inv(M) = I + R B,    inv(M') = I + B R.

The system is indefinite, and singular wherever the multipliers are not unique, as on the flat parts
of an image. `x` still has a derivative there, and MINRES finds it.
"""

import functools
import itertools

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxprox._src.derivatives.tangents import partial_tangent
from jaxprox._src.problem.flat_penalty import FlatPenalty
from jaxprox._src.problem.flat_term import Duals, pull_back
from jaxprox._src.problem.objective import Objective
from jaxprox._src.steps.curvature_bound import CurvatureBound
from jaxprox._src.steps.term_scales import coupling, find_scales
from jaxprox._src.support import varying
from jaxprox._src.support.conjugate_gradients import Operator, rescaled
from jaxprox._src.support.minres import minres
from jaxprox._src.support.numerics import divide, dot, typical_size
from jaxprox._src.support.precision import in_working_precision
from jaxprox._src.support.sealed import sealed

_Operands = tuple[Objective, Array]


def differentiable(
    objective: Objective, x: Array, duals: Duals, value: Array
) -> tuple[Array, Duals, Array]:
    """Returns a saddle point and its value, with their derivatives."""
    objective = objective.for_derivatives(x)
    w = sealed(_saddle_point)(objective, lax.stop_gradient(_join(x, duals)))
    value = sealed(_minimum)(objective, w, lax.stop_gradient(value))
    return *_cut(objective, w), value


def _join(x: Array, duals: Duals) -> Array:
    return jnp.concatenate([x, *duals])


def _cut(objective: Objective, w: Array) -> tuple[Array, Duals]:
    sizes = [objective.layout.size, *(term.layout.size for term in objective.terms)]
    x, *duals = jnp.split(w, list(itertools.accumulate(sizes))[:-1])
    return x, tuple(duals)


@jax.custom_jvp
def _saddle_point(objective: Objective, w: Array) -> Array:
    return w


@jax.custom_jvp
def _minimum(objective: Objective, w: Array, value: Array) -> Array:
    return value


@functools.partial(_minimum.defjvp, symbolic_zeros=True)
@in_working_precision
def _minimum_tangent(
    primals: tuple[Objective, Array, Array], tangents: tuple[Objective, Array, Array]
) -> tuple[Array, Array]:
    """The Lagrangian is stationary in `w`, so its first derivative needs no linear solve."""
    objective, w, _ = primals
    x, duals = _cut(objective, w)
    steps, dual_steps = _cut(objective, _steps(*lax.stop_gradient((objective, w))))
    subgradient = -pull_back(objective.terms, duals, objective.gradient(x))

    def envelope(h: FlatPenalty, image: Array, y: Array, steps: Array) -> Array:
        """The value of `h`, in a form that also follows the bounds of a constraint."""
        z = h.prox(image + steps * y, steps)
        return h(z) + dot(y, image - z)

    def lagrangian(objective: Objective) -> Array:
        value = objective.phi(objective.predict(x)) + envelope(
            objective.penalty, x, subgradient, steps
        )
        for term, y, step in zip(objective.terms, duals, dual_steps, strict=True):
            value += envelope(term.penalty, term.image(x), y, 1 / step)
        return value

    tangent = partial_tangent(lagrangian, (objective,), tangents[:1])
    return sealed(_minimum)(*primals), tangent


@functools.partial(_saddle_point.defjvp, symbolic_zeros=True)
@in_working_precision
def _saddle_point_tangent(primals: _Operands, tangents: _Operands) -> tuple[Array, Array]:
    objective = primals[0]
    w = sealed(_saddle_point)(*primals)
    # A second derivative reads the system and not its solver. JAX fails if only the solver varies.
    fixed, fixed_w = lax.stop_gradient((objective, w))
    steps = _steps(fixed, fixed_w)
    scaling = jnp.sqrt(steps)
    signs = jnp.where(jnp.arange(w.size, dtype=jnp.int32) < fixed.layout.size, jnp.ones_like(w), -1)

    def fixed_point(objective: Objective) -> Array:
        return _proxes(objective, w - signs * steps * _slopes(objective, w), steps)

    def linearised(objective: Objective, w: Array) -> tuple[Operator, Operator]:
        v = w - signs * steps * _slopes(objective, w)
        jacobian = jax.linearize(lambda v: _proxes(objective, v, steps), v)[1]
        hessian = rescaled(_hessian(objective, w), scaling)
        return jacobian, lambda d: signs * d - hessian(d)

    varying_jacobian, varying_b = linearised(objective, w)
    jacobian, b = linearised(fixed, fixed_w)

    def symmetrised(u: Array) -> Array:
        kept = jacobian(u)
        return signs * kept - jacobian(b(kept))

    def inverse_on_range(q: Array) -> Array:
        return jacobian(minres(symmetrised, jacobian(q)))

    shift = varying.custom_linear_solve(
        lambda d: d - varying_jacobian(signs * varying_b(d)),
        partial_tangent(fixed_point, (objective,), tangents[:1]) / scaling,
        solve=lambda r: r + inverse_on_range(b(r)),
        transpose_solve=lambda c: c + b(inverse_on_range(c)),
    )
    return w, scaling * shift


def _slopes(objective: Objective, w: Array) -> Array:
    """The gradient of the smooth part of the Lagrangian."""
    x, duals = _cut(objective, w)
    images = tuple(term.image(x) for term in objective.terms)
    return _join(pull_back(objective.terms, duals, objective.gradient(x)), images)


def _hessian(objective: Objective, w: Array) -> Operator:
    """The product with its Hessian."""
    smooth = objective.hessian(objective.predict(_cut(objective, w)[0]))

    def product(change: Array) -> Array:
        d, duals = _cut(objective, change)
        images = tuple(term.times(d) for term in objective.terms)
        return _join(pull_back(objective.terms, duals, smooth(d)), images)

    return product


def _proxes(objective: Objective, v: Array, steps: Array) -> Array:
    (x, duals), (steps, dual_steps) = _cut(objective, v), _cut(objective, steps)
    parts = zip(objective.terms, duals, dual_steps, strict=True)
    ascended = tuple(term.penalty.prox_of_conjugate(y, step) for term, y, step in parts)
    return _join(objective.penalty.prox(x, steps), ascended)


def _steps(objective: Objective, w: Array) -> Array:
    """Steps that make each block of the Hessian about 1."""
    x, duals = _cut(objective, w)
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
    return _join(divide(1.0, metric, otherwise=1.0), tuple(dual_steps))
