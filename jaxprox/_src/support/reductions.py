"""Several reductions of equally long vectors, in one pass.

Each on its own is up to four kernels, which must be compiled, and then launched at every step.
"""

import functools
from collections.abc import Iterable, Sequence

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

# By the bytes of an entry. Beyond this, a running sum is slower than a tree, or too rough.
_LONGEST = {8: 2**15, 4: 2**14}
_SHORT, _FOLDS = 2**10, 8

runs_often = jax.make_user_context(False)
"""Marks code in which long vectors too are reduced together, which is slower to compile."""


@functools.partial(jax.jit, inline=True)
def reduce_together(added: Sequence[Array], compared: Sequence[Array]) -> list[Array]:
    """The sum of each of `added`, and then the maximum of each of `compared`.

    All are floats. As with `jnp.max` on a CPU, a maximum may pass over NaN.
    """
    vectors = (*added, *compared)
    kind = jax.typeof(vectors[0])
    longest = _LONGEST.get(kind.dtype.itemsize if added else 8, 0)
    longest = longest if runs_often.value else min(longest, _SHORT)
    # Over devices, a joint reduction would gather its parts, where a plain one is an all-reduce.
    if not (1 < kind.size <= longest and kind.sharding.mesh.empty):
        return [*map(jnp.sum, added), *(jnp.max(vector, initial=-np.inf) for vector in compared)]
    if len(vectors) == 1:
        # XLA splits a lone reduction into stages, but not a pair of which both results are read.
        total, top = reduce_together(vectors, vectors)
        wanted, other = (total, top) if added else (top, total)
        return [jnp.where(jnp.isnan(top), other, wanted)]
    operations = [lax.add] * len(added) + [lax.max] * len(compared)
    neutral = np.array([0] * len(added) + [-np.inf] * len(compared), kind.dtype)

    def combine(left: tuple[Array, ...], right: tuple[Array, ...]) -> tuple[Array, ...]:
        return tuple(op(a, b) for op, a, b in zip(operations, left, right, strict=True))

    def along_first_axis(arrays: Iterable[Array]) -> list[Array]:
        return list(lax.reduce(tuple(arrays), tuple(neutral), combine, (0,)))

    flat = [vector.ravel() for vector in vectors]
    if kind.size > _SHORT:  # A CPU does not vectorise a running sum, but it does this first stage.
        whole = kind.size - kind.size % _FOLDS
        folded = along_first_axis(vector[:whole].reshape(_FOLDS, -1) for vector in flat)
        flat = [jnp.append(part, v[whole:]) for part, v in zip(folded, flat, strict=True)]
    return along_first_axis(flat)


@jax.custom_jvp
def sums(*vectors: Array) -> list[Array]:
    """The sum of each. Unlike `reduce_together`, it has a cheap derivative."""
    return reduce_together(vectors, ())


@sums.defjvp
def _sums_tangent(
    vectors: tuple[Array, ...], tangents: tuple[Array, ...]
) -> tuple[list[Array], list[Array]]:
    return sums(*vectors), [jnp.sum(tangent) for tangent in tangents]


def largest(vector: Array) -> Array:
    return reduce_together((), [vector])[0]


def largest_size(*vectors: Array, least: float | Array = 0.0) -> Array:
    """The largest modulus in vectors of any lengths."""
    return jnp.maximum(largest(jnp.abs(jnp.concatenate(vectors))), least)


def any_of(*masks: Array) -> list[Array]:
    """For each mask, whether any entry holds."""
    return [top > 0 for top in reduce_together((), [mask.astype(np.float32) for mask in masks])]


def anywhere(mask: Array) -> Array:
    """`jnp.any`, which XLA would split into as many as four kernels."""
    return any_of(mask)[0]
