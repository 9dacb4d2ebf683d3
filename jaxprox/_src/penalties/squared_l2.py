"""The ridge penalty."""

import jax
import jax.numpy as jnp
import optax
from jax import Array

from jaxprox._src.penalties.base import Regulariser, Step, times
from jaxprox._src.support.checks import as_numbers
from jaxprox._src.support.complex_numbers import squared_modulus
from jaxprox._src.support.naming import public
from jaxprox._src.support.trees import broadcast_like
from jaxprox._src.support.types import PyTree


@public
class SquaredL2(Regulariser):
    """The ridge penalty `lam / 2 * sum(x ** 2)`."""

    separable = True

    def __call__(self, x: PyTree) -> Array:
        squares = jax.tree.map(lambda leaf: squared_modulus(jnp.asarray(leaf)), as_numbers("x", x))
        return times(self.lam / 2, optax.tree.sum(squares))

    def prox(self, v: PyTree, step: Step) -> PyTree:
        v = as_numbers("v", v)
        steps = broadcast_like("step", step, v)
        return jax.tree.map(lambda leaf, step: leaf / (1 + times(self.lam, step)), v, steps)
