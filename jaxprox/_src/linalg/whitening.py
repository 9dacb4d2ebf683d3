"""A positive semidefinite matrix `M`, held as a basis `B` of rows for which `B M B' = I`.

`B` is an inverse Cholesky factor, and that of the next matrix is found in the basis of the last.
Where `M` is applied as `A'(A d)`, rounding errors then grow with the condition number of `A`, as in
a QR factorisation, and not with its square. No scaling of the unknowns changes them.

Reference:
    Yamamoto, Nakatsukasa, Yanagisawa and Fukaya, "Roundoff error analysis of the CholeskyQR2
    algorithm", Electronic Transactions on Numerical Analysis 44 (2015).
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jaxprox._src.support.numerics import epsilon, matmul

_VOID = 1 / 14  # The columns of `A` cancel to under four roundings.


class Factor(NamedTuple):
    """The basis, with what is known of each row.

    Attributes:
        basis: It holds NaN unless `M` is positive semidefinite to rounding.
        blurs: How much of the row's curvature may be rounding.
        is_resolved: False if it will take another factorisation to tell that curvature.
    """

    basis: Array
    blurs: Array
    is_resolved: Array

    @classmethod
    def of(cls, images: Array, old: Array, roots: Array) -> "Factor":
        """For the matrix that maps the `old` basis to `images`, and whose diagonal is `roots**2`."""
        gram, eps = matmul(old, images.T), epsilon(old)
        diagonal, errors = jnp.diagonal(gram), jnp.sqrt(squared_norms(old, eps * roots))
        lengths = jnp.maximum(jnp.sqrt(jnp.abs(diagonal)), errors)
        cosines, errors = gram / (lengths[:, None] * lengths[None]), errors / lengths
        # A matrix that is held entry by entry has larger errors, which show as asymmetry.
        noise = errors[:, None] + errors[None] + jnp.abs(cosines - cosines.T)
        cosines, is_diagonal = (cosines + cosines.T) / 2, jnp.eye(len(gram), dtype=bool)
        cosines = jnp.where((jnp.abs(cosines) > noise) & ~is_diagonal, cosines, 0)
        # Of two rows, the more blurred one answers for the noise between them.
        charges = jnp.where(errors[:, None] >= errors[None], 2 * noise * jnp.abs(cosines), 0)
        shifts = 4 * len(gram) ** 0.5 * eps + jnp.sum(charges, axis=1)
        cosines = jnp.where(is_diagonal, 1 + shifts[None], cosines)
        lower = lax.linalg.cholesky(cosines, symmetrize_input=False)
        basis = lax.linalg.triangular_solve(
            lower, old / lengths[:, None], left_side=True, lower=True
        )

        is_noise = (diagonal < 0) & (errors**2 > eps / 100)
        is_resolved = (jnp.diagonal(lower) ** 2 > 3 * shifts) & ~is_noise
        blurs = squared_norms(basis, eps * roots)
        # A row is made conjugate to those before it, so the blurred ones must come last.
        order = jnp.argsort(blurs)
        return cls(basis[order], blurs[order], is_resolved[order])

    @property
    def is_void(self) -> Array:
        """Which rows have no curvature but rounding."""
        return self.blurs > _VOID

    def solve(self, vector: Array, rounding: Array) -> tuple[Array, Array]:
        """Returns `inv(M) @ vector`, and the coordinates of `vector` that it has left out.

        Those are what its `rounding` can explain. Along a flat row they would lead far astray.
        """
        coordinates = matmul(self.basis, vector)
        caution = jnp.where(self.is_void, epsilon(vector) ** (-2 / 3), 4)
        is_clear = coordinates**2 > caution * squared_norms(self.basis, rounding)
        clear = jnp.where(is_clear & self.is_resolved, coordinates, 0)
        return matmul(clear, self.basis), coordinates - clear


def squared_norms(basis: Array, weights: Array) -> Array:
    return jnp.sum((basis * weights[None]) ** 2, axis=1)
