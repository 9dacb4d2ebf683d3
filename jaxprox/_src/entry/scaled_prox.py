"""The prox in a diagonal metric plus or minus rank one, as a function of its own."""

import chex
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxprox._src.entry.minimize import minimize
from jaxprox._src.penalties.base import Penalty
from jaxprox._src.penalties.traced import traced_penalty
from jaxprox._src.penalties.without_prox import require_prox
from jaxprox._src.problem.flat_penalty import FlatPenalty
from jaxprox._src.staging.compilation import compiled, split_like
from jaxprox._src.staging.precision import no_wider_than
from jaxprox._src.staging.traced import with_tested_derivatives
from jaxprox._src.steps.metrics import Diagonal, RankOne
from jaxprox._src.support import checks
from jaxprox._src.support.checks import Rule
from jaxprox._src.support.naming import public
from jaxprox._src.support.numerics import dot, epsilon
from jaxprox._src.support.trees import Layout, broadcast_like, cast, types_of
from jaxprox._src.support.types import PyTree


@public
def scaled_prox(penalty: Penalty, v: PyTree, diag: PyTree, u: PyTree, sign: chex.Numeric) -> PyTree:
    """Returns the minimiser of `h(x) + (x - v)' V (x - v) / 2`, where `V = diag + sign * u u'`.

    It costs a scalar root search on the ordinary prox, and is exact to rounding for `L1` and
    `Box`. Only a penalty that is not separable, with a `diag` that is not a scalar, needs an
    inner solve instead. Traced input that is invalid gives NaN.

    Args:
        penalty: `h`.
        v: A pytree of arrays.
        diag: A positive scalar, or a pytree like `v`.
        u: A pytree like `v`. If `sign` is -1, `sum(u ** 2 / diag)` must be below 1.
        sign: +1 or -1.

    Example:
        >>> v, u = jnp.array([2.0, 0.25]), jnp.array([1.0, 0.0])
        >>> print(jp.scaled_prox(jp.L1(1.0), v, 1.0, u, +1))
        [1.5 0. ]
    """
    if not isinstance(penalty, Penalty):
        raise TypeError(f"penalty must be a jaxprox.Penalty, not {penalty!r}")
    require_prox("scaled_prox", penalty)
    if penalty.concavity_bound() is not None:
        raise TypeError(f"scaled_prox needs a convex penalty, not {type(penalty).__name__}")
    v, diag, u = checks.as_floats("v", v), checks.as_floats("diag", diag), checks.as_floats("u", u)
    sign = checks.as_scalar("sign", sign)
    for rule in _rules(v, diag, u, sign):
        rule.enforce()
    traced = traced_penalty(penalty, types_of(v))
    x, ratio = _scaled_prox(traced, v, *no_wider_than(v, (diag, u)), sign)
    message = "V is not positive definite: 1 - sum(u ** 2 / diag) must be positive"
    Rule(message, ratio, lambda value: value > 0).enforce()
    return split_like(x, v)


def _rules(v: PyTree, diag: PyTree, u: PyTree, sign: chex.Numeric) -> list[Rule]:
    return [
        checks.finite("v", v),
        checks.positive("diag", diag),
        checks.finite("u", u),
        Rule("sign must be +1 or -1", sign, lambda value: abs(value) == 1),
    ]


@compiled
def _scaled_prox(
    penalty: Penalty, v: PyTree, diag: PyTree, u: PyTree, sign: chex.Numeric
) -> tuple[PyTree, Array]:
    layout = Layout(v)
    valid = jnp.array([rule.holds() for rule in _rules(v, diag, u, sign)]).all()
    is_scalar = [np.shape(leaf) for leaf in jax.tree.leaves(diag)] == [()]
    steps = 1 / layout.flatten(broadcast_like("diag", diag, v))
    direction, sign = layout.flatten(broadcast_like("u", u, v)), jnp.asarray(sign, layout.dtype)
    ratio = 1 + sign * dot(direction, steps * direction)
    metric = RankOne(Diagonal(steps), direction, sign, ratio)
    centre = layout.flatten(v)
    if penalty.separable or is_scalar:
        h = with_tested_derivatives(cast(penalty, layout.dtype))
        x = metric.scaled_prox_step(FlatPenalty(h, layout), centre, jnp.zeros_like(centre))
    else:

        def distance(x: PyTree) -> Array:
            d = layout.flatten(x) - centre
            return dot(d, metric.apply(d)) / 2

        solution = minimize(distance, penalty, v, tol=epsilon(centre) ** 0.75)
        x, valid = layout.flatten(solution.x), valid & solution.converged
    valid &= (ratio > 0) & checks.is_valid(penalty)
    return layout.unflatten(jnp.where(valid, x, jnp.nan)), jax.lax.stop_gradient(ratio)
