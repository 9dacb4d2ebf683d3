"""The objective of a `Loss`, whose data shows far more than a function's values do."""

import functools
import math
from collections.abc import Callable
from typing import Self

import chex
import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.sharding import PartitionSpec

from jaxprox._src.data.linear_model import ModelShape, Variable, coef_of
from jaxprox._src.losses.base import Loss, formula_of
from jaxprox._src.losses.least_squares import LeastSquares
from jaxprox._src.losses.row_mean import constant_of, whole_loss
from jaxprox._src.losses.traced import leaves_by_row
from jaxprox._src.losses.whole_loss import Curvature, WholeLoss, like
from jaxprox._src.matrices.base import Columns
from jaxprox._src.matrices.selection import union_if_shared, with_best_columns
from jaxprox._src.penalties.base import Penalty
from jaxprox._src.penalties.equivalent import as_sparsifying
from jaxprox._src.penalties.except_intercept import ExceptIntercept
from jaxprox._src.penalties.folded_concave import Majorant
from jaxprox._src.penalties.sparsifying import Piece, Sparsifying, is_sparsifying
from jaxprox._src.problem.composite import Point
from jaxprox._src.problem.flat_penalty import FlatPenalty
from jaxprox._src.problem.objective import (
    DeviceWork,
    LeastSquaresForm,
    Objective,
    Own,
    Restriction,
    Result,
    Shared,
)
from jaxprox._src.problem.slope_record import SlopeRecord
from jaxprox._src.support.branching import run_cheaply_if
from jaxprox._src.support.node import replace
from jaxprox._src.support.numerics import divide, epsilon, matmul
from jaxprox._src.support.reductions import anywhere
from jaxprox._src.support.trees import cast
from jaxprox._src.support.types import HostOrDevice, PyTree


