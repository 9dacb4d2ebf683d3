"""Sums of risks over those who are at risk, with no subtraction and no overflow.

A *run* is a stretch of times, with a *cell* for each. A *piece* of a row joins a run at some cell
and stays to its end, so running totals give the sum in every cell. Without late entry, the runs
are the strata, and each row is one piece.

A row that enters late is at risk in a range of times. Taking it out of a running total again would
take the others' digits with it. So its range is cut in two at the roundest number within, and each
piece joins a run that leads towards that number. For each bit, such runs cover the times once: it
is a disjoint sparse table, read the other way round.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jaxprox._src.linalg.recurrence import decayed_sums, running_maxima
from jaxprox._src.support.numerics import matmul


class RiskRuns(NamedTuple):
    """The runs, in layers that each have one cell for every time.

    Attributes:
        opens: For each cell, whether it is the first of its run.
        joins: The cells at which the rows' pieces join, one row of this array for each piece. A
            piece that is empty has a number past the last.
        of_times: For each layer, the cell of each time. None if the cells are the times.
    """

    opens: Array
    joins: Array
    of_times: Array | None

    @classmethod
    def of_strata(cls, opens: Array, joins: Array) -> "RiskRuns":
        return cls(opens, joins[None], None)

    @classmethod
    def of_ranges(cls, first: Array, last: Array) -> "RiskRuns":
        """For rows that are at risk from the time `first` to the time `last`, both included."""
        count = len(first)
        bits = jnp.arange(max((count - 1).bit_length(), 1), dtype=jnp.int32)[:, None]
        times = jnp.arange(count, dtype=jnp.int32)[None]

        def cell(bit: Array, time: Array) -> Array:
            """Times that differ only below the bit form a run. It goes backwards if that is set."""
            low = time >> bit << bit
            high = jnp.minimum(low + (1 << bit), count) - 1
            return bit * count + jnp.where((time >> bit) & 1, low + high - time, time)

        bit = 31 - lax.clz((first ^ last) | 1)
        second = jnp.where(first < last, cell(bit, last), len(bits) * count)
        opens = (times >> bits << bits == times).ravel()
        return cls(opens, jnp.stack([cell(bit, first), second]), cell(bits, times))

    def sums(self, weights: Array, z: Array) -> tuple[Array, Array]:
        """For each time: the largest `z` at risk, and `sum(weights * exp(z))` relative to that."""
        carries_on, fixed = (~self.opens).astype(z.dtype), lax.stop_gradient(z)
        lowest = jnp.min(fixed, where=weights > 0, initial=jnp.inf)
        known = jnp.broadcast_to(jnp.where(weights > 0, fixed, lowest), self.joins.shape)
        levels = jnp.full_like(carries_on, lowest).at[self.joins].max(known, mode="drop")
        levels = running_maxima(carries_on, levels)
        decays = carries_on * jnp.exp(jnp.minimum(jnp.roll(levels, 1) - levels, 0))
        risks = relative_risks(weights[None], z[None] - levels.at[self.joins].get(mode="clip"))
        sums = decayed_sums(decays, jnp.zeros_like(levels).at[self.joins].add(risks, mode="drop"))
        if self.of_times is None:
            return levels, sums
        levels, sums = levels[self.of_times], sums[self.of_times]
        # On a CPU, a loop and a product are much faster than reductions over the first axis.
        highest = lax.scan(lambda most, row: (jnp.maximum(most, row), None), levels[0], levels)[0]
        return highest, matmul(jnp.ones_like(sums[:, 0]), sums * jnp.exp(levels - highest[None]))


def relative_risks(weights: Array, leads: Array) -> Array:
    """`weights * exp(leads)`. Only a row without weight can lead, and it must not overflow."""
    most = jnp.log(jnp.finfo(leads.dtype).max) / 4
    return weights * jnp.exp(jnp.where(leads < most, leads, most))
