"""All that a loss knows of its samples, and nothing of its formula."""

from collections.abc import Callable, Iterator
from typing import Self

import chex
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.sharding import PartitionSpec

from jaxprox._src.data.linear_model import LinearModel, ModelShape, Variable, coef_of
from jaxprox._src.matrices.base import Columns, Matrix, is_long_sum
from jaxprox._src.matrices.complex import ComplexMatrix
from jaxprox._src.matrices.convert import column_squares
from jaxprox._src.matrices.sharded import RowMesh
from jaxprox._src.matrices.transposable import transposable_matvec
from jaxprox._src.staging.precision import Samples
from jaxprox._src.support import checks
from jaxprox._src.support.checks import Rule
from jaxprox._src.support.complex_numbers import complex_dtype
from jaxprox._src.support.naming import storable
from jaxprox._src.support.node import replace
from jaxprox._src.support.types import HostOrDevice


@storable
class Data(Samples):
    """A matrix with a target and a weight for each row.

    Attributes:
        matrix: The user's `A`, less `shift`. Sharding may pad it with rows that have no weight.
        targets: The user's `b`, in the form that the formula reads.
        weights: The rows' shares of the loss, which sum to 1.
        total_weight: The sum of the user's weights, by which `weights` were divided.
        shift: What was taken from each column. None if the model has no intercept to absorb it.
        column_squares: The weighted mean square of each column of `matrix`.
        mesh: How the rows are split over devices, or None if they are not.
        num_rows: The rows that a user can index.
        offset: What is added to each row's prediction, or None.
    """

    offset: HostOrDevice | None = None  # So data without one has the structure that was stored.

    def __init__(
        self,
        *,
        matrix: Matrix,
        targets: HostOrDevice,
        weights: HostOrDevice,
        total_weight: float | Array,
        shift: HostOrDevice | None,
        column_squares: HostOrDevice,
        mesh: RowMesh | None,
        num_rows: int,
        offset: HostOrDevice | None = None,
    ) -> None:
        self.matrix = matrix
        self.targets = targets
        self.weights = weights
        self.total_weight = total_weight
        self.shift = shift
        self.column_squares = column_squares
        self.mesh = mesh
        self.num_rows = num_rows
        if offset is not None:
            self.offset = offset

    @property
    def dtype(self) -> np.dtype:
        return self.matrix.dtype

    @property
    def has_intercept(self) -> bool:
        return self.shift is not None

    @property
    def is_complex(self) -> bool:
        return isinstance(self.matrix, ComplexMatrix)

    def input_rules(self) -> Iterator[Rule]:
        message = "A must be free of NaN, infinity and entries whose squares overflow"
        yield Rule(message, self.column_squares, lambda squares: squares < np.inf)
        yield checks.finite("b", self.targets)
        yield checks.nonnegative("sample_weight", self.weights)
        if self.offset is not None:
            yield checks.finite("offset", self.offset)

    def model_shape(self, outputs: tuple[int, ...]) -> ModelShape:
        """The form of a variable that predicts an array of shape `outputs` for each row."""
        dtype = complex_dtype(self.dtype) if self.is_complex else self.dtype
        return ModelShape(self.matrix.shape[1], outputs, self.has_intercept, dtype)

    def predict(self, x: Variable, for_autodiff: bool = False) -> Array:
        """`matrix @ coef + intercept`, for an `x` that has been through `to_shifted`.

        A solve calls `pull_back` itself. `for_autodiff` gives JAX a transpose that is as precise.
        """
        is_long = for_autodiff and not self.is_complex and is_long_sum(self.num_rows, self.dtype)
        coef = coef_of(x)
        product = transposable_matvec(self.matrix, coef) if is_long else self.matrix.matvec(coef)
        return product + x.intercept[None] if isinstance(x, LinearModel) else product

    def pull_back(self, dual: Array) -> Variable:
        """The transpose of `predict`."""
        coef = self.matrix.rmatvec(dual)
        return LinearModel(coef, dual.sum(axis=0)) if self.has_intercept else coef

    def reweighted(self, counts: Array) -> Self:
        """The same data, with each row counted this many times."""
        chex.assert_equal_shape([counts, self.weights])
        weights = counts * self.weights
        share = weights.sum()
        total, weights = share * jnp.asarray(self.total_weight, share.dtype), weights / share
        squares = column_squares(self.matrix, weights)
        return replace(self, weights=weights, total_weight=total, column_squares=squares)

    def take(self, columns: Columns) -> Self:
        """Keeps only these columns. The shift is left whole, since methods never read it."""
        squares = jnp.asarray(self.column_squares)[columns.indices]
        return replace(self, matrix=self.matrix.take(columns), column_squares=squares)

    def map_rows(self, function: Callable[[HostOrDevice], object]) -> Self:
        """Applies `function` to each array with one entry a row, the matrix aside."""
        by_row = {"targets": self.targets, "weights": self.weights, "offset": self.offset}
        return replace(self, **{name: function(a) for name, a in by_row.items() if a is not None})

    def specs(self, mesh: RowMesh) -> Self:
        """How each array is split, as `shard_map` wants to know."""
        whole = jax.tree.map(lambda _: PartitionSpec(), self)
        return replace(whole.map_rows(lambda _: mesh.split), matrix=self.matrix.specs(mesh.axes))

    def local(self) -> Self:
        """Inside `shard_map`, this device's rows."""
        return replace(self, matrix=self.matrix.local())
