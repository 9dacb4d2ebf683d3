"""The nuclear norm."""

import jax
import jax.numpy as jnp
import optax
from jax import Array

from jaxprox._src.penalties.base import Regulariser, Step, scalar_step, times
from jaxprox._src.support.checks import as_floats
from jaxprox._src.support.naming import public
from jaxprox._src.support.numerics import divide, matmul
from jaxprox._src.support.types import PyTree


@jax.custom_jvp
def _shrink_spectrum(v: Array, threshold: Array) -> Array:
    left, s, right = jnp.linalg.svd(v, full_matrices=False)
    return matmul(left * jnp.maximum(s - threshold, 0)[None, :], right)


@_shrink_spectrum.defjvp
def _shrink_spectrum_tangent(
    primals: tuple[Array, Array], tangents: tuple[Array, Array]
) -> tuple[Array, Array]:
    """By divided differences, which stay finite at equal singular values, unlike the SVD's."""
    (v, threshold), (dv, dthreshold) = primals, tangents
    left, s, right = jnp.linalg.svd(v, full_matrices=False)
    kept = s >= threshold
    f = jnp.where(kept, s - threshold, 0)
    both = (kept[:, None] & kept[None, :]).astype(s.dtype)
    mixed = kept[:, None] != kept[None, :]
    minus = jnp.where(mixed, divide(f[:, None] - f[None, :], s[:, None] - s[None, :]), both)
    plus = divide(f[:, None] + f[None, :], s[:, None] + s[None, :], both)
    ratio = divide(f, s, kept.astype(s.dtype))

    rows, columns = matmul(left.T, dv), matmul(dv, right.T)
    core = matmul(rows, right.T)
    inside = (minus * (core + core.T) + plus * (core - core.T)) / 2
    inside -= jnp.diag(jnp.where(kept, dthreshold, 0))
    beside_rows = ratio[:, None] * (rows - matmul(core, right))
    beside_columns = (columns - matmul(left, core)) * ratio[None, :]
    tangent = matmul(left, matmul(inside, right) + beside_rows) + matmul(beside_columns, right)
    return _shrink_spectrum(v, threshold), tangent


def _matrices(name: str, tree: PyTree) -> PyTree:
    tree = as_floats(name, tree)
    for leaf in jax.tree.leaves(tree):
        if leaf.ndim != 2:
            raise ValueError(f"NuclearNorm needs matrices, but {name} has shape {leaf.shape}")
    return tree


@public
class NuclearNorm(Regulariser):
    """`lam` times the sum of the singular values of each matrix in `x`."""

    def __call__(self, x: PyTree) -> Array:
        return times(self.lam, optax.tree.sum(jax.tree.map(jnp.linalg.svdvals, _matrices("x", x))))

    def prox(self, v: PyTree, step: Step) -> PyTree:
        def shrink(leaf: Array) -> Array:
            threshold = times(self.lam, jnp.asarray(scalar_step(self, step), leaf.dtype))
            return _shrink_spectrum(leaf, threshold)

        return jax.tree.map(shrink, _matrices("v", v))
