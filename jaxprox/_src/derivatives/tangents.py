"""What the rules for derivatives share."""

from collections.abc import Callable

import chex
import jax
from jax import Array
from jax.custom_derivatives import SymbolicZero

from jaxprox._src.support.trees import Tree


def partial_tangent(
    function: Callable[..., Tree], primals: tuple[object, ...], tangents: tuple[object, ...]
) -> Tree:
    """A `jvp` in only the leaves that vary, so that no zero tangent of the data is built."""
    structure: chex.PyTreeDef = jax.tree.structure(primals)
    leaves = jax.tree.leaves(primals)
    changes = dict(enumerate(structure.flatten_up_to(tangents)))
    changes = {i: change for i, change in changes.items() if not isinstance(change, SymbolicZero)}

    def of_varied(varied: dict[int, Array]) -> Tree:
        return function(*structure.unflatten(varied.get(i, leaf) for i, leaf in enumerate(leaves)))

    return jax.jvp(of_varied, ({i: leaves[i] for i in changes},), (changes,))[1]
