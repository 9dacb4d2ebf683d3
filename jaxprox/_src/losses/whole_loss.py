"""A loss as a function `phi` of the whole prediction, which is all that a solve sees of it."""

import abc
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.tree_util import Partial

from jaxprox._src.data.data import Data
from jaxprox._src.support.numerics import divide

NUM_LIMITS = 3
"""How many guesses `WholeLoss.curvature_in_limit` has."""


class Curvature(NamedTuple):
    """The Hessian of `phi`: a diagonal and, if that is not all, the product with the rest."""

    diagonal: Array
    off_diagonal: Callable[[Array], Array] | None = None

    def apply(self, change: Array) -> Array:
        if self.off_diagonal is None:
            return self.diagonal * change
        return self.diagonal * change + self.off_diagonal(change)

    def on_rows(self, kept: Array) -> "Curvature":
        """The Hessian without the rows that are not `kept`."""
        diagonal, others = on_rows(kept, self.diagonal), self.off_diagonal
        if others is None:
            return Curvature(diagonal)
        return Curvature(diagonal, lambda change: on_rows(kept, others(change)))


class DualTrial(NamedTuple):
    """The dual point `factor * corrected`, where `corrected = gradient + Hessian @ change`."""

    factor: float | Array
    corrected: Array
    gradient: Array
    change: Array


class WholeLoss(abc.ABC):
    """`phi`, for a prediction that has yet to be given the data's offset.

    Its gradient is called `dual`: at the optimum, it solves the dual problem.
    """

    def __init__(self, data: Data, output_shape: tuple[int, ...]) -> None:
        self.targets = jnp.asarray(data.targets)
        self.weights = jnp.asarray(data.weights)
        self._offset = None if data.offset is None else jnp.asarray(data.offset)
        self._output_shape = output_shape

    @abc.abstractmethod
    def __call__(self, prediction: Array) -> Array: ...

    @abc.abstractmethod
    def curvature(self, prediction: Array, dual: Array) -> Curvature:
        """The Hessian at the prediction, where the gradient is `dual`."""

    @abc.abstractmethod
    def gap(self, prediction: Array, trial: DualTrial) -> Array:
        """An upper bound on `phi(prediction) + phi*(u) - u'prediction`, for the trial's `u`."""

    @abc.abstractmethod
    def is_dual_feasible(self, dual: Array) -> Array:
        """For each row, whether its conjugate is finite, as far as that is known."""

    @abc.abstractmethod
    def prediction_scale(self, prediction: Array, dual: Array, value: Array) -> Array:
        """A change of prediction that moves `phi` by about `value`."""

    # What the search for a direction of recession asks.

    @abc.abstractmethod
    def may_have_faded(self, prediction: Array, dual: Array) -> Array:
        """Whether a term is so small that a solve can seem settled while it runs off."""

    @abc.abstractmethod
    def curvature_in_limit(
        self, prediction: Array, dual: Array, scale: Array, guess: Array
    ) -> Curvature:
        """The Hessian once the terms that seem to fade are gone. The first guess is that all do."""

    @abc.abstractmethod
    def fades_for_ever(self, change: Array, noise: Array, scale: Array) -> Array:
        """Whether `phi` falls along `change` and has no minimum there. `noise` does not count."""

    @property
    def has_weight(self) -> Array:
        """Which entries of the prediction belong to a row that counts."""
        shape = len(self.weights), *self._output_shape
        return lax.broadcast_in_dim(self.weights > 0, shape, (0,))

    def with_offset(self, prediction: Array) -> Array:
        return prediction if self._offset is None else prediction + like(self._offset, prediction)

    def slopes(self, dual: Array) -> Array:
        """The derivative of each row's own loss, where the gradient of `phi` is `dual`."""
        return divide(dual, like(self.weights, dual))

    def has_faded(self, dual: Array, curvature: Array, scale: Array, share: float | Array) -> Array:
        """Which entries have less than `share` of the mean slope, and would within `scale`.

        So it is with a label that is predicted with certainty, or a count of zero and no rate.
        """
        influence = self.slopes(jnp.abs(dual) + scale * curvature)
        return ~(influence > share * jnp.sum(jnp.abs(dual))) & self.has_weight

    def coupled_curvature(self, prediction: Array, diagonal: Array) -> Curvature:
        """The whole Hessian, as `diagonal` and what JAX finds beside it."""
        times_hessian = jax.linearize(jax.grad(self), prediction)[1]
        return Curvature(diagonal, Partial(_off_diagonal, times_hessian, diagonal))


def like(by_row: Array, prediction: Array) -> Array:
    """Repeats one value a row for each of the row's outputs."""
    return lax.broadcast_in_dim(by_row, prediction.shape, range(by_row.ndim))


def on_rows(kept: Array, entries: Array) -> Array:
    """An array like the prediction, with zeros in the rows that are not `kept`."""
    return jnp.where(like(kept, entries), entries, 0)


def _off_diagonal(times_hessian: Callable[[Array], Array], diagonal: Array, change: Array) -> Array:
    return times_hessian(change) - diagonal * change
