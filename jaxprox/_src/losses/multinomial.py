"""The multinomial logistic loss."""

from collections.abc import Iterator

import chex
import jax
import jax.numpy as jnp
from jax import Array
from numpy.typing import ArrayLike

from jaxprox._src.data.data import Data
from jaxprox._src.losses.base import Loss
from jaxprox._src.losses.entropy import negative_entropy
from jaxprox._src.matrices.convert import MatrixLike
from jaxprox._src.support import checks
from jaxprox._src.support.checks import Rule
from jaxprox._src.support.misreads import as_labels
from jaxprox._src.support.naming import public
from jaxprox._src.support.numerics import epsilon, matmul

_MOST_INFERRED_CLASSES = 100_000


@public
class Multinomial(Loss):
    """The mean cross-entropy of `softmax(A @ x)`, where `x` has one column a class.

    `b` holds the classes `0, 1, ..., num_classes - 1`. `num_classes` is read from `b` unless
    that is traced. See `Loss` for the other arguments.
    """

    margin_based = always_finite = sees_only_contrasts = True

    def __init__(
        self,
        A: MatrixLike,
        b: ArrayLike,
        *,
        num_classes: int | None = None,
        sample_weight: ArrayLike | None = None,
        intercept: bool = False,
        offset: ArrayLike | None = None,
    ) -> None:
        b = checks.as_array("b", as_labels(b))
        if num_classes is None:
            if not checks.is_concrete(b):
                raise ValueError("num_classes is required when b is traced")
            _classes(b, _MOST_INFERRED_CLASSES).enforce()
            num_classes = max(int(jax.device_get(b).max(initial=0)) + 1, 2)
        self.num_classes = checks.as_count("num_classes", num_classes, least=2)
        super().__init__(A, b, sample_weight=sample_weight, intercept=intercept, offset=offset)

    @property
    def output_shape(self) -> tuple[int, ...]:
        return (self.num_classes,)

    def row_loss(self, prediction: Array, target: Array) -> Array:
        # In the leads of the other classes, a row that is all but certain keeps the digits of
        # its loss and of every slope. `log_softmax` would round its own class's slope to zero.
        is_own = self._one_hot(target, bool)
        leads = prediction - jnp.sum(prediction, axis=1, where=is_own, keepdims=True)
        top = jax.lax.stop_gradient(leads.max(axis=1))
        others = jnp.sum(jnp.exp(leads - top[:, None]), axis=1, where=~is_own)
        return top + jnp.log1p(jnp.expm1(-top) + others)

    def row_conjugate(self, slope: Array, target: Array) -> Array:
        return jnp.sum(negative_entropy(slope, self._one_hot(target, slope.dtype)), axis=1)

    def row_curvature(self, prediction: Array, target: Array, slope: Array) -> Array:
        miss = jnp.abs(slope)  # The chance of a class or, for the row's own, of the others.
        return miss * jnp.maximum(1 - miss, epsilon(miss))

    def prediction_scale(self, value: Array) -> Array:
        return jnp.ones_like(value)

    def absent_outputs(self, data: Data) -> Array:
        return matmul(data.weights, self._one_hot(jnp.asarray(data.targets), data.dtype)) == 0

    def input_rules(self) -> Iterator[Rule]:
        yield from super().input_rules()
        yield _classes(self.prepared_data.targets, self.num_classes)

    def _one_hot(self, target: Array, dtype: chex.ArrayDType) -> Array:
        return jax.nn.one_hot(target.astype(jnp.int32), self.num_classes, dtype=dtype)


def _classes(b: chex.Array, count: int) -> Rule:
    message = f"b must hold whole numbers from 0 to {count - 1}"
    return Rule(message, b, lambda label: (label >= 0) & (label < count) & (label // 1 == label))
