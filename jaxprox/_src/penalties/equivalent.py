"""Penalties that are an elastic net by another name, and so have its dual."""

from jaxprox._src.penalties.base import Penalty
from jaxprox._src.penalties.box import NonNegative
from jaxprox._src.penalties.elastic_net import ElasticNet
from jaxprox._src.penalties.l1 import L1
from jaxprox._src.penalties.sparsifying import Sparsifying, is_sparsifying
from jaxprox._src.penalties.squared_l2 import SquaredL2
from jaxprox._src.penalties.zero import Zero


def as_sparsifying(penalty: Penalty) -> Sparsifying | None:
    """The same function as a `Sparsifying` penalty, if it is one. A subclass may differ."""
    if type(penalty) is SquaredL2:
        return ElasticNet(penalty.lam, l1_ratio=0.0)
    if type(penalty) in (Zero, NonNegative):
        return L1(0.0, positive=type(penalty) is NonNegative)
    return penalty if is_sparsifying(penalty) else None
