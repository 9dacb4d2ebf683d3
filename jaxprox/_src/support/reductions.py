"""Several reductions in one pass.

Each on its own is up to four kernels, which must be compiled, and then launched at every step.
"""

import functools
from collections.abc import Sequence
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxprox._src.support import platform

# By the bytes of an entry. Beyond this, a running sum is slower than a tree, or too rough.
_LONGEST = {8: 2**15, 4: 2**14}
_SHORT, _FOLDS = 2**10, 8

runs_often = jax.make_user_context(False)
"""Marks code in which long vectors too are reduced together, which is slower to compile."""


@functools.partial(jax.jit, inline=True)
def reduce_together(added: Sequence[Array], compared: Sequence[Array]) -> list[Array]:
    """The sum of each of `added`, and then the maximum of each of `compared`.

    They are floats, or masks to compare. As with `jnp.max` on a CPU, a maximum may pass over NaN.
    """
    given = (*added, *compared)
    dtype = next((v.dtype for v in given if v.dtype != bool), np.dtype(np.float32))
    terms = [_Term(v.astype(dtype), place < len(added)) for place, v in enumerate(given)]
    # Over devices, a joint reduction would gather its parts, where a plain one is an all-reduce.
    if any(not jax.typeof(v).sharding.mesh.empty for v in given):
        results = [term.alone() for term in terms]
    elif platform.is_cpu():
        sizes = dict.fromkeys(v.size for v in given)
        found = {n: iter(_on_cpu([t for t in terms if t.vector.size == n])) for n in sizes}
        results = [next(found[v.size]) for v in given]
    else:
        results = _joined([term.padded(max(v.size for v in given)) for term in terms])
    return [r > 0 if v.dtype == bool else r for r, v in zip(results, given, strict=True)]


class _Term(NamedTuple):
    vector: Array
    is_added: bool

    @property
    def neutral(self) -> np.ndarray:
        return np.array(0 if self.is_added else -np.inf, self.vector.dtype)

    def alone(self) -> Array:
        return jnp.sum(self.vector) if self.is_added else jnp.max(self.vector, initial=-np.inf)

    def padded(self, size: int) -> "_Term":
        padding = [(0, size - self.vector.size, 0)]
        return self._replace(vector=lax.pad(self.vector.ravel(), self.neutral, padding))


def _joined(terms: Sequence[_Term]) -> list[Array]:
    """One reduction, along the first axis."""

    def combine(left: tuple[Array, ...], right: tuple[Array, ...]) -> tuple[Array, ...]:
        pairs = zip(terms, left, right, strict=True)
        return tuple((lax.add if term.is_added else lax.max)(a, b) for term, a, b in pairs)

    vectors, neutral = zip(*((term.vector, term.neutral) for term in terms), strict=True)
    return list(lax.reduce(vectors, neutral, combine, (0,)))


def _on_cpu(terms: Sequence[_Term]) -> list[Array]:
    """For vectors of one length."""
    first, is_added = terms[0]
    longest = _LONGEST.get(first.dtype.itemsize if is_added else 8, 0)
    if not 1 < first.size <= (longest if runs_often.value else min(longest, _SHORT)):
        return [term.alone() for term in terms]
    if len(terms) == 1:
        # XLA splits a lone reduction into stages, but not a pair of which both results are read.
        total, top = _on_cpu([_Term(first, True), _Term(first, False)])
        wanted, other = (total, top) if is_added else (top, total)
        return [jnp.where(jnp.isnan(top), other, wanted)]
    terms = [term._replace(vector=term.vector.ravel()) for term in terms]
    if first.size > _SHORT:  # A CPU does not vectorise a running sum, but it does this first stage.
        whole = first.size - first.size % _FOLDS
        folded = _joined([_Term(v[:whole].reshape(_FOLDS, -1), adds) for v, adds in terms])
        pairs = zip(folded, terms, strict=True)
        terms = [_Term(jnp.append(part, v[whole:]), adds) for part, (v, adds) in pairs]
    return _joined(terms)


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


def anywhere(mask: Array) -> Array:
    """`jnp.any`, which XLA would split into as many as four kernels."""
    return reduce_together((), [mask])[0]
