"""A different penalty for each part of a pytree."""

from collections.abc import Callable, Iterator
from typing import Any

import jax
import optax
from jax import Array

from jaxprox._src.checks import Rule
from jaxprox._src.penalties.base import Penalty
from jaxprox._src.trees import PyTree


def _is_penalty(value: Any) -> bool:
    return isinstance(value, Penalty)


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
            if not _is_penalty(part):
                raise TypeError(f"penalties must hold only penalties, but holds {part!r}")

    def __call__(self, x: PyTree) -> Array:
        return optax.tree.sum(self._map(lambda h, part: h(part), x))

    def prox(self, v: PyTree, step: Any) -> PyTree:
        if jax.tree_util.all_leaves([step]):
            return self._map(lambda h, part: h.prox(part, step), v)
        return self._map(lambda h, part, step: h.prox(part, step), v, step)

    def _pool(self, values: PyTree) -> PyTree:
        return self._map(lambda h, part: h._pool(part), values)

    def _pooled_prox(self, v: PyTree, steps: PyTree) -> PyTree:
        return self._map(lambda h, part, steps: h._pooled_prox(part, steps), v, steps)

    def _rules(self) -> Iterator[Rule]:
        for part in self._parts():
            yield from part._rules()

    def _parts(self) -> list[Any]:
        return jax.tree.leaves(self.penalties, is_leaf=_is_penalty)

    def _map(self, function: Callable[..., Any], *trees: PyTree) -> PyTree:
        structure: Any = jax.tree.structure(self.penalties, is_leaf=_is_penalty)
        try:
            parts = [structure.flatten_up_to(tree) for tree in trees]
        except ValueError as error:
            raise ValueError(f"penalties does not match the structure of x: {error}") from None
        return structure.unflatten(map(function, self._parts(), *parts))
