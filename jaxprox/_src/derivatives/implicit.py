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
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.custom_derivatives import SymbolicZero

from jaxprox._src.conjugate_gradients import Operator, pseudo_solve
from jaxprox._src.matrices.base import Columns
from jaxprox._src.methods import working_set
from jaxprox._src.numerics import irregular
from jaxprox._src.objective import Objective

_BALANCING_ROUNDS = 8
_PROBES = 3


def differentiable(
    objective: Objective, x: Array, value: Array, trusted: Array
) -> tuple[Array, Array]:
    """Returns a minimiser and its value, with derivatives that are NaN unless `trusted`."""
    x = _minimiser(objective, lax.stop_gradient(x), trusted)
    return x, _minimum(objective, x, lax.stop_gradient(value))


@jax.custom_jvp
def _minimiser(objective: Objective, x: Array, trusted: Array) -> Array:
    return x


@jax.custom_jvp
def _minimum(objective: Objective, x: Array, value: Array) -> Array:
    return value


@functools.partial(_minimum.defjvp, symbolic_zeros=True)
def _minimum_tangent(primals: Any, tangents: Any) -> tuple[Array, Array]:
    tangent = _tangent(lambda objective, x: objective.trial(x).value, primals[:2], tangents[:2])
    return _minimum(*primals), tangent


@functools.partial(_minimiser.defjvp, symbolic_zeros=True)
def _minimiser_tangent(primals: Any, tangents: Any) -> tuple[Array, Array]:
    objective, _, trusted = primals
    x = _minimiser(*primals)
    units = _units(*lax.stop_gradient((objective, x)))
    steps = units**2

    def fixed_point(objective: Objective) -> Array:
        return objective.penalty.prox(x - steps * objective.gradient(x), steps)

    prediction, v = objective.predict(x), x - steps * objective.gradient(x)
    jacobian = jax.linearize(lambda v: objective.penalty.prox(v, steps), v)[1]
    hessian = _in_units(objective.hessian(prediction), units)

    def inverse_on_range(q: Array) -> Array:
        if objective.has_matrix and objective.coef_penalty.separable:
            return _on_support(objective, prediction, units, jacobian(jnp.ones_like(x)), q)
        return _on_range(jacobian, hessian, q)

    shift = lax.custom_linear_solve(
        lambda d: d - jacobian(d - hessian(d)),
        _tangent(fixed_point, (objective,), tangents[:1]) / units,
        solve=lambda _, r: r + inverse_on_range(r - hessian(r)),
        transpose_solve=lambda _, c: c + (w := inverse_on_range(c)) - hessian(w),
    )
    return x, jnp.where(trusted, units, jnp.nan) * shift


def _tangent(function: Any, primals: tuple[Any, ...], tangents: tuple[Any, ...]) -> Array:
    """A `jvp` in only the leaves that vary, so that no zero tangent of the data is built."""
    structure: Any
    leaves, structure = jax.tree.flatten(primals)
    changes = dict(enumerate(structure.flatten_up_to(tangents)))
    changes = {i: change for i, change in changes.items() if not isinstance(change, SymbolicZero)}

    def of_varied(varied: dict[int, Array]) -> Array:
        return function(*structure.unflatten(varied.get(i, leaf) for i, leaf in enumerate(leaves)))

    return jax.jvp(of_varied, ({i: leaves[i] for i in changes},), (changes,))[1]


def _in_units(hessian: Operator, units: Array) -> Operator:
    return lambda d: units * hessian(units * d)


def _on_range(jacobian: Operator, hessian: Operator, q: Array) -> Array:
    """Returns `K q`."""

    def symmetrised(u: Array) -> Array:
        w = jacobian(u)
        return w - jacobian(w) + jacobian(hessian(w))

    return jacobian(pseudo_solve(symmetrised, jacobian(q)))


def _on_support(
    objective: Objective, prediction: Array, units: Array, slopes: Array, q: Array
) -> Array:
    """`_on_range` for `J = diag(slopes)`, reading only the columns where that is not zero."""
    used = objective.loss._by_column(slopes)

    def solve(columns: Columns | None, _: Array) -> Array:
        part = working_set.restrict_loss(objective, columns)
        hessian = _in_units(part.objective.hessian(prediction), part.take(units))
        return part.put(_on_range(part.take(slopes).__mul__, hessian, part.take(q)))

    count = jnp.sum(used != 0, dtype=jnp.int32)
    return working_set.with_best_columns(objective, used, count, count, solve, jnp.zeros_like(q))


def _units(objective: Objective, x: Array) -> Array:
    """For each coordinate, about one over the root of the Hessian's diagonal."""
    if objective.has_matrix:
        point = objective.trial(x)
        curvature = jnp.sum(objective.loss._curvature(point.prediction, point.dual).diagonal)
        squares = objective.layout.flatten(objective.loss._mean_squares())
        diagonal = squares * jnp.where(curvature > 0, curvature, 1)
    else:
        diagonal = _balance(objective.hessian(x), x)
    diagonal = objective.penalty.pool(diagonal)
    return lax.rsqrt(jnp.where(diagonal > 0, diagonal, 1))


def _balance(hessian: Operator, x: Array) -> Array:
    """Ruiz's equilibration, with the norms of the rows estimated from a few products."""

    def refine(turn: Array, diagonal: Array) -> Array:
        probes = jax.vmap(lambda i: irregular(x, _PROBES * turn + i))(jnp.int32(range(_PROBES)))
        norms = 2 * jnp.abs(jax.vmap(_in_units(hessian, lax.rsqrt(diagonal)))(probes)).mean(axis=0)
        return jnp.where(norms > 0, diagonal * norms, diagonal)

    return lax.fori_loop(jnp.int32(0), jnp.int32(_BALANCING_ROUNDS), refine, jnp.ones_like(x))
