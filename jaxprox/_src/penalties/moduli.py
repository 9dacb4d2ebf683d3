"""Extends a penalty that is blind to signs to complex `x`, as the same penalty on the moduli."""

import functools
from collections.abc import Callable
from typing import TypeVar

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxprox._src.support.checks import as_numbers
from jaxprox._src.support.complex_numbers import holds_complex, is_complex
from jaxprox._src.support.numerics import divide
from jaxprox._src.support.types import PyTree

Self = TypeVar("Self")
Result = TypeVar("Result")
Step = TypeVar("Step")


def moduli(x: PyTree) -> PyTree:
    """Real entries keep their signs."""
    return jax.tree.map(lambda leaf: jnp.abs(leaf) if is_complex(leaf.dtype) else leaf, x)


def of_moduli(function: Callable[[Self, PyTree], Result]) -> Callable[[Self, PyTree], Result]:
    """For a method that reads `x`, and may take it to hold real floats."""

    @functools.wraps(function)
    def call(self: Self, x: PyTree) -> Result:
        return function(self, moduli(as_numbers("x", x)))

    return call


def keeping_phases(
    prox: Callable[[Self, PyTree, Step], PyTree],
) -> Callable[[Self, PyTree, Step], PyTree]:
    """For a prox, which then changes the moduli alone."""

    def modulus(leaf: Array) -> Array:
        """At zero, a tiny one stands in, to give the factor by which a change would shrink."""
        if not is_complex(leaf.dtype):
            return leaf
        return jnp.where(leaf == 0, jnp.finfo(leaf.dtype).tiny ** 0.4, jnp.abs(leaf))

    def turn(new: Array, old: Array, leaf: Array) -> Array:
        if not is_complex(leaf.dtype):
            return new
        factor = divide(new, jnp.abs(leaf), otherwise=lax.stop_gradient(new / old))
        return factor.astype(leaf.dtype) * leaf

    @functools.wraps(prox)
    def call(self: Self, v: PyTree, step: Step) -> PyTree:
        v = as_numbers("v", v)
        if not holds_complex(v):
            return prox(self, v, step)
        sizes = jax.tree.map(modulus, v)
        return jax.tree.map(turn, prox(self, sizes, step), sizes, v)

    return call
