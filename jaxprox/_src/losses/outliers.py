"""Which of Huber's targets are far from the others, and what those cost when they are held out.

Short of a far target the loss is linear in the prediction, so the target's size only adds a
constant. `xp` is NumPy or JAX, and weights may have one row a fold.
"""

from types import ModuleType
from typing import NamedTuple

import chex
import jax.numpy as jnp
import numpy as np
from jax import lax

from jaxprox._src.support.types import PyTree

_REACH = 30  # Times the typical distance from the centre.
_CENTRING_STEPS = 12
_EXPLAINED = 10  # Times the way that predictions went towards far targets.


class Bulk(NamedTuple):
    """The centre of the targets, and their typical distance from it. No outlier moves them far."""

    centre: PyTree
    spread: PyTree

    @classmethod
    def of(cls, xp: ModuleType, targets: PyTree, weights: PyTree, delta: chex.Numeric) -> "Bulk":
        """Huber's location by Weiszfeld's iteration, and a mean of the power -1/2."""
        weights = xp.where(targets != 0, weights, 0)  # Many zeros must not make all others far.

        def recentre(_: chex.Numeric, centre: PyTree) -> PyTree:
            pulls = weights / xp.maximum(abs(targets - centre), delta)
            return _ratio(xp, _total(pulls * targets), _total(pulls))

        centre = xp.zeros_like(_total(weights))
        if xp is np:
            for step in range(_CENTRING_STEPS):
                centre = recentre(step, centre)
        else:
            centre = lax.fori_loop(jnp.int32(0), jnp.int32(_CENTRING_STEPS), recentre, centre)
        roots = _total(weights / xp.sqrt(abs(targets - centre) + delta))
        return cls(centre, _ratio(xp, _total(weights), roots) ** 2)

    def nearest(self, xp: ModuleType, targets: PyTree) -> PyTree:
        """The targets, with each far one brought in to the reach."""
        reach = _REACH * self.spread
        lowest, highest = self.centre - reach, self.centre + reach
        return xp.where(targets > highest, highest, xp.where(targets < lowest, lowest, targets))


def held_out_constants(
    xp: ModuleType, bulk: Bulk, targets: PyTree, weights: PyTree, delta: chex.Numeric, least: PyTree
) -> PyTree:
    """What to add to each fold's scores, which count a far target as if it were at the reach.

    Even there it would swell the standard error, so it counts as one at the typical distance. If
    that leaves a score below zero, some fit went a long way towards it. Then it is no outlier, and
    counts whole.

    Args:
        least: Each fold's least score, as a column.
    """
    beyond = abs(targets - bulk.nearest(xp, targets))
    far, nearer = xp.where(beyond > 0, weights, 0), (_REACH - 1) * bulk.spread
    way = nearer - _ratio(xp, least / delta, _total(far))
    is_explained = abs(targets - bulk.centre) < _EXPLAINED * way
    return delta * _total(far * xp.where(is_explained, beyond, -nearer))


def _total(by_row: PyTree) -> PyTree:
    return by_row.sum(axis=-1, keepdims=True)


def _ratio(xp: ModuleType, numerator: PyTree, denominator: PyTree) -> PyTree:
    return numerator / xp.where(denominator > 0, denominator, 1)
