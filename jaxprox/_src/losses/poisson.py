"""The Poisson loss."""

import math
from collections.abc import Iterator

import jax.numpy as jnp
from jax import Array

from jaxprox._src.checks import Rule, nonnegative
from jaxprox._src.losses.base import Loss
from jaxprox._src.numerics import negative_entropy


class Poisson(Loss):
    """`mean(exp(z) - b * z)` with `z = A @ x`, for counts `b >= 0`.

    See `Loss` for the arguments.
    """

    def _row_losses(self, prediction: Array) -> Array:
        # A row without weight must not turn an overflow into NaN.
        is_safe = prediction < math.log(jnp.finfo(prediction.dtype).max) / 2
        z = jnp.where((self._weights > 0) | is_safe, prediction, 0)
        return jnp.exp(z) - self._targets * z

    def _row_conjugates(self, slopes: Array) -> Array:
        rates = slopes + self._targets
        return negative_entropy(rates) - rates

    def _rules(self) -> Iterator[Rule]:
        yield from super()._rules()
        yield nonnegative("b", self._targets)
