"""A user's penalty, with the values that it closes over made leaves."""

import chex
import jax
import jax.numpy as jnp
from jax import Array

from jaxprox._src.penalties.base import Penalty, Step, is_built_in
from jaxprox._src.penalties.moduli import moduli
from jaxprox._src.staging.traced import Traced, TracedIteration, TracedProx, with_tested_derivatives
from jaxprox._src.support.trees import Layout
from jaxprox._src.support.types import PyTree


class _TracedPenalty(Penalty):
    def __init__(self, penalty: Penalty, x: PyTree) -> None:
        self.separable = penalty.separable
        self._value = TracedIteration(penalty, x)
        self._prox = TracedProx(penalty.prox, x, jnp.ones((), Layout(x).dtype))
        self._max_over_blocks = Traced(penalty.max_over_blocks, moduli(x))
        self._prox_by_blocks = TracedProx(penalty.prox_by_blocks, x, moduli(x))

    @property
    def needs_help(self) -> bool:
        return self._prox_by_blocks.needs_help

    def __call__(self, x: PyTree) -> Array:
        return self._value(x)

    def prox(self, v: PyTree, step: Step) -> PyTree:
        return self._prox(v, step)

    def max_over_blocks(self, values: chex.ArrayTree) -> chex.ArrayTree:
        return self._max_over_blocks(values)

    def prox_by_blocks(self, v: PyTree, steps: chex.ArrayTree) -> PyTree:
        return self._prox_by_blocks(v, steps)


def open_closures(penalty: Penalty, x: PyTree) -> Penalty:
    """Returns a penalty, for points like `x`, that depends on nothing but its leaves."""
    return penalty if is_built_in(penalty) else _TracedPenalty(penalty, x)


def with_every_derivative(penalty: Penalty, x: PyTree) -> Penalty:
    """Returns `penalty` itself, unless JAX would miss a derivative of its prox at real points."""
    if is_built_in(penalty) or any(map(jnp.iscomplexobj, jax.tree.leaves(x))):
        return penalty
    traced = with_tested_derivatives(_TracedPenalty(penalty, x))
    return traced if traced.needs_help else penalty
