"""A user's penalty, as methods see it."""

from collections.abc import Iterator

import chex
import jax
import jax.numpy as jnp
from jax import Array

from jaxprox._src.penalties.base import Penalty
from jaxprox._src.penalties.kinked import summands_at
from jaxprox._src.support.node import Node
from jaxprox._src.support.trees import Layout
from jaxprox._src.support.types import PyTree


class FlatPenalty(Node):
    """A penalty on flat vectors."""

    def __init__(self, penalty: Penalty, layout: Layout) -> None:
        self._penalty = penalty
        self._layout = layout

    @property
    def separable(self) -> bool:
        """The two parts of a complex entry form a block."""
        return self._penalty.separable and not self._layout.has_complex

    def concavity_bound(self) -> float | Array | None:
        return self._penalty.concavity_bound()

    def __call__(self, x: Array) -> Array:
        return jnp.asarray(self._penalty(self._layout.unflatten(x)), x.dtype)

    def prox(self, v: Array, step: chex.Numeric) -> Array:
        """The prox for a scalar step, or for a vector of steps that are equal within blocks."""
        flatten, unflatten = self._layout.flatten, self._layout.unflatten
        if jnp.ndim(step) == 0:
            return flatten(self._penalty.prox(unflatten(v), jnp.asarray(step, v.dtype)))
        steps = self._layout.unflatten_scales(jnp.asarray(step))
        return flatten(self._penalty.prox_by_blocks(unflatten(v), steps))

    def prox_of_conjugate(self, v: Array, step: Array) -> Array:
        steps = step if step.ndim == 0 else self._layout.unflatten_scales(step)
        return self._layout.flatten(
            self._penalty.prox_of_conjugate(self._layout.unflatten(v), steps)
        )

    def project(self, x: Array) -> Array:
        """The nearest point at which the penalty is finite."""
        return self.prox(x, jnp.finfo(x.dtype).tiny ** 0.5)

    def summands(self, x: Array) -> Iterator[tuple[Penalty, PyTree, int]]:
        """Each simple penalty in it, with the part of `x` that it sees and where that begins."""
        trees = self._layout.unflatten(x), self._layout.starts
        parts, starts = (summands_at(self._penalty, tree) for tree in trees)
        for (summand, part), (_, start) in zip(parts, starts, strict=True):
            yield summand, part, jax.tree.leaves(start)[0]

    def max_over_blocks(self, values: Array) -> Array:
        """Replaces each value by the largest among the coordinates that must share a step."""
        largest = self._penalty.max_over_blocks(self._layout.unflatten_scales(values))
        return self._layout.flatten_scales(largest)

    def min_over_blocks(self, values: Array) -> Array:
        return -self.max_over_blocks(-values)
