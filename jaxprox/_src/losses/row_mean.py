"""The weighted mean of a formula over rows. Only this module takes the rows to be independent."""

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxprox._src.data.data import Data
from jaxprox._src.losses.formula import Formula, has_conjugate
from jaxprox._src.losses.whole_loss import Curvature, DualTrial, WholeLoss, like
from jaxprox._src.support import tuning
from jaxprox._src.support.branching import run_cheaply_if
from jaxprox._src.support.checks import expect_shape
from jaxprox._src.support.numerics import divide, dot, epsilon
from jaxprox._src.support.reductions import anywhere

_A_ROW, _AN_ENTRY = "one value a row", "one value for each entry of the prediction"

# Rows with less than these shares of the mean slope are taken, in turn, to be the ones that fade.
_SHARES = (jnp.inf, 1e-3, 1e-7)
_DOUBLINGS = 12


def whole_loss(formula: Formula, data: Data) -> WholeLoss:
    return formula.as_coupled_loss(data) or RowMean(formula, data)


def constant_of(formula: Formula, data: Data) -> Array | None:
    """What the user's loss has beyond `whole_loss`, if anything."""
    rows = formula.row_constant(jnp.asarray(data.targets))
    return None if rows is None else dot(data.weights, rows)


class RowMean(WholeLoss):
    """`sum(weights * row_loss(prediction + offset, targets))`, less any constant."""

    def __init__(self, formula: Formula, data: Data) -> None:
        super().__init__(data, formula.output_shape)
        self._formula = formula

    def __call__(self, prediction: Array) -> Array:
        z = self.with_offset(prediction)
        if self._formula.always_finite:
            return dot(self.weights, self._row_losses(z))
        # A row without weight must not turn an overflow into NaN, in any derivative. One that
        # is safe stays, so that its weight has a derivative.
        sizes = jnp.abs(lax.stop_gradient(self._row_losses(z)))
        kept = (self.weights > 0) | (sizes < jnp.finfo(sizes.dtype).max ** 0.5)
        losses = self._row_losses(jnp.where(like(kept, z), z, 0))
        return dot(self.weights, jnp.where(kept, losses, 0))

    def curvature(self, prediction: Array, dual: Array) -> Curvature:
        z = self.with_offset(prediction)
        result = self._formula.row_curvature(z, self.targets, self.slopes(dual))
        rows = self._checked("row_curvature", result, z.shape, _AN_ENTRY)
        weights = like(self.weights, rows)
        # An infinite curvature, as of `|r| ** 1.5` at zero, would allow no step at all.
        diagonal = jnp.where((weights > 0) & jnp.isfinite(rows), weights * rows, 0)
        return Curvature(diagonal) if z.ndim == 1 else self.coupled_curvature(prediction, diagonal)

    def gap(self, prediction: Array, trial: DualTrial) -> Array:
        z, slopes = self.with_offset(prediction), self.slopes(trial.factor * trial.corrected)
        rows = self._formula.row_duality_gap(z, self.targets, slopes)
        if rows is None:
            products = (slopes * z).reshape(len(slopes), -1).sum(axis=1)
            losses, conjugates = self._row_losses(z), self._row_conjugates(slopes)
            rows = losses + conjugates - products
            rows += epsilon(rows) * jnp.abs(conjugates)  # What rounding may have taken away.
        return dot(self.weights, jnp.where(self.weights > 0, rows, 0))

    def is_dual_feasible(self, dual: Array) -> Array:
        if not has_conjugate(self._formula):
            return jnp.ones(len(dual), bool)
        return self._row_conjugates(self.slopes(dual)) < jnp.inf

    def prediction_scale(self, prediction: Array, dual: Array, value: Array) -> Array:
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

    def may_have_faded(self, prediction: Array, dual: Array) -> Array:
        least = jnp.min(jnp.abs(self.slopes(dual)), where=self.has_weight, initial=jnp.inf)
        return least <= _SHARES[1] * jnp.sum(jnp.abs(dual))

    def curvature_in_limit(
        self, prediction: Array, dual: Array, scale: Array, guess: Array
    ) -> Curvature:
        diagonal, shares = self.curvature(prediction, dual).diagonal, jnp.array(_SHARES, dual.dtype)
        faded = self.has_faded(dual, diagonal, scale, shares[guess])
        beyond = prediction - jnp.where(faded, 1e3 * scale * jnp.sign(dual), 0)
        return self.curvature(beyond, jax.grad(self)(beyond))

    def fades_for_ever(self, change: Array, noise: Array, scale: Array) -> Array:
        """No row's loss may ever rise, and some slope must only tend to zero, unlike a hinge's."""
        change = jnp.where((jnp.abs(change) > noise) & self.has_weight, change, 0)
        size = jnp.max(jnp.abs(change))
        unit, noise = scale * divide(change, size), scale * divide(noise, size)

        def slopes_at(distance: Array) -> Array:
            # A bare product is fused with some sums and not others, which upsets a softmax far out.
            return self.slopes(jax.grad(self)(jnp.nan_to_num(distance * unit)))

        def look(loop: tuple[Array, Array], distance: Array) -> tuple[tuple[Array, Array], None]:
            slopes = jnp.abs(slopes_at(distance))
            steepest = jnp.maximum(loop[0], slopes)
            is_tail = (slopes > 0) & (slopes < epsilon(slopes) * steepest)
            return (steepest, loop[1] | is_tail), None

        def walk(_: Array) -> Array:
            distances = 2 ** jnp.arange(-1, _DOUBLINGS, dtype=unit.dtype) - 0.5
            start = jnp.zeros_like(unit), jnp.zeros_like(unit, bool)
            return anywhere(lax.scan(look, start, distances, unroll=tuning.current().unrolls)[0][1])

        far = jnp.asarray(jnp.finfo(unit.dtype).max ** 0.75, unit.dtype) / jnp.maximum(scale, 1)
        rises = (slopes_at(far) * unit).reshape(len(unit), -1).sum(axis=1)
        return run_cheaply_if((size > 0) & jnp.all(rises <= 2 * noise), walk, jnp.array(False))

    def _row_losses(self, z: Array) -> Array:
        result = self._formula.row_loss_less_constant(z, self.targets)
        return self._checked("row_loss", result, self.weights.shape, _A_ROW)

    def _row_conjugates(self, slopes: Array) -> Array:
        result = self._formula.row_conjugate(slopes, self.targets)
        return self._checked("row_conjugate", result, self.weights.shape, _A_ROW)

    def _checked(self, hook: str, result: Array, shape: tuple[int, ...], meaning: str) -> Array:
        name = f"{self._formula.name_in_messages()}.{hook}"
        expect_shape(name, result, shape, meaning)
        if jnp.iscomplexobj(result):
            raise TypeError(f"{name} must return real numbers, not complex ones")
        return jnp.asarray(result, self.weights.dtype).reshape(shape)  # Even if chex is off.
