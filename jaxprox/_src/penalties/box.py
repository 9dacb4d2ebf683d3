"""Bounds on each coordinate."""

import operator
from collections.abc import Callable, Iterator

import chex
import jax
import jax.numpy as jnp
import numpy as np
import optax
from jax import Array

from jaxprox._src.penalties.base import Penalty, Step, indicator
from jaxprox._src.support.checks import Rule, as_numbers, enforce, finite, is_concrete
from jaxprox._src.support.complex_numbers import holds_complex, is_complex
from jaxprox._src.support.naming import public
from jaxprox._src.support.trees import broadcast_like
from jaxprox._src.support.types import PyTree


def clip(v: Array, lower: Array, upper: Array) -> Array:
    """`jnp.clip` would have slope 1/2 on a bound, and so would not be a projection's."""
    if is_complex(v.dtype):
        return jnp.where(lower == upper, lower, jnp.nan)
    return jnp.where(v <= lower, lower, jnp.where(v >= upper, upper, v))


@public
class Box(Penalty):
    """The constraint `lower <= x <= upper`. For complex `x`, the two must be equal.

    Args:
        lower: Bounds that broadcast to `x`: a scalar, an array or a pytree. May be `-inf`.
        upper: Likewise. May be `inf`.

    Example:
        >>> print(jp.Box(0, 1).prox(jnp.array([-1.0, 0.5, 2.0]), 1.0))
        [0.  0.5 1. ]
    """

    separable = True

    def __init__(self, lower: PyTree, upper: PyTree) -> None:
        if lower is None or upper is None:
            raise TypeError("lower and upper must be numbers; use -inf or inf for no bound")
        self.lower = as_numbers("lower", lower)
        self.upper = as_numbers("upper", upper)
        enforce(self)

    def __call__(self, x: PyTree) -> Array:
        x = as_numbers("x", x)
        excess = jax.tree.map(lambda a, b: jnp.abs(a - b), x, self.prox(x, 1.0))
        return indicator(optax.tree.max(excess) == 0, x)

    def prox(self, v: PyTree, step: Step) -> PyTree:
        v = as_numbers("v", v)
        if holds_complex(v):
            self._equality().enforce()
        elif holds_complex((self.lower, self.upper)):
            raise TypeError("lower and upper must hold real numbers, since x does")
        bounds = broadcast_like("lower", self.lower, v), broadcast_like("upper", self.upper, v)
        return jax.tree.map(clip, v, *bounds)

    def input_rules(self) -> Iterator[Rule]:
        if holds_complex((self.lower, self.upper)):
            yield from (finite("lower", self.lower), self._equality())
            return
        yield Rule("lower must be a number below inf", self.lower, lambda bound: bound < np.inf)
        yield Rule("upper must be a number above -inf", self.upper, lambda bound: bound > -np.inf)
        yield Rule("lower must not exceed upper", self._compared(operator.le), lambda ok: ok.all())

    def _equality(self) -> Rule:
        message = "complex numbers have no order, so lower must equal upper"
        return Rule(message, self._compared(operator.eq), lambda is_equal: is_equal.all())

    def _compared(self, relation: Callable[[chex.Array, chex.Array], chex.Array]) -> chex.ArrayTree:
        def compare(lower: chex.Array, upper: chex.Array) -> chex.Array:
            if is_concrete(lower) and is_concrete(upper):
                return relation(*jax.device_get((lower, upper))).reshape(-1)
            with jax.numpy_dtype_promotion("standard"):  # A solve casts both anyway.
                return relation(*jnp.broadcast_arrays(lower, upper))

        try:
            if isinstance(self.lower, (np.ndarray, Array)):
                return jax.tree.map(compare, jax.tree.broadcast(self.lower, self.upper), self.upper)
            return jax.tree.map(compare, self.lower, jax.tree.broadcast(self.upper, self.lower))
        except (TypeError, ValueError):
            shapes = jax.tree.map(np.shape, (self.lower, self.upper))
            raise ValueError(f"lower and upper have mismatched shapes: {shapes}") from None


@public
class NonNegative(Box):
    """The constraint `x >= 0`."""

    def __init__(self) -> None:
        super().__init__(0.0, np.inf)

    def __repr__(self) -> str:
        return "NonNegative()"
