"""A user's callable and its arguments, as a pytree whose leaves are all numeric."""

import jax
import scipy.sparse
from jax import Array
from jax.experimental.sparse import BCOO

from jaxprox._src.support.misreads import as_plain_numbers, as_plain_sparse
from jaxprox._src.support.naming import storable
from jaxprox._src.support.node import Node
from jaxprox._src.support.rounding import require_operand, require_range
from jaxprox._src.support.types import PyTree


@storable
class Argument(Node):
    """One value, as a leaf if it is numeric and as structure if not."""

    holds_user_code = True

    def __init__(self, value: object) -> None:
        self.value = value


def as_operand(name: str, value: object) -> object:
    """An array of any kind, in a form that JAX reads rightly. Anything else stays as it is."""
    if scipy.sparse.issparse(value):
        matrix = as_plain_sparse(name, value)
        require_operand(name, matrix)
        return BCOO.from_scipy_sparse(matrix)
    if not hasattr(value, "__array__") or isinstance(value, Array):
        return value
    array = as_plain_numbers(name, value)
    (require_range if array.dtype.kind in "iu" else require_operand)(name, array)
    return array.view()  # JAX may keep a 32-bit copy of the array itself, with older values.


def held(name: str, tree: PyTree) -> PyTree:
    """A callable may be a pytree too, and mix arrays with other things."""
    return jax.tree.map(lambda leaf: Argument(as_operand(name, leaf)), tree)


def released(tree: PyTree) -> PyTree:
    """Undoes `held`."""
    return jax.tree.map(lambda part: part.value, tree, is_leaf=lambda n: isinstance(n, Argument))
