"""A user's callable and its arguments, as a pytree whose leaves are all numeric."""

import jax
import numpy as np
import scipy.sparse
from jax import Array
from jax.experimental.sparse import BCOO

from jaxprox._src.support.naming import storable
from jaxprox._src.support.narrowed_copies import without_copy
from jaxprox._src.support.node import Node
from jaxprox._src.support.types import PyTree
from jaxprox._src.support.watched import Attributes, Watched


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


def held(tree: PyTree) -> PyTree:
    """A callable may be a pytree too, and mix arrays with other things."""
    return jax.tree.map(Argument, tree)


def released(tree: PyTree) -> PyTree:
    """Undoes `held`."""
    return jax.tree.map(lambda part: part.value, tree, is_leaf=lambda n: isinstance(n, Argument))
