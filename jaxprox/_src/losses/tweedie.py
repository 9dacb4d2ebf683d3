"""The Tweedie loss, for amounts that can be exactly zero.

Reference:
    Jorgensen, "Exponential dispersion models", Journal of the Royal Statistical Society B 49
    (1987).
"""

import math
from collections.abc import Iterator

import chex
import jax.numpy as jnp
from jax import Array, lax
from numpy.typing import ArrayLike

from jaxprox._src.losses.base import Loss
from jaxprox._src.losses.exponential import exponential_less
from jaxprox._src.matrices.convert import MatrixLike
from jaxprox._src.support.checks import Rule, as_scalar, nonnegative
from jaxprox._src.support.naming import public
from jaxprox._src.support.numerics import divide, epsilon

_NEWTON_STEPS = 12
_MOST_AT_ZERO = 10  # What a solve keeps of `1 / (2 - power)`, the loss where `b` and `z` are zero.


@public
class Tweedie(Loss):
    """The mean of `exp((2 - p) z) / (2 - p) - b exp((1 - p) z) / (1 - p)`, for `b >= 0`.

    Here `z = A @ x`. The mean of `b` is `mu = exp(z)`, and its variance grows as `mu ** p`.

    Args:
        power: `p`, strictly between 1, which is `Poisson`, and 2, which is `Gamma`.

    See `Loss` for the other arguments.

    Example:
        >>> print(jnp.exp(jp.minimize(jp.Tweedie([[1.0], [1.0]], [0.0, 4.0])).x).round(4))
        [2.]
    """

    def __init__(
        self,
        A: MatrixLike,
        b: ArrayLike,
        power: chex.Numeric = 1.5,
        *,
        sample_weight: ArrayLike | None = None,
        intercept: bool = False,
        offset: ArrayLike | None = None,
    ) -> None:
        self.power = as_scalar("power", power)
        super().__init__(A, b, sample_weight=sample_weight, intercept=intercept, offset=offset)

    def row_loss(self, prediction: Array, target: Array) -> Array:
        rising, falling = self._slopes(prediction, target)
        return rising / (2 - self.power) + falling / (self.power - 1)

    def row_constant(self, target: Array) -> Array:
        """The least loss of a positive target, which leaves half its deviance."""
        origin, level = self._origin_and_level(target)
        rising, falling = self._slopes(origin, target)
        return level * rising / (2 - self.power) + falling / (self.power - 1)

    def row_loss_less_constant(self, prediction: Array, target: Array) -> Array:
        up, down = 2 - self.power, self.power - 1
        origin, level = self._origin_and_level(target)
        (rising, falling), t = self._slopes(origin, target), prediction - origin
        of_falling = falling * exponential_less(_bounded(-down * t, target), 1) / down
        return rising * exponential_less(up * t, level) / up + of_falling

    def row_curvature(self, prediction: Array, target: Array, slope: Array) -> Array:
        rising, falling = self._slopes(prediction, target)
        return (2 - self.power) * rising + (self.power - 1) * falling

    def row_conjugate(self, slope: Array, target: Array) -> Array:
        """Newton's method finds the `z` with this slope, from logarithms that are nearly linear."""
        up, down, log_target = 2 - self.power, self.power - 1, jnp.log(target)
        log_excess, log_shortfall = (jnp.log(jnp.maximum(side, 0)) for side in (slope, -slope))

        def refine(z: Array, _: None) -> tuple[Array, None]:
            rising, falling = up * z, log_target - down * z
            left, right = jnp.logaddexp(rising, log_shortfall), jnp.logaddexp(falling, log_excess)
            rate = up * jnp.exp(rising - left) + down * jnp.exp(falling - right)
            return z - (left - right) / rate, None

        start = jnp.where(target > 0, log_target, 0)
        z = lax.scan(refine, start, length=_NEWTON_STEPS)[0]
        at_edge = jnp.where(slope == 0, 0, jnp.inf)
        return jnp.where((target > 0) | (slope > 0), slope * z - self.row_loss(z, target), at_edge)

    def row_duality_gap(self, prediction: Array, target: Array, slope: Array) -> Array:
        """A bound that is exact to second order: each exponential takes its part of the slope."""
        up, down = 2 - self.power, self.power - 1
        rising, falling = self._slopes(prediction, target)
        excess = slope - (rising - falling)
        move = divide(excess, up * rising + down * falling, jnp.where(excess == 0, 0, jnp.inf))
        of_falling = jnp.where(falling > 0, falling / down * _divergence(-down * move), 0)
        return rising / up * _divergence(up * move) + of_falling

    def prediction_scale(self, value: Array) -> Array:
        return jnp.ones_like(value)

    def input_rules(self) -> Iterator[Rule]:
        yield from super().input_rules()
        yield nonnegative("b", self.prepared_data.targets)
        message = "power must lie strictly between 1 and 2; at those, use Poisson and Gamma"
        yield Rule(message, self.power, lambda power: (power > 1) & (power < 2))

    def _slopes(self, prediction: Array, target: Array) -> tuple[Array, Array]:
        """The sizes of the slopes of the term that rises, and of the one that falls."""
        exponent = _bounded((1 - self.power) * prediction, target)
        return jnp.exp((2 - self.power) * prediction), target * jnp.exp(exponent)

    def _origin_and_level(self, target: Array) -> tuple[Array, Array]:
        """The prediction at which the terms count as constant, and the share of the rising one."""
        level_of_zeros = jnp.maximum(1 - _MOST_AT_ZERO * (2 - self.power), 0)
        origin = jnp.log(jnp.where(target > 0, target, 1))
        return lax.stop_gradient((origin, jnp.where(target > 0, 1, level_of_zeros)))


def _bounded(exponent: Array, target: Array) -> Array:
    """A target of zero must not meet an overflow."""
    most = math.log(jnp.finfo(exponent.dtype).max)
    return jnp.where(target > 0, exponent, jnp.minimum(exponent, most / 2))


def _divergence(change: Array) -> Array:
    """That of Kullback and Leibler, of the rate `1 + change` from the rate 1."""
    inside = jnp.where(change > -1, change, 0)
    value = (1 + inside) * jnp.log1p(inside) - change
    return jnp.where((change >= -1 - 8 * epsilon(change)) & (change < jnp.inf), value, jnp.inf)
