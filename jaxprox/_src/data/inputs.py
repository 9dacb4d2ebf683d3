"""Builds `Data` from what users pass to a loss."""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.experimental.sparse import BCOO
from numpy.typing import ArrayLike

from jaxprox._src.data.data import Data
from jaxprox._src.data.shift import Absorber, ingest_shifted, shift_on_device
from jaxprox._src.matrices.base import Matrix
from jaxprox._src.matrices.complex import as_complex
from jaxprox._src.matrices.convert import (
    CheckedMatrix,
    MatrixLike,
    check_matrix,
    column_squares,
    device_of,
    to_any_matrix,
    to_matrix,
)
from jaxprox._src.matrices.sharded import RowMesh
from jaxprox._src.support import checks
from jaxprox._src.support.complex_numbers import complex_dtype, is_complex
from jaxprox._src.support.node import replace
from jaxprox._src.support.rounding import is_narrowed, require_variation
from jaxprox._src.support.transfer import to_accelerator
from jaxprox._src.support.types import HostOrDevice


class RowForm(NamedTuple):
    """The shapes of one row's prediction and target, and how a formula wants the targets."""

    output_shape: tuple[int, ...]
    target_shape: tuple[int, ...]
    encode_targets: Callable[[HostOrDevice], HostOrDevice]
    may_be_complex: bool
    ignores_constants: bool


def build_data(
    A: MatrixLike,
    b: ArrayLike,
    sample_weight: ArrayLike | None,
    offset: ArrayLike | None,
    intercept: bool,
    form: RowForm,
) -> Data:
    """Checks shapes and types. Values are left to the rules of the result."""
    if not isinstance(intercept, (bool, np.bool_)):
        raise TypeError(f"intercept must be True or False, not {intercept!r}")
    device, A = device_of(A), check_matrix(A, or_complex=form.may_be_complex)
    num_rows, mesh = int(A.shape[0]), RowMesh.of(A)
    b = as_column("b", b, num_rows, form.target_shape, form.may_be_complex)
    dtype = checks.working_dtype(A.dtype, b.dtype)
    has_complex = is_complex(A.dtype) or is_complex(b.dtype)
    row_dtype = complex_dtype(dtype) if has_complex else dtype
    with np.errstate(over="ignore", invalid="ignore"):  # The rules report these.
        weights, total_weight = _normalise(sample_weight, num_rows, dtype)
        # Under `vmap`, a shift that followed the weights would give each member its own matrix.
        known = weights if isinstance(weights, np.ndarray) else _equal_weights(num_rows, dtype)
        if has_complex:
            matrix, squares, shift = _prepare_complex_matrix(A, dtype, weights, intercept)
        else:
            absorber: Absorber = (
                "loss" if form.ignores_constants else "intercept" if intercept else None
            )
            matrix, squares, shift = _prepare_matrix(A, dtype, weights, known, absorber)
        if offset is not None:
            offset = as_column("offset", offset, num_rows, form.output_shape, has_complex)
            if form.ignores_constants and is_narrowed(offset.dtype, dtype):
                offset = offset - np.median(offset) if isinstance(offset, np.ndarray) else offset
        _require_variation(b, offset, dtype, known)
        targets = form.encode_targets(b.astype(row_dtype))
        offset = None if offset is None else offset.astype(row_dtype)
    if device is not None:  # The matrix was rearranged on the host.
        matrix = jax.device_put(matrix, device)
    return Data(
        matrix=matrix,
        targets=targets,
        weights=weights,
        total_weight=total_weight,
        shift=None if form.ignores_constants else shift,  # No intercept need take it up.
        column_squares=squares,
        mesh=mesh,
        num_rows=num_rows,
        offset=offset,
    )


def to_device(data: Data) -> Data:
    """Moves data that is for an accelerator, unless it is spread already."""
    if data.mesh is not None:
        return data
    # A Python float would reach the device as float64, beside float32 data too.
    arrays = to_accelerator(replace(data, total_weight=None))
    return replace(arrays, total_weight=data.total_weight)


