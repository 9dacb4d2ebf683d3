"""What NumPy or JAX would misread in silence: masks, byte order, categories and text."""

import copy

import numpy as np
import scipy.sparse
from numpy.typing import ArrayLike

_CATEGORIES = ("categor", "enum", "dictionary")  # As pandas, polars and Arrow name those dtypes.
_NO_NUMBERS = (
    "{} must hold real numbers, not {}: encode them, as with pandas.get_dummies, "
    "or convert them if they are quantities"
)


def as_plain(name: str, value: object) -> np.ndarray:
    """`np.asarray`, in the processor's byte order. JAX would take the bytes as they lie."""
    refuse_masked(name, value)
    try:
        array = np.asarray(value)
    except ValueError as error:
        raise ValueError(f"{name} is not a rectangular array: {error}") from None
    return array if array.dtype.isnative else array.astype(array.dtype.newbyteorder("="))


def as_plain_sparse(name: str, matrix: scipy.sparse.sparray) -> scipy.sparse.sparray:
    """SciPy builds some matrices from entries in either byte order, but cannot convert them."""
    if matrix.dtype.isnative:
        return matrix
    plain = copy.copy(matrix)
    plain.data = as_plain(name, matrix.data)
    return plain


def is_unusual(value: object) -> bool:
    """Whether this is a NumPy array that is fit for JAX only `as_plain`."""
    return isinstance(value, np.ndarray) and (
        np.ma.isMaskedArray(value) or not value.dtype.isnative
    )


def refuse_masked(name: str, value: object) -> None:
    parts = value if isinstance(value, (list, tuple)) else [value]
    masks = (np.ma.getmask(part) for part in parts if isinstance(part, np.ma.MaskedArray))
    if any(map(np.count_nonzero, masks)):  # Unlike `any`, that reads a mask with fields.
        raise ValueError(f"{name} has masked entries: fill them, or leave their rows out")


def as_plain_numbers(name: str, value: object) -> np.ndarray:
    """`as_plain`, for what must not be codes: "1.1" and "1.10" differ, but not as numbers."""
    refuse_coded_columns(name, value)
    return _without_codes(name, getattr(value, "dtype", None), value)


def refuse_coded_columns(name: str, table: object) -> None:
    """Reads only the columns of a DataFrame whose dtypes leave a doubt."""
    if hasattr(table, "columns") and hasattr(table, "dtypes"):
        for label, dtype in zip(table.columns, table.dtypes, strict=True):
            if getattr(dtype, "kind", "O") in "OSU":
                _without_codes(f"the column {label!r} of {name}", dtype, table[label])  # type: ignore[index]


def _without_codes(name: str, dtype: object, value: object) -> np.ndarray:
    if not isinstance(dtype, np.dtype) and str(dtype).lower().startswith(_CATEGORIES):
        raise TypeError(_NO_NUMBERS.format(name, "categories"))
    array = as_plain(name, value)
    kinds = set(map(type, array.flat)) if array.dtype == object else {array.dtype.type}
    if any(issubclass(kind, (str, bytes)) for kind in kinds):
        raise TypeError(_NO_NUMBERS.format(name, "strings"))
    return array


def as_labels(value: ArrayLike) -> ArrayLike:
    """For an argument that holds labels, where a category stands for its own value."""
    return np.asarray(value) if hasattr(value, "to_numpy") else value
