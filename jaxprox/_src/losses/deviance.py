"""A loss less that of the saturated model, which predicts each row as well as any could.

For a likelihood this is half the mean deviance. Without the subtraction, folds would differ by
constants that no model can change, and those would swell the standard error.
"""

from collections.abc import Callable
from typing import NamedTuple, TypeGuard

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.scipy.special import gammaln, xlogy

from jaxprox._src.data.data import Data
from jaxprox._src.data.linear_model import Variable
from jaxprox._src.data.shift import to_shifted
from jaxprox._src.losses.base import Loss, formula_of
from jaxprox._src.losses.cox import Cox
from jaxprox._src.losses.formula import Formula
from jaxprox._src.losses.huber import Huber
from jaxprox._src.losses.least_squares import LeastSquares
from jaxprox._src.losses.logistic import Logistic
from jaxprox._src.losses.multinomial import Multinomial
from jaxprox._src.losses.row_mean import RowMean
from jaxprox._src.losses.whole_loss import like
from jaxprox._src.support.node import replace
from jaxprox._src.support.numerics import divide, epsilon

Measure = Callable[[Variable], Array]

_REACH_ZERO = [kind.row_loss for kind in (LeastSquares, Logistic, Multinomial)]
_MOST_TRIALS = 250
_GAUSS_NODES = (0.5 - 12**-0.5, 0.5 + 12**-0.5)


def deviances(loss: Loss, train: Data, test: Data, near: Variable) -> Callable[[Variable], Array]:
    """The function that gives a model's deviances on the rows to train on and to test on.

    Rows that the loss couples cannot be scored alone. Theirs is what they add to the deviance of
    the training rows: the grouped partial likelihood of Verweij and van Houwelingen (1993).

    Args:
        near: A model whose loss is finite.
    """
    odds = jnp.asarray(train.total_weight / test.total_weight, test.weights.dtype)
    if loss.couples_rows:
        weights = (test.weights + odds * train.weights) / (1 + odds)
        test = replace(test, weights=weights, total_weight=train.total_weight + test.total_weight)
    of_train, of_test = _measures(loss, (train, test), near)

    def both(x: Variable) -> Array:
        trained, scored = of_train(x), of_test(x)
        held_out = scored + odds * (scored - trained) if loss.couples_rows else scored
        return jnp.stack([trained, held_out])

    return both


def may_have_outliers(loss: Loss) -> TypeGuard[Huber]:
    """Whether its deviances count far targets as `outliers.held_out_constants` expects."""
    return type(loss).row_loss is Huber.row_loss


def _measures(loss: Loss, parts: tuple[Data, Data], near: Variable) -> list[Measure]:
    """The deviance for each part. They differ only in their weights."""
    losses = [replace(loss, prepared_data=part) for part in parts]
    if type(loss).row_loss in _REACH_ZERO:
        return list(losses)
    if isinstance(loss, Cox) and loss.couples_rows:
        return [_beyond_ties(part) for part in losses]  # type: ignore[arg-type]
    data = loss.prepared_data

    def predict(x: Variable) -> Array:
        return data.predict(to_shifted(x, data.shift))

    if may_have_outliers(loss):  # The training rows say which targets are far.
        excess, train = formula_of(loss).prepared_with(parts[0])
        parts = train, replace(train, weights=parts[1].weights)
    else:
        formula = formula_of(loss)
        rows = RowMean(formula, data)
        excess = _Excess(formula, rows.with_offset(predict(near)), rows.targets)
    return [lambda x, part=part: RowMean(excess, part)(predict(x)) for part in parts]  # type: ignore[misc]


def _beyond_ties(loss: Cox) -> Measure:
    """In the saturated model, an event competes only with those that are tied with it."""
    data, times = loss.prepared_data, loss.risk_sets.joins
    events = jnp.asarray(data.weights * data.targets)
    tied = jax.ops.segment_sum(events, times, len(events))
    least = tied * jnp.log(jnp.where(tied > 0, data.total_weight * tied, 1))
    if loss.is_efron:
        counts = jax.ops.segment_sum((events > 0).astype(events.dtype), times, len(events))
        least += divide(tied, counts) * (gammaln(counts + 1) - xlogy(counts, counts))
    return lambda x: loss(x) - least.sum()


