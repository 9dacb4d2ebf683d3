"""The elastic net."""

from collections.abc import Iterator

import chex
import jax
import optax
from jax import Array

from jaxprox._src.penalties.base import Step
from jaxprox._src.penalties.l1 import L1
from jaxprox._src.penalties.moduli import keeping_phases, of_moduli
from jaxprox._src.support.checks import Rule, as_scalar, proportion
from jaxprox._src.support.naming import public
from jaxprox._src.support.trees import broadcast_like
from jaxprox._src.support.types import PyTree


@public
class ElasticNet(L1):
    """`lam * sum(weights * (l1_ratio * |x| + (1 - l1_ratio) / 2 * x ** 2))`, as in scikit-learn.

    Args:
        lam: The strength.
        l1_ratio: The share of the L1 term, from 0 to 1.
        weights: Nonnegative factors that broadcast to `x`.
        positive: Whether to require `x >= 0` too.
        lower: Bounds that broadcast to `x`, as for `Box`. They need not include zero.
        upper: Likewise.
    """

    def __init__(
        self,
        lam: chex.Numeric,
        l1_ratio: chex.Numeric = 0.5,
        weights: PyTree = None,
        positive: bool = False,
        *,
        lower: PyTree = None,
        upper: PyTree = None,
    ) -> None:
        self.l1_ratio = as_scalar("l1_ratio", l1_ratio)
        super().__init__(lam, weights, positive, lower=lower, upper=upper)

    @of_moduli
    def _value_of_moduli(self, x: PyTree) -> Array:
        return (
            super()._value_of_moduli(x)
            + optax.tree.vdot(optax.tree.mul(self.coordinate_ridges(x), x), x) / 2
        )

    @keeping_phases
    def _shrink(self, v: PyTree, step: Step) -> PyTree:
        x = super()._shrink(v, step)
        steps = broadcast_like("step", step, x)
        return jax.tree.map(
            lambda a, step, ridge: a / (1 + step * ridge), x, steps, self.coordinate_ridges(x)
        )

    @property
    def _l1_share(self) -> float | Array:
        return self.l1_ratio

    def input_rules(self) -> Iterator[Rule]:
        yield from super().input_rules()
        yield proportion("l1_ratio", self.l1_ratio)
