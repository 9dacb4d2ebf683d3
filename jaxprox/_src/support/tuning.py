"""The sizes and limits that suit each kind of device."""

from typing import NamedTuple

from jaxprox._src.support import platform

DENSE_BYTES = 2**28
"""No sparse matrix, and no part of one, is made dense beyond this size."""

PADDED_BYTES = 2**32
"""No larger matrix is copied for the sake of quicker products."""

HESSIAN_BYTES = 2**22
"""Lanes that share a matrix may form Hessians of their own, if that takes at most this in all."""


class Tuning(NamedTuple):
    """What suits one kind of device.

    Attributes:
        tall_ratio: A dense matrix with this many rows per column is stored by columns.
        dense_fraction: A sparse matrix with this share of nonzeros is stored dense.
        lane_bytes: A batch may always use this much for the members that are taking a step.
        unrolls: Whether the short loops of fixed length inside a step are written out.
        inner_round: The steps that an inner solve takes between two tests of whether it is done.
        factored_columns: On up to this many, the Hessians of lanes may take `lane_bytes` instead.
        least_gathered: Lanes that share a matrix with fewer entries mostly go without working sets.
        capacities: The sizes of working sets. A matrix uses at most two.
        least_saving: A size is left out unless it saves this many multiplications a product.
        gram_columns: Up to this many dense columns, the Hessian is formed.
    """

    tall_ratio: float
    dense_fraction: float
    lane_bytes: int
    unrolls: bool
    inner_round: int
    factored_columns: int
    least_gathered: int
    capacities: tuple[int, ...] = (64, 384, 2048, 16384)
    least_saving: int = 2**23
    gram_columns: int = 512


_CPU = Tuning(
    tall_ratio=4.0,
    dense_fraction=0.1,
    lane_bytes=2**23,
    unrolls=False,
    inner_round=1,
    factored_columns=0,
    least_gathered=0,
)
# A GPU spends a step on launching kernels and waiting for the host, so spare lanes are free.
_ACCELERATOR = Tuning(
    tall_ratio=float("inf"),
    dense_fraction=0.02,
    lane_bytes=2**28,
    unrolls=True,
    inner_round=4,
    factored_columns=192,
    least_gathered=2**23,
)


def current() -> Tuning:
    return _CPU if platform.is_cpu() else _ACCELERATOR
