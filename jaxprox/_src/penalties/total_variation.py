"""Total variation in one dimension."""

import jax
import jax.numpy as jnp
import optax
from jax import Array, lax

from jaxprox._src.matrices.labels import sum_by_label, take_by_label
from jaxprox._src.penalties.base import Regulariser, Step, scalar_step, times
from jaxprox._src.support.checks import as_floats
from jaxprox._src.support.naming import public
from jaxprox._src.support.types import PyTree


def _pieces(jumps: Array) -> Array:
    """Numbers the constant pieces. `jumps[i]` is the sign of the jump after entry `i`."""
    ends = (jumps != 0).astype(jnp.int32)
    return jnp.cumsum(ends) - ends


def _fit(v: Array, threshold: Array, jumps: Array) -> Array:
    """The prox, if `jumps` are the signs of its jumps."""
    pieces, pulled = _pieces(jumps), v + threshold * (jumps - jnp.roll(jumps, 1))
    sums = sum_by_label(jnp.stack([pulled, jnp.ones_like(v)], axis=1), pieces, v.size)
    of_own_piece = take_by_label(sums, pieces)
    return of_own_piece[:, 0] / of_own_piece[:, 1]


def _find_jumps(v: Array, threshold: Array) -> Array:
    """Splits every piece where its running residual most exceeds the threshold.

    The prox is the slope of a taut string in a tube, and the string touches the tube wherever
    a chord leaves it farthest. So each split is final, and all pieces split at once.
    """

    def split(loop: tuple[Array, Array]) -> tuple[Array, Array]:
        jumps, pieces = loop[1], _pieces(loop[1])
        running = jnp.cumsum(_fit(v, threshold, jumps) - v).at[-1].set(0)
        sizes = jnp.where(jumps == 0, jnp.abs(running), 0)
        is_worst = sizes == jax.ops.segment_max(sizes, pieces, v.size)[pieces]
        new = is_worst & (sizes > jnp.maximum(threshold, 0))  # A negative lam must end too.
        return jnp.any(new), jnp.where(new, jnp.sign(running), jumps)

    return lax.while_loop(lambda loop: loop[0], split, (jnp.array(True), jnp.zeros_like(v)))[1]


@public
class TotalVariation1D(Regulariser):
    """`lam * sum(|x[i + 1] - x[i]|)`, along the first axis of each array. The prox is exact.

    Example:
        >>> print(jp.TotalVariation1D(1.0).prox(jnp.array([0.0, 1.0, 5.0]), 1.0))
        [1. 1. 4.]
    """

    def __call__(self, x: PyTree) -> Array:
        def variation(leaf: Array) -> Array:
            return jnp.abs(jnp.diff(jnp.atleast_1d(leaf), axis=0))

        return times(self.lam, optax.tree.sum(jax.tree.map(variation, as_floats("x", x))))

    def prox(self, v: PyTree, step: Step) -> PyTree:
        def denoise(signal: Array) -> Array:
            threshold = times(self.lam, jnp.asarray(scalar_step(self, step), signal.dtype))
            jumps = _find_jumps(*lax.stop_gradient((signal, threshold)))
            return _fit(signal, threshold, jumps)

        def denoise_columns(leaf: Array) -> Array:
            return jnp.apply_along_axis(denoise, 0, jnp.atleast_1d(leaf)).reshape(leaf.shape)

        return jax.tree.map(denoise_columns, as_floats("v", v))
