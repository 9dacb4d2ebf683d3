"""What working sets, `lambda_max` and the duality gap need of a penalty."""

import abc
from typing import TypeGuard

from jax import Array

from jaxprox._src.penalties.base import Penalty, Regulariser, is_built_in


class Sparsifying(Regulariser):
    """A weighted norm, perhaps with a ridge. The arrays below are shaped like `coef`."""

    @abc.abstractmethod
    def restricted_to_columns(self, columns: Array, coef: Array) -> Penalty:
        """The penalty on `coef[columns]`, if the rest of `coef` is zero."""

    @abc.abstractmethod
    def violations_at_zero(self, gradient: Array) -> Array:
        """By how much each entry of the gradient exceeds what the penalty can hold at zero."""

    @abc.abstractmethod
    def unpenalised_entries(self, coef: Array) -> Array:
        """Which coefficients cost nothing."""

    @abc.abstractmethod
    def penalised_dual_norm(self, v: Array) -> Array:
        """The least factor on `lam` that makes `v` a subgradient at zero, free entries aside."""

    def scaled_conjugate(self, v: Array) -> tuple[Array, float | Array]:
        """A factor `t <= 1` and the conjugate at `t v`, which is finite, free entries aside."""
        return 1 / self.penalised_dual_norm(v).clip(min=1), 0.0


def is_sparsifying(penalty: Penalty) -> TypeGuard[Sparsifying]:
    """A user's own value or prox would not fit the methods that its class inherits."""
    return isinstance(penalty, Sparsifying) and is_built_in(penalty)
