"""Implicit differentiation of the fixed point `x = prox(x - steps * gradient(x))`.

With `J` the Jacobian of the prox and `H` the Hessian of `g`, a change `r` of the right side moves
`x` by `inv(M) r`, where `M = I - J (I - H)`. Here every vector is in units that make the steps 1
and the diagonal of `H` about 1, so the scale of the columns does not matter.

`M` is not symmetric, but `J`, `H` and `S = M J` are, and with `K = J pinv(S) J`,

    inv(M) = I + K (I - H),    inv(M') = I + (I - H) K.

`K` acts only where `J` does, which for the lasso is the support.

Reference:
    Blondel et al., "Efficient and modular implicit differentiation", NeurIPS 2022.
"""

import functools

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxprox._src.derivatives.tangents import partial_tangent
from jaxprox._src.problem.objective import Objective, Restriction
from jaxprox._src.support import varying
from jaxprox._src.support.conjugate_gradients import Operator, pseudo_solve, rescaled
from jaxprox._src.support.precision import in_working_precision
from jaxprox._src.support.sealed import sealed

_Operands = tuple[Objective, Array, Array]


def differentiable(
    objective: Objective, x: Array, value: Array, trusted: Array
) -> tuple[Array, Array]:
    """Returns a minimiser and its value, with derivatives that are NaN unless `trusted`."""
    objective = objective.for_derivatives(x)
    x = sealed(_minimiser)(objective, lax.stop_gradient(x), trusted)
    return x, sealed(_minimum)(objective, x, lax.stop_gradient(value))


@jax.custom_jvp
def _minimiser(objective: Objective, x: Array, trusted: Array) -> Array:
    return x


@jax.custom_jvp
def _minimum(objective: Objective, x: Array, value: Array) -> Array:
    return value


@functools.partial(_minimum.defjvp, symbolic_zeros=True)
@in_working_precision
def _minimum_tangent(primals: _Operands, tangents: _Operands) -> tuple[Array, Array]:
    tangent = partial_tangent(
        lambda objective, x: objective.evaluate(x).value, primals[:2], tangents[:2]
    )
    return sealed(_minimum)(*primals), tangent


@functools.partial(_minimiser.defjvp, symbolic_zeros=True)
@in_working_precision
def _minimiser_tangent(primals: _Operands, tangents: _Operands) -> tuple[Array, Array]:
    objective, _, trusted = primals
    x = sealed(_minimiser)(*primals)
    # A second derivative reads the system and not its solver. JAX fails if only the solver varies.
    fixed, fixed_x = lax.stop_gradient((objective, x))
    scaling = _jacobi_scaling(fixed, fixed_x)
    steps = scaling**2

    def fixed_point(objective: Objective) -> Array:
        return objective.penalty.prox(x - steps * objective.gradient(x), steps)

    def linearised(objective: Objective, x: Array) -> tuple[Operator, Operator]:
        v = x - steps * objective.gradient(x)
        jacobian = jax.linearize(lambda v: objective.penalty.prox(v, steps), v)[1]
        return jacobian, rescaled(objective.hessian(objective.predict(x)), scaling)

    varying_jacobian, varying_hessian = linearised(objective, x)
    jacobian, hessian = linearised(fixed, fixed_x)
    prediction = fixed.predict(fixed_x)

    def inverse_on_range(q: Array) -> Array:
        if fixed.penalty.separable:
            return _on_support(fixed, prediction, scaling, jacobian(jnp.ones_like(fixed_x)), q)
        return _on_range(jacobian, hessian, q)

    shift = varying.custom_linear_solve(
        lambda d: d - varying_jacobian(d - varying_hessian(d)),
        partial_tangent(fixed_point, (objective,), tangents[:1]) / scaling,
        solve=lambda _, r: r + inverse_on_range(r - hessian(r)),
        transpose_solve=lambda _, c: c + (w := inverse_on_range(c)) - hessian(w),
    )
    return x, jnp.where(trusted, scaling, jnp.nan) * shift


def _on_range(jacobian: Operator, hessian: Operator, q: Array) -> Array:
    """Returns `K q`."""

    def symmetrised(u: Array) -> Array:
        w = jacobian(u)
        return w - jacobian(w) + jacobian(hessian(w))

    return jacobian(pseudo_solve(symmetrised, jacobian(q)))


def _on_support(
    objective: Objective, prediction: Array, scaling: Array, jacobian_diagonal: Array, q: Array
) -> Array:
    """`_on_range` for a diagonal `J`, reading only the data where that is not zero."""

    def solve(part: Restriction) -> Array:
        hessian = rescaled(part.objective.hessian(prediction), part.take(scaling))
        return part.put(_on_range(part.take(jacobian_diagonal).__mul__, hessian, part.take(q)))

    return objective.on_support(jacobian_diagonal, solve)


def _jacobi_scaling(objective: Objective, x: Array) -> Array:
    """For each coordinate, about one over the root of the Hessian's diagonal."""
    diagonal = objective.penalty.max_over_blocks(objective.hessian_diagonal(x))
    if (concavity := objective.penalty.concavity_bound()) is not None:
        diagonal = jnp.maximum(diagonal, 2 * concavity)  # At longer steps, the prox would jump.
    return lax.rsqrt(jnp.where(diagonal > 0, diagonal, 1))
