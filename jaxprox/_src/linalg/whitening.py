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
from jax import Array

from jaxprox._src.linalg.cholesky import diagonal, forward_solve
from jaxprox._src.support.branching import run_cheaply_if
from jaxprox._src.support.numerics import epsilon, matmul
from jaxprox._src.support.reductions import largest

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
        """For the matrix that maps the `old` basis to `images`, with the diagonal `roots ** 2`."""
        gram, eps = matmul(old, images.T), epsilon(old)
        errors = jnp.sqrt(squared_norms(old, eps * roots))
        scaling = 1 / jnp.maximum(jnp.sqrt(jnp.abs(diagonal(gram))), errors)
        errors, scalings = scaling * errors, scaling[:, None] * scaling[None]
        # A matrix that is held entry by entry has larger errors, which show as asymmetry.
        noise = errors[:, None] + errors[None] + scalings * jnp.abs(gram - gram.T)
        cosines, is_diagonal = scalings * (gram + gram.T) / 2, jnp.eye(len(gram), dtype=bool)
        cosines = jnp.where((jnp.abs(cosines) > noise) & ~is_diagonal, cosines, 0)
        # Of two rows, the more blurred one answers for the noise between them.
        charges = jnp.where(errors[:, None] >= errors[None], 2 * noise * jnp.abs(cosines), 0)
        shifts = 4 * len(gram) ** 0.5 * eps + jnp.sum(charges, axis=1)
        cosines = jnp.where(is_diagonal, 1 + shifts[None], cosines)
        basis, pivots = forward_solve(cosines, scaling[:, None] * old)
        is_noise = (diagonal(gram) < 0) & (errors**2 > eps / 100)
        blurs = squared_norms(basis, eps * roots)
        return cls(basis, blurs, (pivots**2 > 3 * shifts) & ~is_noise)

    @property
    def is_void(self) -> Array:
        """Which rows have no curvature but rounding."""
        return self.blurs > _VOID

    @property
    def next_basis(self) -> Array:
        """Each row will be made conjugate to those before it, so the blurred ones come last."""
        return run_cheaply_if(
            largest(self.blurs) > epsilon(self.blurs) / 100,
            lambda basis: basis.at[jnp.argsort(self.blurs)].get(mode="promise_in_bounds"),
            self.basis,
        )

    def thresholds(self, rounding: Array) -> Array:
        """The squared coordinates that this `rounding` of a vector could explain."""
        caution = jnp.where(self.is_void, epsilon(rounding) ** (-2 / 3), 4)
        return jnp.where(self.is_resolved, caution * squared_norms(self.basis, rounding), jnp.inf)

    def solve(self, vector: Array, thresholds: Array) -> tuple[Array, Array]:
        """Returns `inv(M) @ vector`, and the coordinates of `vector` that it has left out.

        Those are within their `thresholds`. Along a flat row they would lead far astray.
        """
        coordinates = matmul(self.basis, vector)
        clear = jnp.where(coordinates**2 > thresholds, coordinates, 0)
        return matmul(clear, self.basis), coordinates - clear


def squared_norms(matrix: Array, weights: Array) -> Array:
    """Those of the rows, times the weights."""
    return jnp.sum((matrix * weights[None]) ** 2, axis=1)
