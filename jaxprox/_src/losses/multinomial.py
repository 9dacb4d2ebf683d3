"""The multinomial logistic loss."""

from collections.abc import Iterator
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from jaxprox._src import checks
from jaxprox._src.checks import Rule
from jaxprox._src.losses.base import Curvature, Loss
from jaxprox._src.numerics import negative_entropy

_MOST_INFERRED_CLASSES = 100_000


class Multinomial(Loss):
    """The mean cross-entropy of `softmax(A @ x)`, where `x` has one column a class.

    `b` holds the classes `0, 1, ..., num_classes - 1`. `num_classes` is read from `b` unless
    that is traced. See `Loss` for the other arguments.
    """

    _flattens = True

    def __init__(
        self,
        A: Any,
        b: Any,
        *,
        num_classes: int | None = None,
        sample_weight: Any = None,
        intercept: bool = False,
    ) -> None:
        b = checks.as_array("b", b)
        if num_classes is None:
            if not checks.is_concrete(b):
                raise ValueError("num_classes is required when b is traced")
            _classes(b, _MOST_INFERRED_CLASSES).enforce()
            num_classes = max(int(jax.device_get(b).max(initial=0)) + 1, 2)
        self.num_classes = checks.as_count("num_classes", num_classes, least=2)
        super().__init__(A, b, sample_weight=sample_weight, intercept=intercept)

    @property
    def _output_shape(self) -> tuple[int, ...]:
        return (self.num_classes,)

    def _chosen(self, dtype: Any) -> Array:
        return jax.nn.one_hot(self._targets.astype(jnp.int32), self.num_classes, dtype=dtype)

    def _row_losses(self, prediction: Array) -> Array:
        return -jnp.sum(jax.nn.log_softmax(prediction), axis=1, where=self._chosen(bool))

    def _row_conjugates(self, slopes: Array) -> Array:
        return jnp.sum(negative_entropy(slopes + self._chosen(slopes.dtype)), axis=1)

    def _curvature(self, prediction: Array, dual: Array) -> Curvature:
        shares, weights = jax.nn.softmax(prediction), self._weights[:, None]
        return Curvature(weights * shares, jnp.sqrt(weights) * shares)

    def _rules(self) -> Iterator[Rule]:
        yield from super()._rules()
        yield _classes(self._targets, self.num_classes)


def _classes(b: Any, count: int) -> Rule:
    message = f"b must hold whole numbers from 0 to {count - 1}"
    return Rule(message, b, lambda label: (label >= 0) & (label < count) & (label // 1 == label))
