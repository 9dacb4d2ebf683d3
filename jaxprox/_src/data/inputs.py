"""Builds `Data` from what users pass to a loss."""

import math
from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from numpy.typing import ArrayLike

from jaxprox._src.data.data import Data
from jaxprox._src.data.shift import shift_far_columns
from jaxprox._src.matrices.convert import MatrixLike, check_matrix, device_of, to_matrix
from jaxprox._src.matrices.sharded import RowMesh
from jaxprox._src.support import checks, platform
from jaxprox._src.support.node import replace
from jaxprox._src.support.types import HostOrDevice


def build_data(
    A: MatrixLike,
    b: ArrayLike,
    sample_weight: ArrayLike | None,
    intercept: bool,
    encode_targets: Callable[[HostOrDevice], HostOrDevice],
) -> Data:
    """Checks shapes and types. Values are left to the rules of the result."""
    if not isinstance(intercept, (bool, np.bool_)):
        raise TypeError(f"intercept must be True or False, not {intercept!r}")
    device, A = device_of(A), check_matrix(A)
    num_rows, mesh = int(A.shape[0]), RowMesh.of(A)
    b = _as_column("b", b, num_rows)
    dtype = checks.working_dtype(A.dtype, b.dtype)
    with np.errstate(over="ignore", invalid="ignore"):  # The rules report these.
        weights, total_weight = _normalise(sample_weight, num_rows, dtype)
        A, shift = shift_far_columns(A, dtype, weights) if intercept else (A, None)
        matrix, column_squares = to_matrix(A, dtype, weights)
        targets = encode_targets(b.astype(dtype))
    if device is not None:  # The matrix was rearranged on the host.
        matrix = jax.device_put(matrix, device)
    return Data(
        matrix=matrix,
        targets=targets,
        weights=weights,
        total_weight=total_weight,
        shift=shift,
        column_squares=column_squares,
        mesh=mesh,
        num_rows=num_rows,
    )


def to_device(data: Data) -> Data:
    """Moves large data once, so that no solve has to."""
    size = math.prod(data.matrix.shape) * data.matrix.dtype.itemsize
    if data.mesh is not None or platform.keeps_on_host(size):
        return data
    return replace(jax.device_put(data), total_weight=data.total_weight)


def _as_column(name: str, value: ArrayLike, num_rows: int) -> HostOrDevice:
    array = checks.as_array(name, value)
    if array.shape not in ((num_rows,), (num_rows, 1)):
        raise ValueError(f"{name} has shape {array.shape}, but A has {num_rows} rows")
    local = isinstance(array, Array) and checks.is_concrete(array) and len(array.devices()) == 1
    return (jax.device_get(array) if local else array).reshape(num_rows)


def _normalise(
    sample_weight: ArrayLike | None, num_rows: int, dtype: np.dtype
) -> tuple[HostOrDevice, float | Array]:
    if sample_weight is None:
        return np.full(num_rows, 1 / num_rows, dtype), float(num_rows)
    weights = _as_column("sample_weight", sample_weight, num_rows).astype(dtype)
    checks.nonnegative("sample_weight", weights).enforce()
    # Traced negative weights must stay negative, to be seen.
    total = weights.sum() if checks.is_concrete(weights) else jnp.abs(weights).sum()
    checks.positive("the sum of sample_weight", total).enforce()
    return weights / total, checks.as_scalar("sample_weight", total)
