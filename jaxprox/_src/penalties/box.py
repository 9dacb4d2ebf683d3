"""Bounds on each coordinate."""

from collections.abc import Iterator

import chex
import jax
import jax.numpy as jnp
import numpy as np
import optax
from jax import Array

from jaxprox._src.penalties.base import Penalty, Step, indicator
from jaxprox._src.support.checks import Rule, as_floats, enforce, is_concrete
from jaxprox._src.support.naming import public
from jaxprox._src.support.trees import broadcast_like
from jaxprox._src.support.types import PyTree


@public
class Box(Penalty):
    """The constraint `lower <= x <= upper`.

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
        self.lower = as_floats("lower", lower)
        self.upper = as_floats("upper", upper)
        enforce(self)

    def __call__(self, x: PyTree) -> Array:
        x = as_floats("x", x)
        excess = jax.tree.map(lambda a, b: jnp.abs(a - b), x, self.prox(x, 1.0))
        return indicator(optax.tree.max(excess) == 0, x)

    def prox(self, v: PyTree, step: Step) -> PyTree:
        def clip(leaf: Array, lower: Array, upper: Array) -> Array:
            # `jnp.clip` would have slope 1/2 on a bound, and so would not be a projection's.
            return jnp.where(leaf <= lower, lower, jnp.where(leaf >= upper, upper, leaf))

        v = as_floats("v", v)
        bounds = broadcast_like("lower", self.lower, v), broadcast_like("upper", self.upper, v)
        return jax.tree.map(clip, v, *bounds)

    def input_rules(self) -> Iterator[Rule]:
        yield Rule("lower must be a number below inf", self.lower, lambda bound: bound < np.inf)
        yield Rule("upper must be a number above -inf", self.upper, lambda bound: bound > -np.inf)
        yield Rule("lower must not exceed upper", self._ordered(), lambda ordered: ordered.all())

    def _ordered(self) -> chex.ArrayTree:
        def compare(lower: chex.Array, upper: chex.Array) -> chex.Array:
            if is_concrete(lower) and is_concrete(upper):
                return np.less_equal(*jax.device_get((lower, upper))).reshape(-1)
            return jnp.less_equal(*jnp.broadcast_arrays(lower, upper))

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
