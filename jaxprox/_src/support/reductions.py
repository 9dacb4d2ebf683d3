"""Several reductions of equally long vectors, in one pass.

Each on its own is up to four kernels, which must be compiled, and then launched at every step.
"""

from collections.abc import Sequence

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

_LONGEST = 2**15  # Beyond this, a running sum is slower than a tree, and in float32 too rough.


def reduce_together(added: Sequence[Array], compared: Sequence[Array]) -> list[Array]:
    """The sum of each of `added`, and then the maximum of each of `compared`. All are floats."""
    vectors = (*added, *compared)
    if vectors[0].size > _LONGEST:
        return [*map(jnp.sum, added), *map(jnp.max, compared)]
    operations = [lax.add] * len(added) + [lax.max] * len(compared)
    neutral = np.array([0] * len(added) + [-np.inf] * len(compared), vectors[0].dtype)

    def combine(left: tuple[Array, ...], right: tuple[Array, ...]) -> tuple[Array, ...]:
        return tuple(op(a, b) for op, a, b in zip(operations, left, right, strict=True))

    # XLA splits the reduction of a lone vector into stages, but not that of a pair.
    if len(vectors) == 1:
        return reduce_together([*added] * 2, [*compared] * 2)[:1]
    return list(lax.reduce(vectors, tuple(neutral), combine, (0,)))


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


def any_of(*masks: Array) -> list[Array]:
    """For each mask, whether any entry holds."""
    return [top > 0 for top in reduce_together((), [mask.astype(np.float32) for mask in masks])]