class _Excess(Formula):
    """Each row's loss over its least. A row whose loss has no floor keeps it whole."""

    def __init__(self, formula: Formula, start: Array, target: Array) -> None:
        self.formula, self.always_finite = formula, formula.always_finite
        fixed, start, known = lax.stop_gradient((formula, start, target))
        rows = _descend(fixed, start, known)
        has_floor = rows.has_floor & jnp.isfinite(fixed.row_loss_less_constant(rows.z, known))
        self.best = best = jnp.where(like(has_floor, start), rows.z, start)
        # A Newton step of no length, by which second derivatives see the best prediction move.
        slopes = _slopes(formula, best, target)
        bends = fixed.row_curvature(best, known, lax.stop_gradient(slopes))
        bends = jnp.where(bends > epsilon(best) ** 2, bends, jnp.inf)
        moved = best - jnp.nan_to_num(slopes - lax.stop_gradient(slopes)) / bends
        self.least = jnp.where(has_floor, formula.row_loss_less_constant(moved, target), 0)

    @property
    def output_shape(self) -> tuple[int, ...]:
        return self.formula.output_shape

    def row_loss(self, prediction: Array, target: Array) -> Array:
        """For large counts the difference is mostly rounding, but the slope's integral is not."""
        difference = self.formula.row_loss_less_constant(prediction, target) - self.least
        fixed, way, known, rough = lax.stop_gradient(
            (self, prediction - self.best, target, difference)
        )
        slopes = (_slopes(fixed.formula, fixed.best + t * way, known) for t in _GAUSS_NODES)
        correction = sum(_by_row(slope * way) for slope in slopes) / 2 - rough
        rounding = 16 * epsilon(rough) * jnp.abs(fixed.least)
        return difference + jnp.where(jnp.abs(correction) <= rounding, correction, 0)


def _by_row(entries: Array) -> Array:
    return entries.reshape(len(entries), -1).sum(axis=1)


def _slopes(formula: Formula, z: Array, target: Array) -> Array:
    return jax.grad(lambda z: formula.row_loss_less_constant(z, target).sum())(z)


class _Descent(NamedTuple):
    """For each row: where it is, its way downhill, its step, and whether that way ever ended."""

    z: Array
    way: Array
    step: Array
    has_floor: Array
    trials: Array


def _descend(formula: Formula, start: Array, target: Array) -> _Descent:
    """Each row goes downhill by a step of its own, which grows until it passes the lowest point.

    Only slopes are compared, since values lose half their digits there.
    """

    def downhill(slopes: Array) -> Array:
        return -jnp.nan_to_num(divide(slopes, like(_by_row(jnp.abs(slopes)), slopes)))

    def ahead(rows: _Descent) -> Array:
        return rows.z + like(rows.step, start) * rows.way

    def moves(rows: _Descent) -> Array:
        return (rows.trials < _MOST_TRIALS) & jnp.any(ahead(rows) != rows.z)

    def advance(rows: _Descent) -> _Descent:
        trial = ahead(rows)
        slopes = _slopes(formula, trial, target)
        rise = _by_row(slopes * rows.way)
        falls = (rise <= 0) & jnp.isfinite(formula.row_loss_less_constant(trial, target))
        return _Descent(
            jnp.where(like(falls, start), trial, rows.z),
            jnp.where(like(falls, start), downhill(slopes), rows.way),
            jnp.where(falls, 2 * rows.step, rows.step / 4),
            rows.has_floor | (rise >= 0),
            rows.trials + 1,
        )

    slopes = _slopes(formula, start, target)
    sizes = _by_row(jnp.abs(slopes))
    first = _Descent(start, downhill(slopes), jnp.ones_like(sizes), sizes == 0, jnp.int32(0))
    return lax.while_loop(moves, advance, first)
