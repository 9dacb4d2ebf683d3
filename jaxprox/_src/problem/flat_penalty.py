"""A user's penalty, as methods see it."""

import chex
import jax.numpy as jnp
from jax import Array

from jaxprox._src.penalties.base import Penalty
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
        return self._penalty.separable

    def concavity_bound(self) -> float | Array | None:
        return self._penalty.concavity_bound()

    def __call__(self, x: Array) -> Array:
        return jnp.asarray(self.on_pytree(self._layout.unflatten(x)), x.dtype)

    def on_pytree(self, x: PyTree) -> Array:
        return self._penalty(x)

    def prox(self, v: Array, step: chex.Numeric) -> Array:
        """The prox for a scalar step, or for a vector of steps that are equal within blocks."""
        flatten, unflatten = self._layout.flatten, self._layout.unflatten
        if jnp.ndim(step) == 0:
            return flatten(self._penalty.prox(unflatten(v), jnp.asarray(step, v.dtype)))
        return flatten(self._penalty.prox_by_blocks(unflatten(v), unflatten(jnp.asarray(step))))

    def max_over_blocks(self, values: Array) -> Array:
        """Replaces each value by the largest among the coordinates that must share a step."""
        return self._layout.flatten(self._penalty.max_over_blocks(self._layout.unflatten(values)))

    def min_over_blocks(self, values: Array) -> Array:
        return -self.max_over_blocks(-values)