class LinearObjective(Objective):
    """`A` is the data, with a column of ones for an intercept, and `phi` is the formula's mean.

    Attributes:
        data: The loss's data.
        formula: The rest of the loss.
        coef_penalty: The user's penalty, which sees no intercept.
    """

    def __init__(self, loss: Loss, penalty: Penalty) -> None:
        self.formula, self.data = formula_of(loss).prepared_with(loss.prepared_data)
        self.coef_penalty = cast(penalty, self.data.matrix.dtype)
        self.layout = self.model_shape.layout()

    @property
    def model_shape(self) -> ModelShape:
        return self.data.model_shape(self.formula.output_shape)

    @property
    def shift(self) -> HostOrDevice | None:
        return self.data.shift

    def shifted_sizes(self, x: Array) -> Array:
        """The size of the terms that `shift` adds to the intercept, and so of their rounding."""
        if self.shift is None:
            return jnp.zeros(self.formula.output_shape, x.dtype)
        return matmul(jnp.abs(self.shift), jnp.abs(self.coef(x)))

    def rounded_sizes(self, x: Array) -> Array:
        """Users get an intercept that is shifted back."""
        return jnp.abs(x) + self.flat(jnp.zeros_like(self.coef(x)), self.shifted_sizes(x))

    def as_variable(self, name: str, x: PyTree) -> Variable:
        if x is not None:
            return self.model_shape.check(name, x)
        zeros, absent = self.model_shape.zeros(), self.absent_outputs()
        if absent is None:
            return zeros
        coef = coef_of(zeros)
        # Newton steps of 1 would take long to leave them behind.
        behind = jnp.where(absent, math.log(epsilon(coef)), jnp.zeros_like(absent, coef.dtype))
        return self.model_shape.variable(coef, behind)

    def absent_outputs(self) -> Array | None:
        """Which intercepts are known to fall for ever, if any can be."""
        return self.formula.absent_outputs(self.data) if self.data.has_intercept else None

    def coef(self, x: Array) -> Array:
        """The coefficients in a flat vector."""
        return coef_of(self.layout.unflatten(x))

    def flat(self, coef: Array, at_intercept: chex.Numeric) -> Array:
        """The flat vector with these values at the coefficients and at any intercept."""
        return self.layout.flatten(self.model_shape.variable(coef, at_intercept))

    def contrasts(self, x: Array) -> Array:
        """Takes out what a column's outputs have in common, to which a softmax is blind."""
        if not self.formula.output_shape:
            return x
        by_column = x.reshape(-1, math.prod(self.formula.output_shape))
        is_whole = jnp.all(by_column != 0, axis=1, keepdims=True) & (by_column.shape[1] > 1)
        return (by_column - jnp.where(is_whole, by_column.mean(axis=1, keepdims=True), 0)).ravel()

    @property
    def penalty(self) -> FlatPenalty:
        h = self.coef_penalty
        return FlatPenalty(ExceptIntercept(h) if self.data.has_intercept else h, self.layout)

    @property
    def sparsifying_penalty(self) -> Sparsifying:
        """`coef_penalty`, for callers that have made sure of its kind."""
        assert is_sparsifying(self.coef_penalty)
        return self.coef_penalty

    def with_sparsifying_penalty(self) -> Self | None:
        """The same objective with a `Sparsifying` penalty, if it can be written so."""
        penalty = as_sparsifying(self.coef_penalty)
        return None if penalty is None else self.with_coef_penalty(cast(penalty, self.layout.dtype))

    def unpenalised(self) -> Array:
        """Which coordinates a `Sparsifying` penalty does not charge for."""
        coef = jnp.zeros(self.model_shape.coef_shape, self.layout.dtype)
        return self.flat(self.sparsifying_penalty.unpenalised_entries(coef), True) != 0

    def with_coef_penalty(self, penalty: Penalty) -> Self:
        return replace(self, coef_penalty=penalty)

    def smooth_piece(self, x: Array) -> Piece:
        """Where a `Sparsifying` penalty is smooth around `x`."""
        low, high = self.sparsifying_penalty.smooth_piece(self.coef(x))
        return Piece(self.flat(low, -jnp.inf), self.flat(high, jnp.inf))

    def _with_majorant(self, x: Array) -> Self:
        return self.with_coef_penalty(self.coef_penalty.convex_majorant_at(self.coef(x)))

    def without_majorant(self) -> Self:
        """Undoes `majorised_at`."""
        h = self.coef_penalty
        return self.with_coef_penalty(h.exact) if isinstance(h, Majorant) else self

    @property
    def constant(self) -> Array | None:
        return constant_of(self.formula, self.data)

    @property
    def whole_loss(self) -> WholeLoss:
        return whole_loss(self.formula, self.data)

    def predict(self, x: Array) -> Array:
        return self.data.predict(self.layout.unflatten(x))

    def phi(self, prediction: Array) -> Array:
        return self.whole_loss(prediction)

    def pull_back(self, dual: Array) -> Array:
        return self.layout.flatten(self.data.pull_back(dual))

    def uses_columns(self, x: Array) -> Array:
        """Whether a vector or a mask holds any coefficient, and not only the intercept."""
        return anywhere(self.coef(x.astype(self.layout.dtype)) != 0)

    def predict_if(self, uses_columns: Array, x: Array) -> Array:
        """`predict`. Unless `uses_columns`, the coefficients are zero and `A` is not read."""
        if not self.data.has_intercept:
            return self.predict(x)
        shape = len(self.data.weights), *self.formula.output_shape
        constant = jnp.broadcast_to(self.layout.unflatten(x).intercept, shape)
        return run_cheaply_if(uses_columns, lambda _: self.predict(x), constant)

    def pull_back_if(self, uses_columns: Array, dual: Array) -> Array:
        """`pull_back`. Unless `uses_columns`, only the intercept's part is wanted."""
        if not self.data.has_intercept:
            return self.pull_back(dual)
        part = self.flat(jnp.zeros(self.model_shape.coef_shape, dual.dtype), dual.sum(0))
        return run_cheaply_if(uses_columns, lambda _: self.pull_back(dual), part)

    def weighted_squares(self, weights: Array) -> Array:
        """The diagonal of `A' diag(weights) A`, for weights in the shape of the prediction."""
        by_output = lax.map(self.data.matrix.column_squares, weights.reshape(len(weights), -1).T)
        return self.flat(by_output.T.reshape(self.model_shape.coef_shape), weights.sum(axis=0))

    def curvature(self, point: Point) -> Curvature:
        """The Hessian of `phi`."""
        return self.whole_loss.curvature(point.prediction, point.dual)

    @property
    def factors_of_dual(self) -> dict[str, PyTree]:
        return {"matrix": self.data.matrix, "weights": self.data.weights}

    def dual_near(self, x: Array, accurate: Array) -> Array:
        """Each row's is in proportion to its weight."""
        if self.formula.couples_rows:
            return super().dual_near(x, accurate)
        weights = self.whole_loss.weights
        fixed = jnp.where(weights > 0, lax.stop_gradient(weights), weights)
        dual = jax.grad(whole_loss(self.formula, replace(self.data, weights=fixed)))(
            self.predict(x)
        )
        return like(divide(weights, fixed, 1.0), dual) * (dual + lax.stop_gradient(accurate - dual))

    def mean_squares(self) -> Array:
        """For each coordinate, the mean square of the data that it multiplies."""
        return self.flat(self.model_shape.for_each_output(self.data.column_squares), 1)

    def prediction_scale(self, point: Point) -> Array:
        """A change of prediction that moves the objective by about its own size."""
        return self.whole_loss.prediction_scale(point.prediction, point.dual, point.magnitude)

    def hessian_diagonal(self, x: Array) -> Array:
        """A column whose rows have all faded keeps a trace, so that its step stays finite."""
        curvatures = self.curvature(self.evaluate(x)).diagonal
        trace = epsilon(x) ** 2 * jnp.sum(curvatures) * self.mean_squares()
        return self.weighted_squares(curvatures) + trace

    def length_scales(self, point: Point, record: SlopeRecord | None) -> Array:
        return self.prediction_scale(point) * lax.rsqrt(self.mean_squares())

    def prepared(self) -> Self:
        return replace(self, data=replace(self.data, matrix=self.data.matrix.prepared()))

    def zero_negligible(self, x: Array, point: Point, tol: chex.Numeric) -> Array:
        if not is_sparsifying(self.coef_penalty):
            return x
        effects = jnp.abs(x) * jnp.sqrt(self.mean_squares())
        length = self.prediction_scale(point)
        bend = jnp.sum(self.curvature(point).diagonal) / math.prod(self.formula.output_shape)
        # An outlier lengthens the scale, but not the move that turns the slopes.
        length = jnp.minimum(divide(2 * point.magnitude, length * bend, length), length)
        return jnp.where(effects <= tol * length, 0, x)

    def restricted_to(self, columns: Columns | None) -> Restriction:
        """Keeps only `columns` of the data, or all for None. The penalty is left as it is."""
        if columns is None:
            return Restriction(self, None, self.layout.size)
        data = self.data.take(columns)
        part = replace(self, data=data, layout=data.model_shape(self.formula.output_shape).layout())
        return Restriction(part, self.model_shape.coordinates(columns.indices), self.layout.size)

    def on_support(
        self, support: Array, solve: Callable[[Restriction], Result], blank: Result
    ) -> Result:
        matrix = self.data.matrix
        used = union_if_shared(matrix, self.model_shape.max_by_column(support) != 0)
        count = jnp.sum(used, dtype=jnp.int32)

        def on_columns(columns: Columns | None, _: Result) -> Result:
            return solve(self.restricted_to(columns))

        return with_best_columns(matrix.capacities(), used, count, count, on_columns, blank)

    def least_squares_form(self) -> LeastSquaresForm | None:
        if type(self.formula).row_loss is not LeastSquares.row_loss or self.formula.output_shape:
            return None
        return LeastSquaresForm(self.data.weights, self.data.matrix.is_dense)

    def on_devices(self, work: DeviceWork[Own, Shared, Result], own: Own, shared: Shared) -> Result:
        mesh = self.data.mesh
        if mesh is None:
            return super().on_devices(work, own, shared)

        def on_device(objective: LinearObjective, own: Own, shared: Shared) -> Result:
            local = replace(objective, data=objective.data.local())
            return work(local, functools.partial(lax.psum, axis_name=mesh.axes), own, shared)

        whole = PartitionSpec()
        by_row = leaves_by_row(self.formula, self.data)
        formula = jax.tree.map(lambda is_split: mesh.split if is_split else whole, by_row)
        specs = jax.tree.map(lambda _: whole, self)
        specs = replace(specs, data=self.data.specs(mesh), formula=formula)
        run = mesh.map(on_device, (specs, mesh.split, whole), (mesh.split, whole))
        return run(self, own, shared)


def as_linear(objective: Objective) -> LinearObjective:
    """For a method or a rule whose `check` has refused plain functions."""
    assert isinstance(objective, LinearObjective)
    return objective
