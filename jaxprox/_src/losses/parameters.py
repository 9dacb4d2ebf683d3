"""What needs care in the parameters of a user's formula."""

import jax
from jax import Array

from jaxprox._src.data.data import Data
from jaxprox._src.losses.formula import Formula, has_conjugate
from jaxprox._src.support.traced import Traced


def _example_rows(formula: Formula, data: Data, count: int) -> tuple[jax.ShapeDtypeStruct, ...]:
    """The types of a prediction and of the targets, for this many rows."""
    prediction = jax.ShapeDtypeStruct((count, *formula.output_shape), data.matrix.dtype)
    return prediction, jax.ShapeDtypeStruct((count, *data.targets.shape[1:]), data.targets.dtype)


def _row_loss(formula: Formula, prediction: Array, target: Array) -> Array:
    return formula.row_loss(prediction, target)


def per_row_parameters(formula: Formula, data: Data) -> list[str]:
    """The attributes with one entry a row, which must be sharded along with the rows."""
    count = len(data.weights)
    fields = vars(formula).items()
    names = [name for name, value in fields if getattr(value, "shape", ())[:1] == (count,)]
    if names:  # The length may be a coincidence. If so, any other number of rows will do.
        try:
            jax.eval_shape(_row_loss, formula, *_example_rows(formula, data, count + 1))
        except (TypeError, ValueError):
            return names
    return []


class _TracedFormula(Formula):
    """The formula by its traced `row_loss`. Closed forms give way to the defaults."""

    def __init__(self, formula: Formula, data: Data) -> None:
        rows = _example_rows(formula, data, len(data.weights))
        self.formula = formula
        self.margin_based, self.always_finite = formula.margin_based, formula.always_finite
        self.loss = Traced(_row_loss, formula, *rows)
        self.conjugate = Traced(formula.row_conjugate, *rows) if has_conjugate(formula) else None

    @property
    def output_shape(self) -> tuple[int, ...]:
        return self.formula.output_shape

    def row_loss(self, prediction: Array, target: Array) -> Array:
        return self.loss(self.formula, prediction, target)

    def row_conjugate(self, slope: Array, target: Array) -> Array:
        assert self.conjugate is not None
        return self.conjugate(slope, target)


def open_closures(formula: Formula, data: Data) -> Formula:
    """Returns a formula that depends on no traced value but its leaves."""
    traced = _TracedFormula(formula, data)
    return traced if traced.loss.closes_over_tracer else formula
