"""The logistic loss."""

import math
from collections.abc import Iterator
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxprox._src.checks import Rule, is_concrete
from jaxprox._src.losses.base import Curvature, Loss
from jaxprox._src.numerics import divide, epsilon, negative_entropy

_LABELS = "b must hold the labels -1 and +1, or 0 and 1"


@jax.custom_jvp
def _softplus(z: Array) -> Array:
    """`log(1 + exp(z))`, to full relative accuracy.

    On the CPU, XLA's logarithm is not vectorised. So `log(1 + e)` is summed as the series of
    `2 atanh(s)` in `s = e / (2 + e) <= 1/3`, whose terms fall ninefold.
    """
    e = jnp.exp(-jnp.abs(z))
    s = e / (2 + e)
    series = jnp.zeros_like(z)
    for k in reversed(range(math.ceil(-math.log(epsilon(z), 9)))):
        series = series * (s * s) + 2 / (2 * k + 1)
    return jnp.maximum(z, 0) + s * series


_softplus.defjvps(lambda tangent, _, z: tangent * jax.nn.sigmoid(z))


class Logistic(Loss):
    """`mean(log(1 + exp(-b * (A @ x))))`, for labels -1 and +1, 0 and 1, or booleans.

    See `Loss` for the arguments.

    Example:
        >>> print(f"{jp.Logistic([[1.0], [2.0]], [True, False])(jnp.zeros(1)):.4f}")
        0.6931
    """

    _flattens = True

    def _encode(self, b: Any) -> Any:
        signs = b - ((b == 0) & ~(b == -1).any()).astype(b.dtype)
        if is_concrete(signs) and not jax.device_get((abs(signs) == 1).all()):
            labels = np.unique(jax.device_get(b))
            shown = ", ".join(f"{label:g}" for label in labels[:6]) + ", ..." * (labels.size > 6)
            raise ValueError(f"{_LABELS}, but holds {shown}")
        return signs

    def _rules(self) -> Iterator[Rule]:
        yield from super()._rules()
        yield Rule(_LABELS, self._targets, lambda signs: abs(signs) == 1)

    def _row_losses(self, prediction: Array) -> Array:
        return _softplus(-self._targets * prediction)

    def _curvature(self, prediction: Array, dual: Array) -> Curvature:
        # The gradient holds each row's chance of a miss, which saves an exponential.
        pull = jnp.abs(dual)
        return Curvature(pull * jnp.maximum(1 - divide(pull, self._weights), epsilon(pull)))

    def _row_conjugates(self, slopes: Array) -> Array:
        miss = -self._targets * slopes
        return negative_entropy(miss) + negative_entropy(1 - miss)
