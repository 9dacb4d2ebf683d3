"""Iterative refinement, which also tells whether the dtype can settle an answer."""

from collections.abc import Callable

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxprox._src.linalg.probing import probe
from jaxprox._src.support.numerics import divide, epsilon, norm, relative
from jaxprox._src.support.trees import Tree

ACCURACY = 2e-3
"""The most that a last correction may change an answer. It leaves a margin below 1%."""


def refine(
    correct: Callable[[Tree, Array], tuple[Tree, Array]], first: Tree, most_rounds: int
) -> tuple[Tree, Array]:
    """Returns the last answer, and whether it has settled.

    `correct` returns a better answer and its relative change. It also gets the round's number,
    by which it has the old answer `shaken`. The changes then end at the level of rounding's effect.
    One may be small by chance: it takes two in a row, and smaller after many tries. Only
    the first correction settles the answer alone, if it is tiny.
    """

    def is_settled(loop: tuple[Array, Tree, Array, Array]) -> Array:
        count, _, before, change = loop
        small = 2 * ACCURACY / count.astype(change.dtype)
        is_tiny = (count == 2) & (change <= ACCURACY / 100)
        return is_tiny | (count > 1) & (jnp.maximum(before, change) <= small)

    def is_open(loop: tuple[Array, Tree, Array, Array]) -> Array:
        return (loop[0] < most_rounds) & ~jnp.isnan(loop[3]) & ~is_settled(loop)

    def advance(loop: tuple[Array, Tree, Array, Array]) -> tuple[Array, Tree, Array, Array]:
        answer, change = correct(loop[1], loop[0])
        return loop[0] + 1, answer, loop[3], change.astype(jnp.float32)

    last = lax.while_loop(is_open, advance, (jnp.int32(0), first, jnp.float32(1), jnp.float32(1)))
    return last[1], is_settled(last)


def shaken(x: Array, seed: Array) -> Array:
    """`x` with other last bits, so that all that follows from it has new rounding errors."""
    return x + epsilon(x) * probe(x, seed) * x


def change_in_either_unit(old: Array, new: Array, units: Array, floor: float | Array) -> Array:
    """The relative change, as given or in `units`, whichever is more.

    `floor` is a size in `units`, below which nothing is relative. A unit of zero does not count.
    """
    scaled = relative(norm(divide(new - old, units)), norm(divide(new, units)) + floor)
    return jnp.maximum(scaled, relative(norm(new - old), norm(new) + floor * jnp.max(units)))


def negligible(terms: Array) -> Array:
    """A floor for the size of an answer whose `terms` may cancel to zero."""
    return epsilon(terms) ** 0.4 * norm(terms)


def nan_unless(is_accurate: Array, answer: Tree) -> Tree:
    return jax.tree.map(lambda part: jnp.where(is_accurate, part, jnp.nan), answer)
