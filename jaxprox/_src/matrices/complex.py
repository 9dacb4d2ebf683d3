"""Complex matrices, as two real ones."""

from collections.abc import Callable

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxprox._src.matrices.base import Matrix
from jaxprox._src.support.complex_numbers import is_complex
from jaxprox._src.support.naming import storable


@storable
class ComplexMatrix(Matrix):
    """`real + i imag`, whose products are complex. `imag` is None for a real matrix."""

    def __init__(self, real: Matrix, imag: Matrix | None) -> None:
        self.real = real
        self.imag = imag

    @property
    def shape(self) -> tuple[int, int]:
        return self.real.shape

    @property
    def dtype(self) -> np.dtype:
        """That of each part."""
        return self.real.dtype

    def matvec(self, x: Array) -> Array:
        product = _by_parts(self.real.matvec, x)
        return product if self.imag is None else product + 1j * _by_parts(self.imag.matvec, x)

    def rmatvec(self, r: Array) -> Array:
        """The product with the conjugate transpose."""
        product = _by_parts(self.real.rmatvec, r)
        return product if self.imag is None else product - 1j * _by_parts(self.imag.rmatvec, r)

    def column_squares(self, weights: Array) -> Array:
        squares = self.real.column_squares(weights)
        return squares if self.imag is None else squares + self.imag.column_squares(weights)


def as_complex(matrix: Matrix) -> ComplexMatrix:
    return matrix if isinstance(matrix, ComplexMatrix) else ComplexMatrix(matrix, None)


def _by_parts(product: Callable[[Array], Array], z: Array) -> Array:
    real = product(z.real)
    return lax.complex(real, product(z.imag) if is_complex(z.dtype) else jnp.zeros_like(real))
