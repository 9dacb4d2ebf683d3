"""The metric of the adaptive SR1 step, whose scaled prox takes a fixed amount of work.

With `rho < 1`, the update is negative: `B = D - u u'`. The scaled prox is an ordinary one, at a
gradient shifted by `a u`, where `a` is the root of an increasing function. Any `a` between zero and
that root gives the exact scaled prox for `D - theta u u'` with some `theta <= 1`, which is a sound
metric too. So the search may stop anywhere on that side, and needs no loop of unknown length.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxprox._src.problem.composite import Proximable
from jaxprox._src.support import tuning
from jaxprox._src.support.numerics import divide, epsilon
from jaxprox._src.support.reductions import sums

_NEWTON_STEPS = 4  # With fewer, solves take more steps than with the exact root.


class Lowered(NamedTuple):
    """`B = diag(1 / steps) - u u'`, where `ratio = 1 - sum(steps * u**2)` is positive."""

    steps: Array
    u: Array
    ratio: Array

    @classmethod
    def fitted(
        cls, s: Array, y: Array, ss: Array, step: Array, sy: Array, rho: Array, units: float | Array
    ) -> "Lowered":
        """The metric that maps `s` to `y`, and otherwise steps by `rho * step * units`.

        `ss` is `s'(s / units)`, `sy` is `s'y`, and `step` is `s'y / y'(units * y)`. Without
        curvature, as for `s = 0`, the update is left out.
        """
        gamma = rho * step
        excess = ss - gamma * sy  # At least `(1 - rho) ss`, so nothing cancels.
        ratio = divide((1 - rho) * gamma * sy, excess)
        usable = (ratio > epsilon(s)) & (ratio < 1)
        length = lax.rsqrt(jnp.where(usable, excess * gamma, 1))
        u = jnp.where(usable, length * (gamma * y - s / units), 0)
        return cls(gamma * units, u, jnp.where(usable, ratio, 1))

    def curvature(self, d: Array) -> Array:
        plain, lowering = sums(d * d / self.steps, self.u * d)
        return jnp.maximum(plain - lowering**2, self.ratio * plain)

    def scaled_prox_step(self, penalty: Proximable, x: Array, gradient: Array) -> Array:
        v = x - self.steps * gradient

        def candidate(a: Array) -> Array:
            return penalty.prox(v + a * self.steps * self.u, self.steps)

        def refine(search: Array, _: None) -> tuple[Array, None]:
            lower, upper, a = search
            p, change = jax.jvp(candidate, (a,), (jnp.ones_like(a),))
            pull, rate = sums(self.u * (p - x), self.u * change)
            # The slope of `a - pull` is between `ratio` and 1, so each value gives a bracket.
            near, far, newton = (
                jnp.clip(a - (a - pull) / slope, lower, upper)
                for slope in (1, self.ratio, jnp.clip(1 - rate, self.ratio, 1))
            )
            return jnp.stack([jnp.minimum(near, far), jnp.maximum(near, far), newton]), None

        start = jnp.array([-jnp.inf, jnp.inf, 0], x.dtype)
        unroll = tuning.current().unrolls
        lower, upper, _ = lax.scan(refine, start, length=_NEWTON_STEPS, unroll=unroll)[0]
        return candidate(jnp.clip(0, lower, upper))
