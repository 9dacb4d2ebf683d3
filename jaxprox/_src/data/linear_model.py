"""The variable of a loss: coefficients, and perhaps an intercept."""

import math
from collections.abc import Callable
from typing import NamedTuple

import chex
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from numpy.typing import ArrayLike

from jaxprox._src.support import checks
from jaxprox._src.support.naming import public
from jaxprox._src.support.trees import Layout
from jaxprox._src.support.types import PyTree


@public
class LinearModel(NamedTuple):
    """The variable `x` of a loss with an intercept."""

    coef: Array
    intercept: Array


Variable = Array | LinearModel


def coef_of(x: Variable) -> Array:
    return x.coef if isinstance(x, LinearModel) else x


class ModelShape(NamedTuple):
    """The form of a variable, and where its parts lie once it is flat: the intercept comes last.

    Attributes:
        num_columns: The columns of the data. Each has one coefficient an output.
        outputs: The shape of one row's prediction, which is also that of the intercept.
        has_intercept: Whether the variable is a `LinearModel`, or only its coefficients.
        dtype: That of the data.
    """

    num_columns: int
    outputs: tuple[int, ...]
    has_intercept: bool
    dtype: np.dtype

    @property
    def coef_shape(self) -> tuple[int, ...]:
        return self.num_columns, *self.outputs

    def layout(self) -> Layout:
        coef, intercept = (
            jax.ShapeDtypeStruct(s, self.dtype) for s in (self.coef_shape, self.outputs)
        )
        return Layout(LinearModel._make((coef, intercept)) if self.has_intercept else coef)

    def variable(self, coef: Array, intercept: chex.Numeric) -> Variable:
        """These coefficients with, if the model has an intercept, this one for every output."""
        if not self.has_intercept:
            return coef
        return LinearModel(coef, jnp.full(self.outputs, intercept, coef.dtype))

    def zeros(self) -> Variable:
        return self.variable(jnp.zeros(self.coef_shape, self.dtype), 0)

    def check(
        self, name: str, x: PyTree, as_array: Callable[..., PyTree] = jnp.asarray
    ) -> Variable:
        """Checks the shapes of a user's `x`, and gives it the dtype of the data."""

        def convert(given: ArrayLike, shape: tuple[int, ...]) -> Array:
            array = checks.as_array(name, given, or_complex=self.dtype.kind == "c")
            if array.shape != shape:
                raise ValueError(f"{name} has shape {array.shape}, but A needs {shape}")
            return as_array(array, self.dtype)

        if not self.has_intercept:
            return convert(x, self.coef_shape)
        if not (isinstance(x, tuple) and len(x) == 2):
            raise ValueError(f"{name} must be a pair (coef, intercept), since intercept=True")
        return LinearModel(convert(x[0], self.coef_shape), convert(x[1], self.outputs))

    def for_each_output(self, by_column: chex.Array) -> Array:
        """Repeats one value a column, into the shape of the coefficients."""
        return jnp.broadcast_to(by_column, self.coef_shape[::-1]).T

    def max_by_column(self, flat: Array) -> Array:
        """The largest entry of a flat variable for each column of the data."""
        return flat[: math.prod(self.coef_shape)].reshape(self.num_columns, -1).max(axis=1)

    def coordinates(self, columns: Array) -> Array:
        """Where the coefficients of `columns`, and the intercept, lie in a flat variable."""
        outputs = math.prod(self.outputs)
        if self.has_intercept:
            columns = jnp.append(columns, jnp.int32(self.num_columns))
        return (columns[:, None] * outputs + jnp.arange(outputs, dtype=jnp.int32)[None]).ravel()
