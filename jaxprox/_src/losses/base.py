"""The base of the built-in losses."""

import abc
import math
from collections.abc import Iterator
from typing import Any, NamedTuple, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.sharding import PartitionSpec

from jaxprox._src import checks, platform
from jaxprox._src.checks import Checked, Rule
from jaxprox._src.compilation import compiled
from jaxprox._src.matrices.base import Columns
from jaxprox._src.matrices.convert import check_matrix, to_matrix
from jaxprox._src.matrices.offsets import without_offsets
from jaxprox._src.matrices.sharded import RowMesh
from jaxprox._src.numerics import dot, matmul
from jaxprox._src.trees import PyTree

_DATA = ("_matrix", "_offsets", "_column_squares", "_weights", "_targets")


class LinearModel(NamedTuple):
    """The variable `x` of a loss with an intercept."""

    coef: Array
    intercept: Array


def to_shifted(x: PyTree, offsets: Array | None) -> PyTree:
    """The model that predicts from `A - offsets` what `x` predicts from `A`.

    Methods, and the private parts of a loss, see only this form.
    """
    return x if offsets is None else LinearModel(x.coef, x.intercept + matmul(offsets, x.coef))


def from_shifted(x: PyTree, offsets: Array | None) -> PyTree:
    return x if offsets is None else to_shifted(x, -offsets)


class Curvature(NamedTuple):
    """The Hessian in each row's prediction: `diag(added) - removed removed'`."""

    added: Array
    removed: Array | None = None

    @property
    def diagonal(self) -> Array:
        return self.added if self.removed is None else self.added - self.removed**2

    def apply(self, change: Array) -> Array:
        if self.removed is None:
            return self.added * change
        overlap = jnp.sum(self.removed * change, axis=1, keepdims=True)
        return self.added * change - self.removed * overlap


def _as_column(name: str, value: Any, num_rows: int) -> Any:
    array = checks.as_array(name, value)
    if array.shape not in ((num_rows,), (num_rows, 1)):
        raise ValueError(f"{name} has shape {array.shape}, but A has {num_rows} rows")
    local = isinstance(array, Array) and checks.is_concrete(array) and len(array.devices()) == 1
    return (jax.device_get(array) if local else array).reshape(num_rows)


def _normalise(sample_weight: Any, num_rows: int, dtype: np.dtype) -> Any:
    if sample_weight is None:
        return np.full(num_rows, 1 / num_rows, dtype), float(num_rows)
    weights = _as_column("sample_weight", sample_weight, num_rows).astype(dtype)
    checks.nonnegative("sample_weight", weights).enforce()
    total = abs(weights).sum()  # Traced negative weights must stay negative, to be seen.
    checks.positive("the sum of sample_weight", total).enforce()
    return weights / total, checks.as_scalar("sample_weight", total)