def _require_variation(
    b: HostOrDevice, offset: HostOrDevice | None, dtype: np.dtype, weights: np.ndarray
) -> None:
    if isinstance(b, np.ndarray):
        require_variation("b", b, dtype, weights)
    if isinstance(offset, np.ndarray):
        require_variation("offset", offset, dtype, weights)
        if isinstance(b, np.ndarray) and not (is_complex(b.dtype) or is_complex(offset.dtype)):
            require_variation("b - offset", b, dtype, weights, less=offset)


def _prepare_matrix(
    A: CheckedMatrix, dtype: np.dtype, weights: HostOrDevice, known: np.ndarray, absorber: Absorber
) -> tuple[Matrix, HostOrDevice, HostOrDevice | None]:
    """The matrix less its shift, its columns' mean squares, and the shift."""
    shift: HostOrDevice | None = None
    if isinstance(A, (Array, BCOO)):
        if isinstance(A, Array) and is_narrowed(A.dtype, dtype) and checks.is_concrete(A):
            require_variation("A", checks.on_host(A), dtype, known)
        if absorber and isinstance(A, Array):
            A, shift = shift_on_device(A.astype(dtype), known)
        elif absorber:  # A traced sparse matrix cannot gain the entries that a shift might need.
            shift = np.zeros(A.shape[1], dtype)
        matrix = to_matrix(A, dtype)
        return matrix, column_squares(matrix, weights), shift
    measured, shift = ingest_shifted(A, dtype, known, absorber)
    squares = measured.squares if known is weights else column_squares(measured.matrix, weights)
    return measured.matrix, squares, shift


def _prepare_complex_matrix(
    A: CheckedMatrix, dtype: np.dtype, weights: HostOrDevice, intercept: bool
) -> tuple[Matrix, HostOrDevice, HostOrDevice | None]:
    matrix = as_complex(to_any_matrix(A, dtype))
    shift = np.zeros(A.shape[1], complex_dtype(dtype)) if intercept else None
    return matrix, column_squares(matrix, weights), shift


def as_column(
    name: str,
    value: ArrayLike,
    num_rows: int,
    or_each: tuple[int, ...] = (),
    or_complex: bool = False,
) -> HostOrDevice:
    """One number for each row, or else an array of the shape `or_each` for each."""
    array = checks.as_array(name, value, or_complex)
    is_column = array.shape in ((num_rows,), (num_rows, 1))
    if not is_column and array.shape != (num_rows, *or_each):
        raise ValueError(f"{name} has shape {array.shape}, but A has {num_rows} rows")
    local = isinstance(array, Array) and checks.is_concrete(array) and len(array.devices()) == 1
    array = jax.device_get(array) if local else array
    return array.reshape(num_rows) if is_column else array


def _equal_weights(num_rows: int, dtype: np.dtype) -> np.ndarray:
    return np.full(num_rows, 1 / num_rows, dtype)


def _normalise(
    sample_weight: ArrayLike | None, num_rows: int, dtype: np.dtype
) -> tuple[HostOrDevice, float | Array]:
    if sample_weight is None:
        return _equal_weights(num_rows, dtype), float(num_rows)
    weights = as_column("sample_weight", sample_weight, num_rows).astype(dtype)
    checks.nonnegative("sample_weight", weights).enforce()
    # Traced negative weights must stay negative, to be seen.
    total = weights.sum() if checks.is_concrete(weights) else jnp.abs(weights).sum()
    checks.positive("the sum of sample_weight", total).enforce()
    xp = np if checks.is_concrete(total) else jnp
    # A member with no weight is invalid, but must not put NaN into a derivative that it shares.
    shares = xp.where(total > 0, weights / xp.where(total > 0, total, 1), dtype.type(np.nan))
    return shares, checks.as_scalar("sample_weight", total)
