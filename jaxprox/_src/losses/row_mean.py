"""A loss as a function `phi` of the whole prediction: the weighted mean of its formula.

Only this module assumes that the rows are independent.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.tree_util import Partial

from jaxprox._src.data.data import Data
from jaxprox._src.losses.formula import Formula, has_conjugate
from jaxprox._src.support.checks import expect_shape
from jaxprox._src.support.numerics import divide, dot, epsilon

_A_ROW, _AN_ENTRY = "one value a row", "one value for each entry of the prediction"


class Curvature(NamedTuple):
    """The Hessian of `phi`: its diagonal and, if it has any, the product with its other entries."""

    diagonal: Array
    off_diagonal: Callable[[Array], Array] | None = None

    def apply(self, change: Array) -> Array:
        if self.off_diagonal is None:
            return self.diagonal * change
        return self.diagonal * change + self.off_diagonal(change)

    def on_rows(self, kept: Array) -> "Curvature":
        """The Hessian without the rows that are not `kept`."""
        diagonal, others = _on_rows(kept, self.diagonal), self.off_diagonal
        if others is None:
            return Curvature(diagonal)
        return Curvature(diagonal, lambda change: _on_rows(kept, others(change)))


class RowMean:
    """`phi(prediction) = sum(weights * row_loss(prediction, targets))`.

    Its gradient is called `dual`: at the optimum, it solves the dual problem.
    """

    def __init__(self, formula: Formula, data: Data) -> None:
        self._formula = formula
        self._targets = jnp.asarray(data.targets)
        self._weights = jnp.asarray(data.weights)

    def __call__(self, prediction: Array) -> Array:
        if self._formula.always_finite:
            return dot(self._weights, self._row_losses(prediction))
        # A row without weight must not turn an overflow into NaN, in any derivative. One that
        # is safe stays, so that its weight has a derivative.
        sizes = jnp.abs(lax.stop_gradient(self._row_losses(prediction)))
        kept = (self._weights > 0) | (sizes < jnp.finfo(sizes.dtype).max ** 0.5)
        losses = self._row_losses(jnp.where(_like(kept, prediction), prediction, 0))
        return dot(self._weights, jnp.where(kept, losses, 0))

    @property
    def has_weight(self) -> Array:
        """Which entries of the prediction belong to a row that counts."""
        shape = len(self._weights), *self._formula.output_shape
        return lax.broadcast_in_dim(self._weights > 0, shape, (0,))

    def slopes(self, dual: Array) -> Array:
        """The derivative of each row's own loss, where the gradient of `phi` is `dual`."""
        return divide(dual, _like(self._weights, dual))

    def curvature(self, prediction: Array, dual: Array) -> Curvature:
        """The Hessian at the prediction, where the gradient is `dual`."""
        result = self._formula.row_curvature(prediction, self._targets, self.slopes(dual))
        rows = self._checked("row_curvature", result, prediction.shape, _AN_ENTRY)
        weights = _like(self._weights, rows)
        # An infinite curvature, as of `|r| ** 1.5` at zero, would allow no step at all.
        diagonal = jnp.where((weights > 0) & jnp.isfinite(rows), weights * rows, 0)
        if prediction.ndim == 1:
            return Curvature(diagonal)
        times_hessian = jax.linearize(jax.grad(self), prediction)[1]
        return Curvature(diagonal, Partial(_off_diagonal, times_hessian, diagonal))

    def gap(self, prediction: Array, dual: Array) -> Array:
        """`phi(prediction) + phi*(dual) - dual'prediction`, which is zero at the gradient."""
        slopes = self.slopes(dual)
        rows = self._formula.row_duality_gap(prediction, self._targets, slopes)
        if rows is None:
            products = (slopes * prediction).reshape(len(slopes), -1).sum(axis=1)
            losses, conjugates = self._row_losses(prediction), self._row_conjugates(slopes)
            rows = losses + conjugates - products
            rows += epsilon(rows) * jnp.abs(conjugates)  # What rounding may have taken away.
        return dot(self._weights, jnp.where(self._weights > 0, rows, 0))

    def is_dual_feasible(self, dual: Array) -> Array:
        """For each row, whether its conjugate is finite, as far as that is known."""
        if not has_conjugate(self._formula):
            return jnp.ones(len(dual), bool)
        return self._row_conjugates(self.slopes(dual)) < jnp.inf

    def on_rows(self, kept: Array, entries: Array) -> Array:
        """An array like the prediction, with zeros in the rows that are not `kept`."""
        return _on_rows(kept, entries)

    def has_faded(self, dual: Array, curvature: Array, scale: Array, share: float | Array) -> Array:
        """Which entries have less than `share` of the mean slope, and would within `scale`.

        So it is with a label that is predicted with certainty, or a count of zero and no rate.
        """
        influence = self.slopes(jnp.abs(dual) + scale * curvature)
        return ~(influence > share * jnp.sum(jnp.abs(dual))) & self.has_weight

    def prediction_scale(self, prediction: Array, dual: Array, value: Array) -> Array:
        """A change of prediction that moves `phi` by about `value`."""
        known = self._formula.prediction_scale(value)
        if known is not None:
            return self._checked("prediction_scale", known, (), "a scalar")
        # The root of `slope t + curvature t^2 / 2 = value`, in a form that cannot overflow.
        slope = jnp.sum(jnp.abs(dual))
        curvature = jnp.sum(jnp.maximum(self.curvature(prediction, dual).diagonal, 0))
        t = divide(2 * value, slope + jnp.hypot(slope, jnp.sqrt(2 * curvature) * jnp.sqrt(value)))
        # One sharp row can make that far too short, and so end a solve early. By convexity, the
        # true rise over `t` gives a length that is long enough.
        rise = self(prediction + jnp.where(dual < 0, -t, t)) - self(prediction)
        secant_slope = jnp.fmax(slope, divide(rise - 8 * epsilon(value) * value, t))
        return jnp.maximum(t, divide(value, secant_slope))

    def _row_losses(self, prediction: Array) -> Array:
        result = self._formula.row_loss(prediction, self._targets)
        return self._checked("row_loss", result, self._weights.shape, _A_ROW)

    def _row_conjugates(self, slopes: Array) -> Array:
        result = self._formula.row_conjugate(slopes, self._targets)
        return self._checked("row_conjugate", result, self._weights.shape, _A_ROW)

    def _checked(self, hook: str, result: Array, shape: tuple[int, ...], meaning: str) -> Array:
        name = f"{type(self._formula).__name__}.{hook}"
        expect_shape(name, result, shape, meaning)
        if jnp.iscomplexobj(result):
            raise TypeError(f"{name} must return real numbers, not complex ones")
        return jnp.asarray(result, self._weights.dtype).reshape(shape)  # Even if chex is off.


def _like(by_row: Array, prediction: Array) -> Array:
    """Repeats one value a row for each of the row's outputs."""
    return lax.broadcast_in_dim(by_row, prediction.shape, (0,))


def _on_rows(kept: Array, entries: Array) -> Array:
    return jnp.where(_like(kept, entries), entries, 0)


def _off_diagonal(times_hessian: Callable[[Array], Array], diagonal: Array, change: Array) -> Array:
    return times_hessian(change) - diagonal * change
