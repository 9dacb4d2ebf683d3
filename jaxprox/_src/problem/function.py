"""A user's smooth function, held with its arguments."""

from collections.abc import Callable

import chex
import jax
import jax.numpy as jnp
import numpy as np
import scipy.sparse
from jax import Array
from jax.experimental.sparse import BCOO

from jaxprox._src.support.compilation import users_code
from jaxprox._src.support.naming import storable
from jaxprox._src.support.node import Node
from jaxprox._src.support.types import PyTree
from jaxprox._src.support.user_code import UserFunction

SmoothFunction = Callable[..., chex.Numeric]


@storable
class Argument(Node):
    """One value, as a leaf if it is numeric and as structure if not."""

    def __init__(self, value: object) -> None:
        if scipy.sparse.issparse(value):
            value = BCOO.from_scipy_sparse(value)
        elif hasattr(value, "__array__") and not isinstance(value, Array):
            value = np.asarray(value)
        self.value = value


@storable
class Function(UserFunction):
    """`fn(x, *args)`, as a pytree and as a function of `x` alone."""

    def __init__(self, fn: SmoothFunction, args: tuple[object, ...]) -> None:
        # A callable may be a pytree too, and mix arrays with other things.
        self._parts = jax.tree.map(Argument, (fn, args))

    @users_code
    @jax.jit  # Its cache keeps the user's function from being traced again and again.
    def __call__(self, x: PyTree) -> Array:
        fn, args = jax.tree.map(
            lambda held: held.value, self._parts, is_leaf=lambda node: isinstance(node, Argument)
        )
        chosen = jax.config.jax_default_matmul_precision  # type: ignore[attr-defined]
        with jax.default_matmul_precision(chosen or "highest"):
            value = fn(x, *args)
        if not isinstance(value, (Array, np.ndarray, float, int)) or jnp.shape(value) != ():
            raise TypeError(f"loss must return a scalar, not {jax.tree.map(jnp.shape, value)}")
        if jnp.iscomplexobj(value):
            raise TypeError("loss must return a real number, not a complex one")
        return jnp.asarray(value)
