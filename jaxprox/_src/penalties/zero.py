"""No penalty."""

from typing import Any

import jax.numpy as jnp
from jax import Array

from jaxprox._src.checks import as_floats
from jaxprox._src.penalties.base import Penalty, indicator
from jaxprox._src.trees import PyTree


class Zero(Penalty):
    """`h(x) = 0`."""

    separable = True

    def __call__(self, x: PyTree) -> Array:
        return indicator(jnp.array(True), as_floats("x", x))

    def prox(self, v: PyTree, step: Any) -> PyTree:
        return v
