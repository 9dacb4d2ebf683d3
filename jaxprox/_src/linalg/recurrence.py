"""Running totals in linear work, with few steps in sequence and a short program.

`lax.associative_scan` would compile each of its levels apart, and a plain `scan` would leave an
accelerator idle. Here blocks are scanned side by side, and then their totals likewise.
"""

import math
from collections.abc import Callable

import jax.numpy as jnp
from jax import Array, lax

_LONGEST_SCAN = 256

_Combine = Callable[[Array, Array, Array], Array]
"""Maps the total so far, a factor and a term to the next total."""


def decayed_sums(factors: Array, terms: Array) -> Array:
    """`y[k] = factors[k] * y[k - 1] + terms[k]`, from zero. It is linear in `terms`."""
    return _running(lambda total, factor, term: factor * total + term, factors, terms)


def running_maxima(carries_on: Array, values: Array) -> Array:
    """The largest value so far. It starts again wherever `carries_on` is zero, and at first."""

    def combine(most: Array, factor: Array, value: Array) -> Array:
        return jnp.where(factor > 0, jnp.maximum(most, value), value)

    return _running(combine, carries_on.at[0].set(0), values)


def _running(combine: _Combine, factors: Array, terms: Array) -> Array:
    count = len(terms)
    levels = max(math.ceil(math.log(count, _LONGEST_SCAN)), 1)
    height = count if levels == 1 else math.ceil(count ** (1 / levels))
    factors, terms = (
        jnp.pad(array, (0, -count % height)).reshape(-1, height).T for array in (factors, terms)
    )

    def advance(last: tuple[Array, Array], row: tuple[Array, Array]) -> tuple[tuple, tuple]:
        new = last[0] * row[0], combine(last[1], *row)
        return new, new

    first = factors[0], terms[0]
    rest = lax.scan(advance, first, (factors[1:], terms[1:]))[1]
    factors, totals = (jnp.concatenate([a[None], b]) for a, b in zip(first, rest, strict=True))
    if levels > 1:
        before = jnp.pad(_running(combine, factors[-1], totals[-1])[:-1], (1, 0))
        totals = combine(before[None], factors, totals)
    return totals.T.ravel()[:count]
