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
from jaxprox._src.support.full_precision import at_full_precision
from jaxprox._src.support.naming import storable
from jaxprox._src.support.narrowed_copies import without_copy
from jaxprox._src.support.node import Node
from jaxprox._src.support.types import PyTree
from jaxprox._src.support.user_code import UserFunction
from jaxprox._src.support.watched import Attributes, Watched, watching

SmoothFunction = Callable[..., chex.Numeric]


@storable
class Argument(Node):
    """One value, as a leaf if it is numeric and as structure if not."""

    _holds_user_code = True

    def __init__(self, value: object) -> None:
        if scipy.sparse.issparse(value):
            value = BCOO.from_scipy_sparse(value)
        elif hasattr(value, "__array__") and not isinstance(value, Array):
            value = without_copy(np.asarray(value))
        self.value = value

    def _watch(self, fixed: Attributes, children: list[object]) -> Watched:
        return Watched(fixed, None)  # Only the whole function shows what is read of a part.


@storable
class Function(UserFunction):
    """`fn(x, *args)`, as a pytree and as a function of `x` alone."""

    _holds_user_code = True

    def __init__(self, fn: SmoothFunction, args: tuple[object, ...]) -> None:
        # A callable may be a pytree too, and mix arrays with other things.
        self._parts = jax.tree.map(Argument, (fn, args))

    @users_code
    @watching()
    @jax.jit  # Its cache keeps the user's function from being traced again and again.
    @at_full_precision
    def __call__(self, x: PyTree) -> Array:
        fn, args = jax.tree.map(
            lambda held: held.value, self._parts, is_leaf=lambda node: isinstance(node, Argument)
        )
        value = fn(x, *args)
        if not isinstance(value, (Array, np.ndarray, float, int)) or jnp.shape(value) != ():
            raise TypeError(f"loss must return a scalar, not {jax.tree.map(jnp.shape, value)}")
        if jnp.iscomplexobj(value):
            raise TypeError("loss must return a real number, not a complex one")
        return jnp.asarray(value)
