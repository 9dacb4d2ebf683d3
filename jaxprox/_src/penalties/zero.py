"""No penalty."""

import jax.numpy as jnp
from jax import Array

from jaxprox._src.penalties.base import Penalty, Step, indicator, is_penalty
from jaxprox._src.support.checks import as_numbers
from jaxprox._src.support.naming import public
from jaxprox._src.support.types import PyTree


@public
class Zero(Penalty):
    """`h(x) = 0`."""

    separable = True

    def __call__(self, x: PyTree) -> Array:
        return indicator(jnp.array(True), as_numbers("x", x))

    def prox(self, v: PyTree, step: Step) -> PyTree:
        return v


def as_penalty(penalty: Penalty | None) -> Penalty:
    """Checks a user's argument, for which None stands for `Zero()`."""
    if not (penalty is None or is_penalty(penalty)):
        raise TypeError(f"penalty must be a jaxprox.Penalty or None, not {penalty!r}")
    return Zero() if penalty is None else penalty
