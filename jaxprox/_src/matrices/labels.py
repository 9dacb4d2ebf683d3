"""Sums by label, and their transposes, which give the same bits on every device.

A GPU's scatter adds in no fixed order. Devices that each compute such a sum could round it apart,
take different branches, and wait for ever at different collectives. JAX transposes a gather into a
scatter, so whatever is differentiated and repeats an index must be read by `take_by_label` too.
"""

import functools
import math
from collections.abc import Callable, Mapping
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.lax import platform_dependent

from jaxprox._src.staging.differences import Arrays
from jaxprox._src.staging.linear_map import linear_map

_MOST_COMPARISONS = 2**20  # A GPU makes these sooner than it starts one more kernel.
_GUARD_BITS = 8


def sum_by_label(terms: Array, labels: Array, count: int) -> Array:
    """Sums the rows that share each of `count` labels. Those with a higher one are dropped."""
    return _apply(_sum, _take, terms, labels, count, "fill")


def take_by_label(values: Array, labels: Array) -> Array:
    """`values[labels]`, for a vector of labels that are all in range."""
    return _apply(_take, _sum, values, labels, len(values), "promise_in_bounds")


_Product = Callable[[Array, Array, int, str], Array]


class _ByLabel(NamedTuple):
    """One of the two products, as `linear_map` takes it."""

    product: _Product
    num_labels: int
    mode: str

    def __call__(self, *arguments: Array) -> Arrays:
        labels, rows = arguments
        return [self.product(rows, labels, self.num_labels, self.mode)]

    def tangent(self, point: Arrays, changes: Mapping[int, Array], results: Arrays) -> Arrays:
        raise AssertionError("labels have no tangents")


def _apply(
    product: _Product, transpose: _Product, rows: Array, labels: Array, count: int, mode: str
) -> Array:
    shape = count if product is _sum else len(labels), *rows.shape[1:]
    like = lax.full_like(rows, 0, shape=shape)
    pair = _ByLabel(product, count, mode), _ByLabel(transpose, count, mode)
    return linear_map(*pair, [labels], [rows], [like])[0]


def _take(values: Array, labels: Array, count: int, mode: str) -> Array:
    return values.at[labels].get(mode=mode, fill_value=0, wrap_negative_indices=False)


@functools.partial(jax.jit, static_argnums=(2, 3), inline=True)
def _sum(terms: Array, labels: Array, count: int, mode: str) -> Array:
    is_small = count * terms.size <= _MOST_COMPARISONS
    on_gpu = functools.partial(_by_comparing if is_small else _in_fixed_point, count=count)
    in_order = functools.partial(jax.ops.segment_sum, num_segments=count, mode=mode)
    return platform_dependent(terms, labels, default=in_order, cuda=on_gpu, rocm=on_gpu)


def _by_comparing(terms: Array, labels: Array, count: int) -> Array:
    """A reduction has a fixed order. XLA writes the comparisons out only where they are few."""
    is_member = jnp.arange(count, dtype=labels.dtype)[:, None] == labels[None]
    is_member = jnp.expand_dims(is_member, range(2, terms.ndim + 1))
    return jnp.sum(jnp.where(is_member, terms[None], 0), axis=1)


def _in_fixed_point(terms: Array, labels: Array, count: int) -> Array:
    """Integers add up exactly, in any order. Each label has the unit of its own largest term."""
    wide = terms if terms.dtype.itemsize >= 4 else terms.astype(jnp.float32)
    units = _units(wide, labels, count)
    rest = jnp.where(jnp.isinf(wide), jnp.sign(wide), wide / units.at[labels].get(mode="clip"))
    bits = 61 - len(terms).bit_length()  # Each term is less than four units, so no sum overflows.
    digits = []
    for _ in range(math.ceil((jnp.finfo(wide.dtype).nmant + _GUARD_BITS) / bits)):
        rest *= 2.0**bits
        digits.append(jnp.round(rest))
        rest -= digits[-1]
    with jax.enable_x64(True):
        integers = jnp.stack(digits, axis=-1).astype(jnp.int64)
        sums = jax.ops.segment_sum(integers, labels, count).astype(wide.dtype)
    total = sum(sums[..., i] * 2.0 ** (-bits * (i + 1)) for i in range(len(digits)))
    return (total * units).astype(terms.dtype)


def _units(terms: Array, labels: Array, count: int) -> Array:
    """For each label, a power of two near its largest size, or that size if it is not finite."""
    kind = jnp.finfo(terms.dtype)
    # As integers, sizes keep their order, and NaN is the largest.
    sizes = lax.bitcast_convert_type(jnp.abs(terms), jnp.dtype(f"int{kind.bits}"))
    most = jnp.zeros((count, *terms.shape[1:]), sizes.dtype).at[labels].max(sizes, mode="drop")
    largest = lax.bitcast_convert_type(most, terms.dtype)
    power = lax.bitcast_convert_type(most >> kind.nmant << kind.nmant, terms.dtype)
    return jnp.where(jnp.isfinite(largest), jnp.clip(power, kind.tiny, 1 / kind.tiny), largest)
