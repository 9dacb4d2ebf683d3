"""A matrix as a linear map."""

from collections.abc import Iterator

import jax
import numpy as np
from jax import Array

from jaxprox._src.matrices.complex import ComplexMatrix, as_complex
from jaxprox._src.matrices.convert import MatrixLike, check_matrix, to_any_matrix
from jaxprox._src.operators.base import LinearMap
from jaxprox._src.support import platform
from jaxprox._src.support.checks import Rule, finite, working_dtype
from jaxprox._src.support.complex_numbers import complex_dtype, is_complex, real_dtype
from jaxprox._src.support.naming import storable
from jaxprox._src.support.rounding import require_operand
from jaxprox._src.support.transfer import to_accelerator
from jaxprox._src.support.trees import cast, is_float
from jaxprox._src.support.types import PyTree


@storable
class MatrixMap(LinearMap):
    """`matrix @ x`, for a vector or a matrix `x`."""

    def __init__(self, matrix: MatrixLike) -> None:
        checked = check_matrix(matrix, "operator", or_complex=True, least_rows=0)
        # The rules report what is not finite.
        with platform.beside(matrix), np.errstate(over="ignore", invalid="ignore"):
            self.matrix = to_accelerator(to_any_matrix(checked, working_dtype(checked.dtype)))
        require_operand("operator", checked)

    def __call__(self, x: PyTree) -> Array:
        columns = self.matrix.shape[1]
        if not (isinstance(x, Array) and x.ndim in (1, 2) and len(x) == columns):
            shape = jax.tree.map(np.shape, x)
            raise ValueError(
                f"operator has {columns} columns, which does not fit x's shape {shape}"
            )
        matrix = as_complex(self.matrix) if is_complex(x.dtype) else self.matrix
        return cast(matrix, real_dtype(x.dtype)).matvec(x)

    def __repr__(self) -> str:
        return "<matrix of {} x {}>".format(*self.matrix.shape)

    def zeros_for(self, image: np.ndarray | Array) -> np.ndarray:
        """The zero of the kind of `x` whose image can equal this array, or this scalar."""
        has_complex = isinstance(self.matrix, ComplexMatrix) or is_complex(image.dtype)
        dtype = complex_dtype(self.matrix.dtype) if has_complex else self.matrix.dtype
        return np.zeros((self.matrix.shape[1], *image.shape[1:]), dtype)

    def input_rules(self) -> Iterator[Rule]:
        yield finite("operator", list(filter(is_float, jax.tree.leaves(self.matrix))))
