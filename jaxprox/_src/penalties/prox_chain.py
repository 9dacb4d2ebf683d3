"""When the prox of a sum is that of each summand in turn.

The prox of `first + second` is `second`'s after `first`'s if `second`'s never takes a subgradient
of `first` away. A box may follow any separable penalty, since each coordinate is a problem on a
line. A ridge may lead anything, since it only rescales the point and the step.

Reference:
    Yu, "On decomposing the proximal map", NIPS 2013.
"""

import itertools
from collections.abc import Sequence
from typing import NamedTuple, TypeGuard

import jax
import numpy as np

from jaxprox._src.penalties.base import Ball, Penalty
from jaxprox._src.penalties.box import Box, NonNegative
from jaxprox._src.penalties.elastic_net import ElasticNet
from jaxprox._src.penalties.group_lasso import GroupLasso, SparseGroupLasso
from jaxprox._src.penalties.l1 import L1
from jaxprox._src.penalties.l2 import L2Ball, L2Norm
from jaxprox._src.penalties.simplex import Simplex
from jaxprox._src.penalties.squared_l2 import SquaredL2
from jaxprox._src.penalties.total_variation import TotalVariation1D
from jaxprox._src.penalties.zero import Zero

# Types are compared exactly, since a subclass may be another function.
_LASSOS, _GROUPS = (L1, ElasticNet), (GroupLasso, SparseGroupLasso)
_BOXES, _RADIAL = (Box, NonNegative), (L2Norm, L2Ball)


class Chain(NamedTuple):
    """Summands in the order that gives the prox of their sum, and those that do not fit in."""

    links: list[Penalty]
    left_out: list[Penalty]


def is_ridge(h: Penalty) -> TypeGuard[SquaredL2]:
    return type(h) is SquaredL2


def longest_chain(summands: Sequence[Penalty]) -> Chain:
    """Constraints have the first claim on a place, so that `x` meets them exactly."""
    links: list[Penalty] = []
    left_out: list[int] = []
    for place, h in sorted(enumerate(summands), key=lambda pair: not _is_constraint(pair[1])):
        if type(h) is Zero:
            continue
        trials = ([*links[:i], h, *links[i:]] for i in range(len(links) + 1))
        if (longer := next(filter(_is_exact, trials), None)) is None:
            left_out.append(place)
        else:
            links = longer
    return Chain(links, [summands[place] for place in sorted(left_out)])


def _is_exact(links: list[Penalty]) -> bool:
    return all(itertools.starmap(_may_lead, itertools.combinations(links, 2)))


def _may_lead(first: Penalty, second: Penalty) -> bool:
    if is_ridge(first):
        return True
    if type(second) in _BOXES and first.separable:
        return not _is_constraint(first)  # The two might have no point in common.
    if type(first) is TotalVariation1D:
        return type(second) in _RADIAL or (type(second) in (*_LASSOS, *_BOXES) and _is_even(second))
    if type(first) is L1 and not first.has_bounds:
        return type(second) in (*_LASSOS, *_GROUPS, *_RADIAL)
    return type(first) in _GROUPS and type(second) in _RADIAL


def _is_constraint(h: Penalty) -> bool:
    return isinstance(h, (Box, Ball, Simplex)) or (isinstance(h, L1) and h.has_bounds)


def _is_even(h: Penalty) -> bool:
    """Whether it treats all the entries of an array alike, and so keeps their order."""
    return all(np.ndim(parameter) == 0 for parameter in jax.tree.leaves(h))