class Loss(Checked, abc.ABC):
    """A weighted mean over rows of a function of the prediction `A @ x`.

    Args:
        A: The data, one row a sample: NumPy, JAX, SciPy sparse, BCOO, a list or a DataFrame.
        b: The targets, one a row.
        sample_weight: Nonnegative weights of the rows. Equal by default.
        intercept: Whether to add an unpenalised constant to the prediction. If so, `x` is a
            `LinearModel`.
    """

    _flattens = False  # Whether the curvature fades as a good prediction is scaled up.
    _offsets: Any

    def __init__(
        self, A: Any, b: Any, *, sample_weight: Any = None, intercept: bool = False
    ) -> None:
        if not isinstance(intercept, (bool, np.bool_)):
            raise TypeError(f"intercept must be True or False, not {intercept!r}")
        A = check_matrix(A)
        b = _as_column("b", b, A.shape[0])
        dtype = checks.working_dtype(A.dtype, b.dtype)
        self._rows = RowMesh.of(A)
        with np.errstate(over="ignore", invalid="ignore"):  # The rules report these.
            self._weights, self._total_weight = _normalise(sample_weight, A.shape[0], dtype)
            A, self._offsets = without_offsets(A, dtype, self._weights) if intercept else (A, None)
            self._matrix, self._column_squares = to_matrix(A, dtype, self._weights)
            self._targets = self._encode(b.astype(dtype))
        self.intercept = bool(intercept)
        self._num_rows = int(A.shape[0])  # Sharding may pad the matrix with more.
        self._enforce()
        arrays = {name: value for name, value in vars(self).items() if name in _DATA}
        if self._rows is None and not platform.keeps_on_host(math.prod(A.shape) * dtype.itemsize):
            vars(self).update(jax.device_put(arrays))

    def __call__(self, x: PyTree) -> Array:
        """Returns the loss at `x`."""
        return _value(self, self._as_variable("x", x))

    def __repr__(self) -> str:
        rows, columns = self._matrix.shape
        return f"{type(self).__name__}({rows} x {columns}, intercept={self.intercept})"

    @abc.abstractmethod
    def _row_losses(self, prediction: Array) -> Array:
        """The loss of each row."""

    def _row_conjugates(self, slopes: Array) -> Array:
        """The convex conjugate of each row's loss."""
        raise TypeError(f"the dual of the loss {type(self).__name__} is not known")

    def _reach(self, value: Array) -> Array:
        """A change of prediction that moves the loss by about its own size, `value`."""
        return jnp.ones_like(value)

    def _encode(self, b: Any) -> Any:
        """The targets in the form that `_row_losses` reads."""
        return b

    @property
    def _output_shape(self) -> tuple[int, ...]:
        return ()

    def _rules(self) -> Iterator[Rule]:
        message = "A must be free of NaN, infinity and entries whose squares overflow"
        yield Rule(message, self._column_squares, lambda squares: squares < np.inf)
        yield checks.finite("b", self._targets)
        yield checks.nonnegative("sample_weight", self._weights)

    def _variable(self, coef: Array, intercept: Array) -> PyTree:
        return LinearModel(coef, intercept) if self.intercept else coef

    def _zero_coef(self) -> Array:
        return jnp.zeros((self._matrix.shape[1], *self._output_shape), self._matrix.dtype)

    def _zeros(self) -> PyTree:
        coef = self._zero_coef()
        return self._variable(coef, coef[0])

    def _as_variable(self, name: str, x: PyTree) -> PyTree:
        """Checks the shapes of a user's `x`, and gives it the dtype of the data."""
        if self.intercept and not (isinstance(x, tuple) and len(x) == 2):
            raise ValueError(f"{name} must be a pair (coef, intercept), since intercept=True")

        def convert(given: Any, zeros: Array) -> Array:
            array = checks.as_array(name, given)
            if array.shape != zeros.shape:
                raise ValueError(f"{name} has shape {array.shape}, but A needs {zeros.shape}")
            return jnp.asarray(array, zeros.dtype)

        if self.intercept:
            return LinearModel(*map(convert, x, self._zeros()))
        return convert(x, self._zeros())

    def _predict(self, x: PyTree) -> Array:
        if self.intercept:
            return self._matrix.matvec(x.coef) + x.intercept[None]
        return self._matrix.matvec(x)

    def _evaluate(self, prediction: Array) -> tuple[Array, Array]:
        """The loss, and its gradient in the prediction."""
        return jax.value_and_grad(lambda z: dot(self._weights, self._row_losses(z)))(prediction)

    def _pull_back(self, dual: Array) -> PyTree:
        """The transpose of `_predict`."""
        return self._variable(self._matrix.rmatvec(dual), dual.sum(axis=0))

    def _curvature(self, prediction: Array, dual: Array) -> Curvature:
        """The Hessian in the prediction, where the gradient is `dual`."""
        ones = jnp.ones_like(prediction)
        return Curvature(jax.jvp(lambda z: self._evaluate(z)[1], (prediction,), (ones,))[1])

    def _mean_squares(self) -> PyTree:
        """For each coordinate, the mean square of the data that it multiplies."""
        return self._spread(self._column_squares, 1)

    def _spread(self, by_column: Array, at_intercept: Any) -> PyTree:
        """A variable with one value for each column of the data."""
        coef = jnp.broadcast_to(by_column, self._zero_coef().T.shape).T
        return self._variable(coef, jnp.full_like(coef[0], at_intercept))

    def _by_column(self, flat: Array) -> Array:
        """The largest entry of a flat variable for each column of the data."""
        coef = self._zero_coef()
        return flat[: coef.size].reshape(len(coef), -1).max(axis=1)

    def _coordinates(self, columns: Array) -> Array:
        """Where the coefficients of `columns`, and the intercept, lie in a flat variable."""
        outputs = math.prod(self._output_shape)
        if self.intercept:
            columns = jnp.append(columns, jnp.int32(self._matrix.shape[1]))
        return (columns[:, None] * outputs + jnp.arange(outputs, dtype=jnp.int32)[None]).ravel()

    def _specs(self) -> Self:
        """How each array of a sharded loss is split."""
        assert self._rows is not None
        whole, split = jax.tree.map(lambda _: PartitionSpec(), self), self._rows.split
        matrix = self._matrix.specs(self._rows.axes)
        return whole._replace(_matrix=matrix, _weights=split, _targets=split)

    def _reweighted(self, weights: Array) -> Self:
        squares = jax.lax.stop_gradient(self._matrix.column_squares(weights))
        return self._replace(_weights=weights, _column_squares=squares)

    def _take(self, columns: Columns) -> Self:
        matrix = self._matrix.take(columns)
        return self._replace(_matrix=matrix, _column_squares=self._column_squares[columns.indices])


@compiled
def _value(loss: Loss, x: PyTree) -> Array:
    return loss._evaluate(loss._predict(to_shifted(x, loss._offsets)))[0]
