"""The nuclear norm.

The SVD has no derivative where singular values are equal, though the prox has. So the prox `X`
of `V` is differentiated together with its subgradient `Z`, from two equations without an SVD:

    X + threshold Z = V,    X = Z X' Z.

At a threshold of zero, `Z` is the gradient of the norm. An SVD solves the linearised equations,
and further derivatives read the equations alone.
"""

import jax
import jax.numpy as jnp
import optax
from jax import Array, lax

from jaxprox._src.penalties.base import Regulariser, Step, scalar_step, times
from jaxprox._src.staging.sealed import sealed
from jaxprox._src.support.checks import as_floats
from jaxprox._src.support.naming import public
from jaxprox._src.support.numerics import divide, epsilon, matmul
from jaxprox._src.support.types import PyTree

_Pair = tuple[Array, Array]


def _spectra(s: Array, threshold: Array, size: int) -> _Pair:
    """The singular values of `X` and of `Z`. A zero of `V` may have been rounded."""
    is_zero = (threshold == 0) & (s <= size * epsilon(s) * jnp.max(s, initial=0))
    z = divide(jnp.minimum(s, threshold), threshold, otherwise=1.0)
    return jnp.where(is_zero, 0, jnp.maximum(s - threshold, 0)), jnp.where(is_zero, 0, z)


@jax.custom_jvp
def _shrink_spectrum(v: Array, threshold: Array) -> _Pair:
    """Returns `X` and `Z`, for a matrix that is no wider than tall."""
    left, s, right = jnp.linalg.svd(v, full_matrices=False)
    x, z = jnp.maximum(s - threshold, 0), _spectra(s, threshold, len(v))[1]
    return matmul(left * x[None, :], right), matmul(left * z[None, :], right)


_sealed_shrink = jax.jit(sealed(_shrink_spectrum))


@_shrink_spectrum.defjvp
def _shrink_spectrum_tangent(primals: _Pair, tangents: _Pair) -> tuple[_Pair, _Pair]:
    (v, threshold), (dv, dthreshold) = primals, tangents
    x, z = _sealed_shrink(v, threshold)

    def equations(changes: _Pair) -> _Pair:
        dx, dz = changes
        inner = matmul(dx.T, z) + matmul(x.T, dz)
        return dx + threshold * dz, dx - matmul(z, inner) - matmul(dz, matmul(x.T, z))

    fixed_threshold = lax.stop_gradient(threshold)
    left, s, right = jnp.linalg.svd(lax.stop_gradient(v), full_matrices=False)
    xs, zs = _spectra(s, fixed_threshold, len(v))
    products, sums = zs[:, None] * zs[None, :], xs[:, None] + xs[None, :]

    def by_entries(a: Array, b: Array, sides: _Pair) -> _Pair:
        """Solves `dx + threshold dz = first` and `a dx - b dz = second`. A kink counts as kept."""
        first, second = sides
        determinant = b + fixed_threshold * a
        keep, share = divide(b, determinant, otherwise=1.0), divide(1.0, determinant)
        return keep * first + fixed_threshold * share * second, share * (a * first - second)

    def solve(sides: _Pair) -> _Pair:
        """In the singular bases, each matrix has three parts in which entries do not mix."""
        columns = [matmul(side, right.T) for side in sides]
        p, q = (matmul(left.T, part) for part in columns)
        symmetric = by_entries(1 - products, sums, ((p + p.T) / 2, (q + q.T) / 2))
        skew = by_entries(1 + products, sums, ((p - p.T) / 2, (q - q.T) / 2))
        rest = columns[0] - matmul(left, p), columns[1] - matmul(left, q)
        beside = by_entries(jnp.ones_like(xs)[None, :], xs[None, :], rest)
        dx, dz = (matmul(matmul(left, symmetric[i] + skew[i]) + beside[i], right) for i in range(2))
        return dx, dz

    change = dv - dthreshold * z
    transposed = jax.linear_transpose(solve, (change, change))
    return (x, z), lax.custom_linear_solve(
        equations,
        (change, 0 * change),  # JAX can transpose this only if both sides depend on the tangents.
        solve=lambda _, sides: solve(sides),
        transpose_solve=lambda _, sides: transposed(sides)[0],
    )


def _prox_and_subgradient(v: Array, threshold: Array) -> _Pair:
    if v.shape[0] >= v.shape[1]:
        return _sealed_shrink(v, threshold)
    x, z = _sealed_shrink(v.T, threshold)
    return x.T, z.T


@jax.custom_jvp
def _norm(x: Array) -> Array:
    return jnp.sum(jnp.linalg.svdvals(x))


@_norm.defjvp
def _norm_tangent(primals: tuple[Array], tangents: tuple[Array]) -> _Pair:
    (x,), (dx,) = primals, tangents
    return _norm(x), jnp.sum(_prox_and_subgradient(x, jnp.zeros((), x.dtype))[1] * dx)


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
        return times(self.lam, optax.tree.sum(jax.tree.map(_norm, _matrices("x", x))))

    def prox(self, v: PyTree, step: Step) -> PyTree:
        def shrink(leaf: Array) -> Array:
            threshold = times(self.lam, jnp.asarray(scalar_step(self, step), leaf.dtype))
            return _prox_and_subgradient(leaf, threshold)[0]

        return jax.tree.map(shrink, _matrices("v", v))
