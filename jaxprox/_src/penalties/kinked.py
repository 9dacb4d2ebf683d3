"""The penalties that are sums of kinks, which is the form that interior points need.

A *kink* charges a number `z` by `max(low * z, high * z) + ridge * z ** 2 / 2`. A slope may be
infinite, so a bound is a kink, and so is an equality.
"""

import functools
from collections.abc import Iterator
from typing import NamedTuple

import chex
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxprox._src.penalties.base import Penalty, is_built_in
from jaxprox._src.penalties.box import Box, NonNegative
from jaxprox._src.penalties.except_intercept import ExceptIntercept
from jaxprox._src.penalties.l1 import L1
from jaxprox._src.penalties.pinball import Pinball
from jaxprox._src.penalties.separable import Separable
from jaxprox._src.penalties.simplex import L1Ball, Simplex
from jaxprox._src.penalties.squared_l2 import SquaredL2
from jaxprox._src.penalties.sum import Sum
from jaxprox._src.penalties.total_variation import TotalVariation1D
from jaxprox._src.penalties.zero import Zero
from jaxprox._src.support.trees import Layout, broadcast_like
from jaxprox._src.support.types import PyTree


class Kink(NamedTuple):
    """One for each of some numbers, which it charges for their distance from `at`."""

    at: chex.Numeric
    low: chex.Numeric
    high: chex.Numeric
    ridge: chex.Numeric = 0.0


class Charged(NamedTuple):
    """The `kinks` of a penalty's own entries, or else of `values` that are linear in those."""

    kinks: list[Kink]
    values: Array | None = None


def summands_at(penalty: Penalty, x: PyTree) -> Iterator[tuple[Penalty, PyTree]]:
    """The simple penalties that add up to this one, each with the part of `x` that it sees."""
    if isinstance(penalty, Sum):
        for summand in penalty.summands:
            yield from summands_at(summand, x)
    elif isinstance(penalty, Separable):
        parts: list[tuple[Penalty, PyTree]] = []
        penalty.map_parts(lambda h, part: parts.extend(summands_at(h, part)), x)
        yield from parts
    elif isinstance(penalty, ExceptIntercept):
        yield from summands_at(penalty.penalty, x.coef)
    elif type(penalty) is not Zero:
        yield penalty, x


def is_kinked(summand: Penalty) -> bool:
    is_known = kinks_of.dispatch(type(summand)) is not kinks_of.dispatch(object)
    return is_known and is_built_in(summand)


def num_extras(summand: Penalty, x: PyTree) -> int:
    """How many further unknowns `kinks_of` needs."""
    return Layout(x).size if isinstance(summand, L1Ball) else 0


@functools.singledispatch
def kinks_of(summand: Penalty, x: PyTree, extras: Array) -> list[Charged]:
    """The kinks of a simple penalty. Its value is their least sum over the `extras`."""
    raise NotImplementedError


@kinks_of.register
def _(h: Box, x: PyTree, extras: Array) -> list[Charged]:
    flatten = Layout(x).flatten
    lower, upper = (flatten(broadcast_like(n, getattr(h, n), x)) for n in ("lower", "upper"))
    is_fixed, has_lower = lower == upper, lower > -np.inf
    has_upper = (upper < np.inf) & ~is_fixed
    below = Kink(
        _or_zero(has_lower, lower), _or_zero(has_lower, -np.inf), _or_zero(is_fixed, np.inf)
    )
    above = Kink(_or_zero(has_upper, upper), 0.0, _or_zero(has_upper, np.inf))
    return [Charged([below, above])]


@kinks_of.register
def _(h: NonNegative, x: PyTree, extras: Array) -> list[Charged]:
    return [Charged([Kink(h.lower, -np.inf, 0.0)])]


@kinks_of.register
def _(h: L1, x: PyTree, extras: Array) -> list[Charged]:
    strengths, ridges = map(Layout(x).flatten, (h.coordinate_thresholds(x), h.coordinate_ridges(x)))
    own = Charged([Kink(0.0, -np.inf if h.positive else -strengths, strengths, ridges)])
    return [own, *(kinks_of(h.coefficient_bounds, x, extras) if h.coefficient_bounds else ())]


@kinks_of.register
def _(h: Pinball, x: PyTree, extras: Array) -> list[Charged]:
    return [Charged([Kink(0.0, *map(Layout(x).flatten, h.slopes_beside_zero(x)))])]


@kinks_of.register
def _(h: SquaredL2, x: PyTree, extras: Array) -> list[Charged]:
    return [Charged([Kink(0.0, 0.0, 0.0, h.lam)])]


@kinks_of.register
def _(h: Simplex, x: PyTree, extras: Array) -> list[Charged]:
    total = Layout(x).flatten(x).sum(keepdims=True)
    return [Charged([Kink(0.0, -np.inf, 0.0)]), Charged([Kink(h.total, -np.inf, np.inf)], total)]


@kinks_of.register
def _(h: L1Ball, x: PyTree, extras: Array) -> list[Charged]:
    """The extras bound the sizes of the entries."""
    entries = Layout(x).flatten(x)
    return [
        Charged([Kink(0.0, 0.0, np.inf)], jnp.concatenate([entries - extras, -entries - extras])),
        Charged([Kink(h.radius, 0.0, np.inf)], extras.sum(keepdims=True)),
    ]


@kinks_of.register
def _(h: TotalVariation1D, x: PyTree, extras: Array) -> list[Charged]:
    jumps = [jnp.diff(jnp.atleast_1d(leaf), axis=0).ravel() for leaf in jax.tree.leaves(x)]
    return [Charged([Kink(0.0, -h.lam, h.lam)], part) for part in jumps]


def _or_zero(condition: Array, value: chex.Numeric) -> Array:
    return jnp.where(condition, value, 0.0)
