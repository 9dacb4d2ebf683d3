"""Metrics `B`, each able to minimise the model `gradient'(p - x) + |p - x|_B^2 / 2 + h(p)`.

The minimiser is the scaled prox of `x - inv(B) gradient`, found without forming `inv(B)`.

Reference:
    Becker, Fadili and Ochs, "On quasi-Newton forward-backward splitting: proximal calculus
    and convergence", SIAM Journal on Optimization 29 (2019).
"""

from typing import NamedTuple, Protocol

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxprox._src.problem.composite import Proximable
from jaxprox._src.staging.precision import in_working_precision
from jaxprox._src.staging.sealed import sealed
from jaxprox._src.support.numerics import divide, dot, epsilon
from jaxprox._src.support.reductions import sums

_MOST_ROOT_STEPS = 100


class Metric(Protocol):
    """A positive definite matrix `B`."""

    def apply(self, d: Array) -> Array:
        """Returns `B d`."""


class ProxMetric(Protocol):
    """A metric whose scaled prox needs no inner solve."""

    def curvature(self, d: Array) -> Array:
        """Returns `d'Bd`."""

    def scaled_prox_step(self, penalty: Proximable, x: Array, gradient: Array) -> Array:
        """Returns the minimiser `p` of the model."""


class Diagonal(NamedTuple):
    """`B = diag(1 / steps)`, for a scalar or for steps that are equal within blocks."""

    steps: float | Array

    def apply(self, d: Array) -> Array:
        return d / self.steps

    def curvature(self, d: Array) -> Array:
        return sums(d * d / self.steps)[0]

    def scaled_prox_step(self, penalty: Proximable, x: Array, gradient: Array) -> Array:
        return penalty.prox(x - self.steps * gradient, self.steps)


class RankOne(NamedTuple):
    """`B = base + sign * u u'`.

    Attributes:
        base: A metric with a scaled prox of its own, so that two of these nest to rank two.
        u: The direction of the update.
        sign: +1 or -1.
        ratio: `det(B) / det(base) = 1 + sign * u' inv(base) u`. It must be positive. Callers
            supply it, since they can compute it without cancellation.
    """

    base: "Diagonal | RankOne"
    u: Array
    sign: Array
    ratio: Array

    def apply(self, d: Array) -> Array:
        return self.base.apply(d) + self.sign * dot(self.u, d) * self.u

    def curvature(self, d: Array) -> Array:
        return self.base.curvature(d) + self.sign * sums(self.u * d)[0] ** 2

    def scaled_prox_step(self, penalty: Proximable, x: Array, gradient: Array) -> Array:
        model = self, penalty, x, gradient
        return _candidate(_find_root(*model), *model)


_Operands = tuple[RankOne, Proximable, Array, Array]


def _candidate(a: Array, metric: RankOne, penalty: Proximable, x: Array, gradient: Array) -> Array:
    """The minimiser, if `a` is its `u'(p - x)`."""
    return metric.base.scaled_prox_step(penalty, x, gradient + metric.sign * a * metric.u)


def _mismatch(a: Array, metric: RankOne, penalty: Proximable, x: Array, gradient: Array) -> Array:
    return a - dot(metric.u, _candidate(a, metric, penalty, x, gradient) - x)


def _mismatch_and_slope(a: Array, model: _Operands) -> tuple[Array, Array]:
    u, x = model[0].u, model[2]
    p, change = jax.jvp(lambda a: _candidate(a, *model), (a,), (jnp.ones_like(a),))
    pull, rate = sums(u * (p - x), u * change)
    return a - pull, 1 - rate


@jax.custom_jvp
def _find_root(metric: RankOne, penalty: Proximable, x: Array, gradient: Array) -> Array:
    """Finds `a = u'(p - x)` by Newton's method on `_mismatch`.

    That rises with a slope between 1 and `metric.ratio`, which turns each value into a bracket.
    Where the prox is piecewise linear, a Newton step from the root's own piece lands on the root.
    """
    least_slope, most_slope = jnp.minimum(1, metric.ratio), jnp.maximum(1, metric.ratio)
    ulps, rounding_scale = 4 * epsilon(x), sums(jnp.abs(metric.u * x))[0]

    def refine(search: Array) -> Array:
        steps_left, a, lower, upper, required = search
        mismatch, slope = _mismatch_and_slope(a, (metric, penalty, x, gradient))
        near, far = (
            jnp.clip(a - mismatch / bound, lower, upper) for bound in (most_slope, least_slope)
        )
        lower, upper = jnp.minimum(near, far), jnp.maximum(near, far)
        newton = jnp.clip(a - mismatch / jnp.clip(slope, least_slope, most_slope), lower, upper)
        exact = jnp.abs(mismatch) <= ulps * (rounding_scale + jnp.abs(a))
        # Newton's method can cycle between two pieces, so a poor step is followed by a halving.
        trusted = (exact | (jnp.abs(mismatch) <= required)) & ~jnp.isnan(newton)
        following = jnp.where(trusted, newton, (lower + upper) / 2)
        required = jnp.where(trusted, jnp.abs(mismatch) / 2, jnp.inf)
        resolved = ~(upper - lower > ulps * jnp.abs(following)) | (following == a)
        done = exact | resolved
        return jnp.stack([jnp.where(done, 0, steps_left - 1), following, lower, upper, required])

    # As one vector, the scalars are updated by one kernel rather than a dozen.
    start = jnp.array([_MOST_ROOT_STEPS, 0, -jnp.inf, jnp.inf, jnp.inf], x.dtype)
    return lax.while_loop(lambda search: search[0] > 0, refine, start)[1]


@_find_root.defjvp
@in_working_precision
def _root_tangent(model: _Operands, tangents: _Operands) -> tuple[Array, Array]:
    a = sealed(_find_root)(*model)
    drift = jax.jvp(lambda *model: _mismatch(a, *model), model, tangents)[1]
    return a, -drift / _mismatch_and_slope(a, model)[1]


def inner_products(s: Array, z: Array) -> list[Array]:
    return sums(s * s, s * z, z * z)


def symmetric_rank_one(s: Array, z: Array, gamma: Array, step_size: Array) -> RankOne:
    """The metric `B / step_size`, where `B = I + w w' / w's` maps `s` to `gamma z = w + s`.

    Where `w's` is lost in rounding, as for `s = 0`, the update is left out.
    """
    ss, sz, zz = inner_products(s, z)  # A caller's are the same, and the compiler shares them.
    w, ws, wz = gamma * z - s, gamma * sz - ss, gamma * zz - sz
    ratio = divide(gamma * wz, ws)
    usable = (jnp.abs(ws) > 4 * epsilon(s) * ss) & (ratio > 0) & jnp.isfinite(ratio)
    u = jnp.where(usable, w * lax.rsqrt(jnp.where(usable, jnp.abs(ws) * step_size, 1)), 0)
    sign = jnp.where(ws > 0, 1, -1).astype(s.dtype)
    return RankOne(Diagonal(step_size), u, sign, jnp.where(usable, ratio, 1))
