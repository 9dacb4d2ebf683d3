"""`h1 + h2`: one penalty with an exact prox where that is known, and otherwise a split."""

import functools
import operator
from collections.abc import Callable, Iterator, Sequence

import chex
import jax
import jax.numpy as jnp
from jax import Array

from jaxprox._src.penalties.base import Penalty, Split, Step, Term, added_to, times
from jaxprox._src.penalties.box import Box, NonNegative
from jaxprox._src.penalties.elastic_net import ElasticNet
from jaxprox._src.penalties.l1 import L1
from jaxprox._src.penalties.prox_chain import is_ridge, longest_chain
from jaxprox._src.penalties.without_prox import has_prox, refuse, value_of_split
from jaxprox._src.penalties.zero import Zero
from jaxprox._src.support.checks import Rule, as_numbers
from jaxprox._src.support.naming import storable
from jaxprox._src.support.node import replace
from jaxprox._src.support.types import PyTree


@storable
class Sum(Penalty):
    """The sum of penalties that all see the whole of `x`."""

    def __init__(self, summands: Sequence[Penalty]) -> None:
        self.summands = tuple(summands)
        self.separable = all(h.separable for h in summands) and has_prox(self)

    def __call__(self, x: PyTree) -> Array:
        if not has_prox(self):
            return value_of_split(self, x)
        return functools.reduce(operator.add, (h(x) for h in self.summands))

    def __repr__(self) -> str:
        return " + ".join(map(repr, self.summands))

    def prox(self, v: PyTree, step: Step) -> PyTree:
        return self._in_turn(lambda h: h.prox, as_numbers("v", v), step)

    def prox_by_blocks(self, v: PyTree, steps: chex.ArrayTree) -> PyTree:
        return self._in_turn(lambda h: h.prox_by_blocks, v, steps)

    def max_over_blocks(self, values: chex.ArrayTree) -> chex.ArrayTree:
        return functools.reduce(lambda values, h: h.max_over_blocks(values), self.summands, values)

    def concavity_bound(self) -> float | Array | None:
        bounds = [c for h in self.summands if (c := h.concavity_bound()) is not None]
        return functools.reduce(operator.add, bounds) if bounds else None

    def convex_majorant_at(self, x: PyTree) -> "Sum":
        return replace(self, summands=tuple(h.convex_majorant_at(x) for h in self.summands))

    def as_prox_and_terms(self) -> Split:
        splits = [h.as_prox_and_terms() for h in self.summands]
        chain = longest_chain([split.proximable for split in splits])
        terms = [term for split in splits for term in split.terms]
        terms += [Term.of(h) for h in chain.left_out]
        if not terms:
            return Split(self, ())
        return Split(functools.reduce(operator.add, chain.links, Zero()), tuple(terms))

    def with_lam_replaced(self, lam: float | Array) -> "Sum | None":
        """Only if just one summand has a `lam`."""
        varied = [h.with_lam_replaced(lam) for h in self.summands]
        if sum(h is not None for h in varied) != 1:
            return None
        pairs = zip(varied, self.summands, strict=True)
        return replace(self, summands=tuple(old if new is None else new for new, old in pairs))

    def input_rules(self) -> Iterator[Rule]:
        for h in self.summands:
            yield from h.input_rules()

    def _in_turn(
        self, prox_of: Callable[[Penalty], Callable[..., PyTree]], v: PyTree, step: Step
    ) -> PyTree:
        if not has_prox(self):
            refuse("prox", self)
        for h in longest_chain(self.summands).links:
            v = prox_of(h)(v, step)
            if is_ridge(h):  # It shortens the step of all that follow, as it shortens `v`.
                step = jax.tree.map(functools.partial(_shortened, h.lam), step)
        return v


def _shortened(ridge: float | Array, step: chex.Numeric) -> Array:
    length = jnp.asarray(step + 0.0)
    return length / (1 + times(ridge, length))


@added_to.register
def _(second: Penalty, first: Penalty) -> Penalty:
    if type(first) is Zero or type(second) is Zero:
        return second if type(first) is Zero else first
    for lasso, box in ((first, second), (second, first)):
        is_lasso = (
            isinstance(lasso, L1) and type(lasso) in (L1, ElasticNet) and not lasso.has_bounds
        )
        if is_lasso and type(box) in (Box, NonNegative):  # It keeps its working sets and its path.
            return replace(lasso, coefficient_bounds=box)
    return Sum([h for part in (first, second) for h in summands_of(part)])


def summands_of(penalty: Penalty) -> tuple[Penalty, ...]:
    return penalty.summands if isinstance(penalty, Sum) else (penalty,)
