"""A product that JAX transposes by `rmatvec`, whose sums over many rows keep their digits."""

from collections.abc import Callable

import chex
import jax
import jax.numpy as jnp
from jax import Array

from jaxprox._src.matrices.base import Matrix
from jaxprox._src.staging.both_modes import BothModes
from jaxprox._src.staging.compilation import compiled
from jaxprox._src.staging.linear_map import linear_map


def transposable_matvec(matrix: Matrix, x: Array) -> Array:
    """For a real matrix. JAX's own transpose is one running sum, which loses its last terms."""
    leaves = jax.tree.leaves(matrix)
    structure: chex.PyTreeDef = jax.tree.structure(matrix)

    def on_leaves(product: Callable[[Matrix, Array], Array]) -> BothModes:
        return BothModes(lambda *a: [product(structure.unflatten(a[:-1]), a[-1])], len(leaves) + 1)

    like = jnp.zeros((matrix.shape[0], *x.shape[1:]), x.dtype)
    return linear_map(on_leaves(_matvec), on_leaves(_rmatvec), leaves, [x], [like])[0]


# JAX traces these after the caller has returned, and so they need a border of their own.
_matvec = compiled(lambda matrix, x: matrix.matvec(x))
_rmatvec = compiled(lambda matrix, r: matrix.rmatvec(r))
