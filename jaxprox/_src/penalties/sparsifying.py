"""What working sets, `lambda_max` and the duality gap need of a penalty."""

import abc
from typing import NamedTuple, Self, TypeGuard

import jax.numpy as jnp
from jax import Array

from jaxprox._src.penalties.base import Penalty, Regulariser, is_built_in
from jaxprox._src.support.node import replace

OVERWHELMING = 1e18
"""A `lam` that no gradient can overcome."""


class Piece(NamedTuple):
    """For each coordinate, how far it can move either way before the penalty has a kink.

    The two ends are equal where it lies on one, or on a bound.
    """

    low: Array
    high: Array

    @property
    def is_open(self) -> Array:
        return self.low < self.high


class Sparsifying(Regulariser):
    """A penalty with a kink at zero, such as a weighted norm. Arrays are shaped like `coef`."""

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

    def scaled_conjugate(self, v: Array, x: Array) -> tuple[Array, float | Array]:
        """A factor `t <= 1` and the conjugate at `t v`, which is finite, free entries aside.

        `v` is nearly a subgradient at `x`.
        """
        return 1 / self.penalised_dual_norm(v).clip(min=1), 0.0

    def smooth_piece(self, coef: Array) -> Piece:
        """Zeros are held, and a penalised coefficient keeps its sign."""
        is_free = self.unpenalised_entries(coef) & (coef != 0)
        far, zero = jnp.full_like(coef, jnp.inf), jnp.zeros_like(coef)
        return Piece(
            jnp.where(is_free | (coef < 0), -far, zero), jnp.where(is_free | (coef > 0), far, zero)
        )

    @property
    def may_exclude_zero(self) -> bool:
        """Whether a bound keeps a coefficient from zero, or might since it is traced."""
        return False

    def overwhelming(self, coef_shape: tuple[int, ...]) -> Self:
        """A penalty whose solutions are those of this one from `lambda_max` on."""
        return replace(self, lam=OVERWHELMING)


def is_sparsifying(penalty: Penalty) -> TypeGuard[Sparsifying]:
    """A user's own value or prox would not fit the methods that its class inherits."""
    return isinstance(penalty, Sparsifying) and is_built_in(penalty)
