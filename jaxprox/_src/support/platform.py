"""Every choice that depends on the kind of device."""

from typing import NamedTuple

import jax
from jax.extend.core import get_opaque_trace_state

from jaxprox._src.support.transfer import stays_in_numpy

DENSE_BYTES = 2**28
"""No sparse matrix, and no part of one, is made dense beyond this size."""

HESSIAN_BYTES = 2**22
"""Lanes that share a matrix form Hessians of their own only if that takes at most this in all."""


class Tuning(NamedTuple):
    """What suits one kind of device.

    Attributes:
        tall_ratio: A dense matrix with this many rows per column is stored by columns.
        dense_fraction: A sparse matrix with this share of nonzeros is stored dense.
        lane_bytes: A batch may always use this much for the members that are taking a step.
        unrolls: Whether the short loops of fixed length inside a step are written out.
        capacities: The sizes of working sets. A matrix uses at most two.
        least_saving: A size is left out unless it saves this many multiplications a product.
        gram_columns: Up to this many dense columns, the Hessian is formed.
    """

    tall_ratio: float
    dense_fraction: float
    lane_bytes: int
    unrolls: bool
    capacities: tuple[int, ...] = (64, 384, 2048, 16384)
    least_saving: int = 2**23
    gram_columns: int = 512


_CPU = Tuning(tall_ratio=4.0, dense_fraction=0.1, lane_bytes=2**23, unrolls=False)
# A GPU spends a step on launching kernels: spare lanes are free, and a loop adds to the launches.
_ACCELERATOR = Tuning(tall_ratio=float("inf"), dense_fraction=0.02, lane_bytes=2**28, unrolls=True)


def keeps_on_host(size: int) -> bool:
    """Whether to leave this many bytes in NumPy, as a transfer would cost more than it saves."""
    return (size < 2**22 or stays_in_numpy()) and jax.default_backend() == "cpu"


def is_one_cpu() -> bool:
    """Whether a loop over the parts of an array is cheap. With many devices it might be sharded."""
    return jax.default_backend() == "cpu" and jax.device_count() == 1


with jax.core.eval_context():
    _NOT_TRACING = get_opaque_trace_state()


def is_eager_on_cpu() -> bool:
    """Whether an operation would run at once, on one CPU: outside every transformation and mesh."""
    if get_opaque_trace_state() != _NOT_TRACING:
        return False
    return jax.default_backend() == "cpu" and jax.sharding.get_abstract_mesh().empty


def pays_for_each_lane() -> bool:
    """Whether a step takes longer for each member of a batch that takes it side by side."""
    return jax.default_backend() == "cpu"


def batches_in_turn() -> bool:
    """Whether the members of a batch may be solved one by one."""
    return is_one_cpu()


def tuning() -> Tuning:
    return _CPU if jax.default_backend() == "cpu" else _ACCELERATOR
