"""Sparse matrices, stored as short runs of entries that share a column."""

from typing import Any

import jax.numpy as jnp
from jax import Array

from jaxprox._src.matrices.base import Matrix

_IN_BOUNDS: dict[str, Any] = {"mode": "promise_in_bounds", "wrap_negative_indices": False}


class Sparse(Matrix):
    """A sparse matrix whose columns are cut into runs of equal length, padded with zeros.

    A product then needs one indexed access an entry, where coordinate format needs two.

    Attributes:
        values: The entries, one run a row.
        rows: The row of each entry.
        columns: The column of each run, in ascending order.
        starts: Column `j` owns the runs `starts[j]` up to `starts[j + 1]`.
    """

    def __init__(self, values: Any, rows: Any, columns: Any, starts: Any, num_rows: int) -> None:
        self.values = values
        self.rows = rows
        self.columns = columns
        self.starts = starts
        self.num_rows = num_rows

    @property
    def shape(self) -> tuple[int, int]:
        return self.num_rows, self.starts.shape[0] - 1

    @property
    def dtype(self) -> Any:
        return self.values.dtype

    def matvec(self, x: Array) -> Array:
        terms = self._values_for(x) * x.at[self.columns].get(**_IN_BOUNDS)[:, None]
        total = jnp.zeros((self.num_rows, *x.shape[1:]), terms.dtype)
        return total.at[self.rows].add(terms, **_IN_BOUNDS)

    def rmatvec(self, r: Array) -> Array:
        runs = jnp.sum(self._values_for(r) * r.at[self.rows].get(**_IN_BOUNDS), axis=1)
        total = jnp.zeros((self.shape[1], *r.shape[1:]), runs.dtype)
        return total.at[self.columns].add(runs, **_IN_BOUNDS)

    def column_squares(self, weights: Array) -> Array:
        return self._replace(values=self.values**2).rmatvec(weights)

    def _values_for(self, operand: Array) -> Array:
        return self.values if operand.ndim == 1 else self.values[..., None]
