"""A user's formula, as its traces."""

import contextlib
import functools

import jax
from jax import Array

from jaxprox._src.data.data import Data
from jaxprox._src.losses.formula import Formula
from jaxprox._src.losses.parameters import example_rows, is_per_row
from jaxprox._src.staging.traced import Traced
from jaxprox._src.staging.varying import with_true_types
from jaxprox._src.support.node import replace
from jaxprox._src.support.trees import types_of

_Traces = dict[str, Traced[Array]]


class TracedFormula(Formula):
    """Its hooks are traced for all the rows and, if those are sharded, for one device's."""

    _parameters: list[float | Array]

    def __init__(self, formula: Formula, data: Data) -> None:
        self.margin_based, self.always_finite = formula.margin_based, formula.always_finite
        self._name = formula.name_in_messages()
        self._output_shape = tuple(formula.output_shape)
        vars(self)["_parameters"] = jax.tree.leaves(formula)  # Leaves, even if all are integers.
        kinds, count = types_of(formula, data.matrix.dtype), len(data.weights)
        self._traces = [_traces(kinds, data, count)]
        if data.mesh is not None:
            by_row, count = is_per_row(kinds, data), count // data.mesh.size
            self.per_row = tuple(jax.tree.leaves(by_row))
            local = jax.tree.map(
                lambda cut, a: a.update(shape=(count, *a.shape[1:])) if cut else a, by_row, kinds
            )
            with contextlib.suppress(TypeError, ValueError):  # Few methods need them.
                self._traces.append(_traces(local, data, count))

    @property
    def output_shape(self) -> tuple[int, ...]:
        return self._output_shape

    def name_in_messages(self) -> str:
        return self._name

    def has_own_hook(self, hook: str) -> bool:
        return hook in self._traces[0]

    def row_loss(self, prediction: Array, target: Array) -> Array:
        return self._call("row_loss", prediction, target)

    def row_conjugate(self, slope: Array, target: Array) -> Array:
        return self._call("row_conjugate", slope, target)

    def row_curvature(self, prediction: Array, target: Array, slope: Array) -> Array:
        if not self.has_own_hook("row_curvature"):
            return super().row_curvature(prediction, target, slope)
        return self._call("row_curvature", prediction, target, slope)

    def prediction_scale(self, value: Array) -> Array | None:
        return (
            self._call("prediction_scale", value) if self.has_own_hook("prediction_scale") else None
        )

    def _call(self, hook: str, *args: Array) -> Array:
        for traces in self._traces:
            if traces[hook].accepts(self._parameters, *args):
                return traces[hook](self._parameters, *args)
        raise ValueError(f"{self._name}.{hook} must treat each row by itself to be sharded")


def leaves_by_row(formula: Formula, data: Data) -> Formula:
    """`is_per_row`. For a user's formula it was found while that could still be traced."""
    if not isinstance(formula, TracedFormula):
        return is_per_row(formula, data)
    return replace(jax.tree.map(lambda _: False, formula), _parameters=list(formula.per_row))


def _traces(formula: Formula, data: Data, count: int) -> _Traces:
    prediction, target = example_rows(formula, data, count)
    examples = {
        "row_loss": (prediction, target),
        "row_conjugate": (prediction, target),
        "row_curvature": (prediction, target, prediction),
        "prediction_scale": (prediction.update(shape=()),),
    }

    def call(hook: str, formula: Formula, *args: Array) -> Array:
        return getattr(formula, hook)(*args)

    return {
        hook: Traced(with_true_types(functools.partial(call, hook)), formula, *example)
        for hook, example in examples.items()
        if formula.has_own_hook(hook)
    }
