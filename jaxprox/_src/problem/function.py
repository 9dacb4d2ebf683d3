"""A user's smooth function, held with its arguments."""

from collections.abc import Callable

import chex
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxprox._src.staging.argument import held, released
from jaxprox._src.staging.traced import Traced
from jaxprox._src.staging.varying import with_true_types
from jaxprox._src.support.naming import storable
from jaxprox._src.support.node import Node
from jaxprox._src.support.types import PyTree

SmoothFunction = Callable[..., chex.Numeric]


@storable
class Function(Node):
    """`fn(x, *args)`, as a pytree and as a function of `x` alone."""

    holds_user_code = True

    def __init__(self, fn: SmoothFunction, args: tuple[object, ...]) -> None:
        self._parts = held("loss", fn), held("args", args)

    def traced(self, x: PyTree) -> Traced[Array]:
        return Traced(with_true_types(Function.__call__), x, held=(self,))

    def __call__(self, x: PyTree) -> Array:
        fn, args = released(self._parts)
        value = fn(x, *args)
        if not isinstance(value, (Array, np.ndarray, float, int)) or jnp.shape(value) != ():
            raise TypeError(f"loss must return a scalar, not {jax.tree.map(jnp.shape, value)}")
        if jnp.iscomplexobj(value):
            raise TypeError("loss must return a real number, not a complex one")
        return jnp.asarray(value)
