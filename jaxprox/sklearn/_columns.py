"""An estimator's arguments that hold one number a column."""

from collections.abc import Mapping
from typing import TypeAlias

import numpy as np
from numpy.typing import ArrayLike

from jaxprox._src.matrices.base import HostMatrix
from jaxprox._src.support import checks

PerColumn: TypeAlias = ArrayLike | Mapping[str, float] | None
"""One number for all columns, one for each, or some by name."""


def one_a_column(
    name: str, value: PerColumn, default: float, X: HostMatrix, names: np.ndarray | None
) -> np.ndarray:
    count = X.shape[1]
    # A Series with names is matched by them, since its order need not be that of `X`.
    labels = list(getattr(value, "keys", list)())
    has_names = names is not None and any(isinstance(label, str) for label in labels)
    if isinstance(value, Mapping) or has_names:
        known = [] if names is None else list(names)
        given = dict(value)  # type: ignore[arg-type]
        if unknown := given.keys() - set(known):
            raise ValueError(f"{name} names {sorted(unknown, key=str)}, which X has no columns for")
        value = [given.get(label, default) for label in known] or None
    array = checks.as_array(name, default if value is None else value)
    if array.shape not in ((), (count,)):
        raise ValueError(f"{name} has shape {array.shape}, but X has {count} columns")
    return np.full(count, array, X.dtype)
