"""The way from an objective's penalty and terms to its `Kinks`, and back for the multipliers."""

from collections.abc import Iterator, Sequence
from typing import NamedTuple

import chex
import jax
import jax.numpy as jnp
from jax import Array

from jaxprox._src.penalties.base import Penalty
from jaxprox._src.penalties.kinked import Kink, is_kinked, kinks_of, num_extras
from jaxprox._src.problem.flat_term import Duals
from jaxprox._src.problem.kinks import Kinks, Rows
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


def obstacle(objective: Objective, most_unknowns: int, most_entries: int) -> str | None:
    """Why the penalty cannot be `Kinks` of such a size, if it cannot. It continues a sentence."""
    images = _zero_images(objective)
    if any(
        layout.has_complex for layout in (objective.layout, *(t.layout for t in objective.terms))
    ):
        return "needs real numbers"
    for summand, _, _ in _parts(objective, images):
        if not is_kinked(summand):
            return f"needs piecewise linear penalties or a ridge, not {type(summand).__name__}"
    unknowns = _num_unknowns(objective)
    if unknowns > most_unknowns:
        return f"takes at most {most_unknowns:,} unknowns, and this problem has {unknowns:,}"
    rows = sum(map(len, images[1:])) + jax.eval_shape(objective.predict, images[0]).size
    if rows * unknowns > most_entries:
        return f"holds at most {most_entries:,} entries, not {rows:,} rows of {unknowns:,}"
    return None


def with_kinks(objective: Objective) -> Objective:
    size = objective.layout.size
    origin = jnp.zeros(_num_unknowns(objective), objective.layout.dtype)

    def rows_at(w: Array) -> list[_Rows]:
        images = [w[:size], *(term.image(w[:size]) for term in objective.terms)]
        return list(_rows(objective, images, w[size:]))

    def joined(vectors: Sequence[chex.Numeric]) -> Array:
        return jnp.concatenate([origin[:0], *vectors])

    matrix = jax.jacfwd(lambda w: joined([r.values for r in rows_at(w) if r.start is None]))(origin)
    spans, kinks, end = [], [], origin.size
    for rows in rows_at(origin):
        start, length = end if rows.start is None else rows.start, rows.values.size
        end += length * (rows.start is None)
        spans += [(start, length)] * len(rows.kinks)
        kinks += [kink._replace(at=kink.at - rows.values) for kink in rows.kinks]
    at, low, high, ridges = (joined([kink[i] for kink in kinks]) for i in range(len(Kink._fields)))
    all_rows = Rows(matrix, tuple(spans))
    return replace(objective, kinks=Kinks(all_rows, at, jnp.stack([low, high]), ridges))


def subgradients(objective: Objective, multipliers: Array) -> tuple[Array, Duals]:
    """That of the part with a prox and that of each term, for a multiplier of each kink."""
    extras = jnp.zeros(objective.kinks.rows.num_unknowns - objective.layout.size, multipliers.dtype)

    def charged(images: list[Array]) -> Array:
        parts = [rows.values for rows in _rows(objective, images, extras) for _ in rows.kinks]
        return jnp.concatenate([extras[:0], *parts])

    first, *duals = jax.vjp(charged, _zero_images(objective))[1](multipliers)[0]
    return first, tuple(duals)


def multipliers_near(objective: Objective, subgradient: Array, duals: Duals) -> Array:
    """Roughly undoes `subgradients`. A kink on a function of the entries gets zero."""
    extras = jnp.zeros(objective.kinks.rows.num_unknowns - objective.layout.size, subgradient.dtype)
    all_rows = _rows(objective, [subgradient, *duals], extras)
    parts = [rows.values * int(rows.are_entries) for rows in all_rows for _ in rows.kinks]
    return jnp.concatenate([extras[:0], *parts])


def _zero_images(objective: Objective) -> list[Array]:
    """What the part with a prox sees, and then what each term does."""
    return [objective.layout.zeros(), *(term.layout.zeros() for term in objective.terms)]


def _num_unknowns(objective: Objective) -> int:
    parts = _parts(objective, _zero_images(objective))
    return objective.layout.size + sum(num_extras(summand, part) for summand, part, _ in parts)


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
