"""The base of all losses: a formula together with its data."""

import weakref
from collections.abc import Iterator, Mapping

import numpy as np
from jax import Array
from numpy.typing import ArrayLike

from jaxprox._src.data.data import Data
from jaxprox._src.data.inputs import RowForm, build_data, to_device
from jaxprox._src.data.linear_model import Variable
from jaxprox._src.data.sharding import without_lost_mesh
from jaxprox._src.data.shift import to_shifted
from jaxprox._src.losses.formula import Formula, is_built_in
from jaxprox._src.losses.row_mean import constant_of, whole_loss
from jaxprox._src.losses.traced import TracedFormula
from jaxprox._src.matrices.convert import MatrixLike
from jaxprox._src.staging.compilation import compiled
from jaxprox._src.support import platform
from jaxprox._src.support.checks import Rule, enforce, kept_rules, verdict
from jaxprox._src.support.forks import require_xla
from jaxprox._src.support.misreads import as_labels
from jaxprox._src.support.naming import public
from jaxprox._src.support.node import replace
from jaxprox._src.support.trees import cast
from jaxprox._src.support.types import HostOrDevice, PyTree

# In version 1 of the pickles, a loss held the fields of its data itself.
_VERSION_1_FIELDS = {
    "_matrix": "matrix",
    "_targets": "targets",
    "_weights": "weights",
    "_total_weight": "total_weight",
    "_offsets": "shift",
    "_column_squares": "column_squares",
    "_rows": "mesh",
    "_num_rows": "num_rows",
}

_as_built: weakref.WeakValueDictionary[int, "Loss"] = weakref.WeakValueDictionary()


@public
class Loss(Formula):
    """A weighted mean over rows of `row_loss(A @ x + offset, b)`. Subclasses define `row_loss`.

    A subclass is a pytree as it stands. Attributes that are floats or arrays are its leaves,
    so solves can be batched over them and differentiated in them.

    Args:
        A: The data, one row a sample: NumPy, JAX, SciPy sparse, BCOO, a list or a DataFrame.
        b: The targets, one a row.
        sample_weight: Nonnegative weights of the rows. Equal by default.
        intercept: Whether to add an unpenalised constant to the prediction. If so, `x` is a
            `LinearModel`.
        offset: A known part of the prediction, such as the logarithm of an exposure: one number
            a row or, for a loss with several outputs, one for each of those too.

    Example:
        >>> class LogCosh(jp.Loss):
        ...     def row_loss(self, prediction, target):
        ...         return jnp.logaddexp(prediction - target, target - prediction)
        >>> print(jp.minimize(LogCosh([[1.0]], [3.0]), jp.L1(np.tanh(1))).x.round(4))
        [2.]
    """

    def __init__(
        self,
        A: MatrixLike,
        b: ArrayLike,
        *,
        sample_weight: ArrayLike | None = None,
        intercept: bool = False,
        offset: ArrayLike | None = None,
    ) -> None:
        outputs = () if offset is None else self.output_shape
        form = RowForm(
            outputs,
            self.shape_of_one_target(),
            self.encode_targets,
            self.may_be_complex,
            self.ignores_constants,
        )
        with platform.beside(A, b, sample_weight, offset):
            b = as_labels(b) if self.margin_based else b
            data = build_data(A, b, sample_weight, offset, intercept, form)
            self.intercept = bool(intercept)
            # On a copy, since the data is set once and is cheapest to read before it moves.
            enforce(replace(self, prepared_data=data))
            self.prepared_data = to_device(data)
        _as_built[id(self)] = self

    def __call__(self, x: PyTree) -> Array:
        """Returns the loss at `x`."""
        require_xla()
        with platform.beside(self, x):
            return _value(
                traced_loss(self), self.prepared_data.model_shape(self.output_shape).check("x", x)
            )

    def __repr__(self) -> str:
        rows, columns = self.prepared_data.matrix.shape
        return f"{type(self).__name__}({rows} x {columns}, intercept={self.intercept})"

    def __setstate__(self, state: Mapping[str, PyTree]) -> None:
        fields = dict(state)
        if "prepared_data" not in fields:
            moved = {new: fields.pop(old) for old, new in _VERSION_1_FIELDS.items()}
            fields["prepared_data"] = Data(**moved)
            fields["_static_names"] -= {"_num_rows"}
        vars(self).update(fields, prepared_data=without_lost_mesh(fields["prepared_data"]))

    def encode_targets(self, b: HostOrDevice) -> HostOrDevice:
        """Returns the targets in the form that `row_loss` reads, or raises an error for bad ones.

        It runs once, when the loss is built. `b` is a vector in the dtype of the data.
        """
        return b

    def shape_of_one_target(self) -> tuple[int, ...]:
        """That of one row of `b`. Internal."""
        return ()

    def input_rules(self) -> Iterator[Rule]:
        yield from self.prepared_data.input_rules()


def traced_loss(loss: Loss) -> Loss:
    """The same loss, with a user's formula as its traces."""
    return loss if is_built_in(loss) else _TracedLoss(loss)


class _TracedLoss(TracedFormula, Loss):
    def __init__(self, loss: Loss) -> None:
        super().__init__(replace(loss, prepared_data=None), loss.prepared_data)
        self.intercept, self.prepared_data = loss.intercept, loss.prepared_data
        has_rules = type(loss).input_rules is not Loss.input_rules
        self._is_valid = verdict(loss) if has_rules else np.asarray(True)

    def input_rules(self) -> Iterator[Rule]:
        yield from super().input_rules()
        yield kept_rules(self._is_valid)


def is_as_built(loss: Loss) -> bool:
    """Whether its concrete values have passed their rules, as those of a copy may not have."""
    return _as_built.get(id(loss)) is loss


def formula_of(loss: Loss) -> Formula:
    """The loss without its data, and with its parameters in the dtype of that data.

    Only what `Formula` defines works on the result.
    """
    return cast(replace(loss, prepared_data=None), loss.prepared_data.matrix.dtype)


@compiled
def _value(loss: Loss, x: Variable) -> Array:
    data, formula = loss.prepared_data, formula_of(loss)
    value = whole_loss(formula, data)(data.predict(to_shifted(x, data.shift), for_autodiff=True))
    constant = constant_of(formula, data)
    return value if constant is None else value + constant
