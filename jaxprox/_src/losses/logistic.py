"""The logistic loss."""

from collections.abc import Iterator

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxprox._src.losses.base import Loss
from jaxprox._src.losses.entropy import negative_entropy
from jaxprox._src.losses.softplus import softplus
from jaxprox._src.support.checks import Rule, is_concrete, on_host
from jaxprox._src.support.naming import public
from jaxprox._src.support.numerics import epsilon
from jaxprox._src.support.types import HostOrDevice

_LABELS = "b must hold the labels -1 and +1, or 0 and 1"


@public
class Logistic(Loss):
    """`mean(log(1 + exp(-b * (A @ x))))`, for labels -1 and +1, 0 and 1, or booleans.

    See `Loss` for the arguments.

    Example:
        >>> print(f"{jp.Logistic([[1.0], [2.0]], [True, False])(jnp.zeros(1)):.4f}")
        0.6931
    """

    margin_based = always_finite = True

    def row_loss(self, prediction: Array, target: Array) -> Array:
        return softplus(-target * prediction)

    def row_conjugate(self, slope: Array, target: Array) -> Array:
        miss = -target * slope
        return negative_entropy(miss, 0) + negative_entropy(-miss, 1)

    def row_curvature(self, prediction: Array, target: Array, slope: Array) -> Array:
        miss = jnp.abs(slope)  # The chance of the other label, with no second exponential.
        return miss * jnp.maximum(1 - miss, epsilon(miss))

    def prediction_scale(self, value: Array) -> Array:
        return jnp.ones_like(value)

    def encode_targets(self, b: HostOrDevice) -> HostOrDevice:
        """Returns the labels as -1 and +1."""
        # 0 becomes -1, unless -1 is there too. Then it stays, and is refused.
        signs = b - ((b == 0) & ~(b == -1).any()).astype(b.dtype)
        if is_concrete(signs) and not (abs(on_host(signs)) == 1).all():
            labels = np.unique(jax.device_get(b))
            shown = ", ".join(f"{label:g}" for label in labels[:6]) + ", ..." * (labels.size > 6)
            raise ValueError(f"{_LABELS}, but holds {shown}")
        return signs

    def input_rules(self) -> Iterator[Rule]:
        yield from super().input_rules()
        yield Rule(_LABELS, self.prepared_data.targets, lambda signs: abs(signs) == 1)
