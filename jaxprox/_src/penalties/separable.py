"""A different penalty for each part of a pytree."""

import functools
from collections.abc import Callable, Iterator

import chex
import jax
import jax.numpy as jnp
import optax
from jax import Array

from jaxprox._src.operators.affine import Stage
from jaxprox._src.operators.base import Part
from jaxprox._src.penalties.base import Penalty, Split, Step, is_penalty
from jaxprox._src.support.checks import Rule
from jaxprox._src.support.naming import public
from jaxprox._src.support.types import PyTree


@public
class Separable(Penalty):
    """The sum of penalties that each see one part of `x`.

    Args:
        penalties: A pytree of penalties, with the structure of `x` or of its top levels.

    Example:
        >>> penalty = jp.Separable({"weights": jp.L1(1.0), "bias": jp.Zero()})
        >>> print(penalty({"weights": jnp.array([1.0, -2.0]), "bias": jnp.array(5.0)}))
        3.0
    """

    def __init__(self, penalties: PyTree) -> None:
        self.penalties = penalties
        for part in self._parts():
            if not is_penalty(part):
                raise TypeError(f"penalties must hold only penalties, but holds {part!r}")

    def __call__(self, x: PyTree) -> Array:
        return optax.tree.sum(self.map_parts(lambda h, part: h(part), x))

    def prox(self, v: PyTree, step: Step) -> PyTree:
        if jax.tree_util.all_leaves([step]):
            return self.map_parts(lambda h, part: h.prox(part, step), v)
        return self.map_parts(lambda h, part, step: h.prox(part, step), v, step)

    def max_over_blocks(self, values: chex.ArrayTree) -> chex.ArrayTree:
        return self.map_parts(lambda h, part: h.max_over_blocks(part), values)

    def prox_by_blocks(self, v: PyTree, steps: chex.ArrayTree) -> chex.ArrayTree:
        return self.map_parts(lambda h, part, steps: h.prox_by_blocks(part, steps), v, steps)

    def concavity_bound(self) -> float | Array | None:
        bounds = [c for part in self._parts() if (c := part.concavity_bound()) is not None]
        return functools.reduce(jnp.maximum, bounds) if bounds else None

    def convex_majorant_at(self, x: PyTree) -> "Separable":
        return Separable(self.map_parts(lambda h, part: h.convex_majorant_at(part), x))

    def as_prox_and_terms(self) -> Split:
        splits = [h.as_prox_and_terms() for h in self._parts()]
        terms = tuple(
            term.after(Stage(Part(self._structure(), index)))
            for index, split in enumerate(splits)
            for term in split.terms
        )
        if not terms:
            return Split(self, ())
        return Split(Separable(self._structure().unflatten(h for h, _ in splits)), terms)

    def input_rules(self) -> Iterator[Rule]:
        for part in self._parts():
            yield from part.input_rules()

    def _parts(self) -> list[Penalty]:
        return jax.tree.leaves(self.penalties, is_leaf=is_penalty)

    def _structure(self) -> chex.PyTreeDef:
        return jax.tree.structure(self.penalties, is_leaf=is_penalty)

    def map_parts(self, function: Callable[..., PyTree], *trees: PyTree) -> PyTree:
        structure = self._structure()
        try:
            parts = [structure.flatten_up_to(tree) for tree in trees]
        except ValueError as error:
            raise ValueError(f"penalties does not match the structure of x: {error}") from None
        return structure.unflatten(map(function, self._parts(), *parts))
