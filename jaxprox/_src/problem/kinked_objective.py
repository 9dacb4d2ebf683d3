"""The way from an objective's penalty and terms to its `Kinks`, and back for the multipliers."""

from collections.abc import Iterator, Sequence
from typing import NamedTuple

import chex
import jax
import jax.numpy as jnp
from jax import Array

from jaxprox._src.penalties.base import Penalty
from jaxprox._src.penalties.kinked import Kink, kinks_of, num_extras
from jaxprox._src.problem.flat_term import Duals
from jaxprox._src.problem.kinks import Kinks
from jaxprox._src.problem.objective import Objective
from jaxprox._src.support.node import replace
from jaxprox._src.support.trees import Layout
from jaxprox._src.support.types import PyTree


class _Rows(NamedTuple):
    """Rows with the same kinks.

    Attributes:
        values: What those charge.
        kinks: Each has an entry for every row.
        are_entries: Whether the values are entries of an image, and no function of those.
        start: Where they begin in `x`, if they are its own entries.
    """

    values: Array
    kinks: list[Kink]
    are_entries: bool
    start: int | None


def summands(objective: Objective) -> list[tuple[Penalty, int, int]]:
    """Each simple penalty, with the number of entries that it sees and of extras that it needs."""
    images = [objective.layout.zeros(), *(term.layout.zeros() for term in objective.terms)]
    parts = _parts(objective, images)
    return [(h, Layout(part).size, num_extras(h, part)) for h, part, _ in parts]


def with_kinks(objective: Objective) -> Objective:
    size = objective.layout.size
    origin = jnp.zeros(size + sum(count for *_, count in summands(objective)), objective.layout.dtype)

    def rows_at(w: Array) -> list[_Rows]:
        images = [w[:size], *(term.image(w[:size]) for term in objective.terms)]
        return list(_rows(objective, images, w[size:]))

    def joined(vectors: Sequence[Array]) -> Array:
        return jnp.concatenate([origin[:0], *vectors])

    matrix = jax.jacfwd(lambda w: joined([r.values for r in rows_at(w) if r.start is None]))(origin)
    spans, kinks, end = [], [], origin.size
    for rows in rows_at(origin):
        start, length = end if rows.start is None else rows.start, rows.values.size
        end += length * (rows.start is None)
        spans += [(start, length)] * len(rows.kinks)
        kinks += [kink._replace(at=kink.at - rows.values) for kink in rows.kinks]
    at, low, high, ridges = (joined([kink[i] for kink in kinks]) for i in range(len(Kink._fields)))
    return replace(objective, kinks=Kinks(matrix, tuple(spans), at, jnp.stack([low, high]), ridges))


def subgradients(objective: Objective, multipliers: Array) -> tuple[Array, Duals]:
    """That of the part with a prox and that of each term, for a multiplier of each kink."""
    images = [objective.layout.zeros(), *(term.layout.zeros() for term in objective.terms)]
    extras = jnp.zeros(objective.kinks.num_unknowns - objective.layout.size, multipliers.dtype)

    def charged(images: list[Array]) -> Array:
        parts = [rows.values for rows in _rows(objective, images, extras) for _ in rows.kinks]
        return jnp.concatenate([extras[:0], *parts])

    first, *duals = jax.vjp(charged, images)[1](multipliers)[0]
    return first, tuple(duals)


def multipliers_near(objective: Objective, subgradient: Array, duals: Duals) -> Array:
    """Roughly undoes `subgradients`. A kink on a function of the entries gets zero."""
    extras = jnp.zeros(objective.kinks.num_unknowns - objective.layout.size, subgradient.dtype)
    all_rows = _rows(objective, [subgradient, *duals], extras)
    parts = [rows.values * int(rows.are_entries) for rows in all_rows for _ in rows.kinks]
    return jnp.concatenate([extras[:0], *parts])


def _parts(
    objective: Objective, images: Sequence[Array]
) -> Iterator[tuple[Penalty, PyTree, int | None]]:
    """Each simple penalty, with what it sees of the images and where that begins in `x`."""
    sources = [(objective.penalty, 0), *((t.penalty, t.start_in_x) for t in objective.terms)]
    for (penalty, first), image in zip(sources, images, strict=True):
        for summand, part, start in penalty.summands(image):
            yield summand, part, None if first is None else first + start


def _rows(objective: Objective, images: Sequence[Array], extras: Array) -> Iterator[_Rows]:
    for summand, part, start in _parts(objective, images):
        own, extras = jnp.split(extras, [num_extras(summand, part)])
        for kinks, values in kinks_of(summand, part, own):
            rows = Layout(part).flatten(part) if values is None else values
            full = [Kink(*(_like(rows, field) for field in kink)) for kink in kinks]
            if rows.size:
                yield _Rows(rows, full, values is None, start if values is None else None)


def _like(vector: Array, value: chex.Numeric) -> Array:
    return jnp.broadcast_to(jnp.asarray(value, vector.dtype), vector.shape)
