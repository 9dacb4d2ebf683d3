"""What the rules for derivatives share."""

from collections.abc import Callable

import chex
import jax
import jax.numpy as jnp
from jax import Array
from jax.custom_derivatives import SymbolicZero

from jaxprox._src.staging import varying
from jaxprox._src.staging.linear_map import is_change
from jaxprox._src.support.trees import Tree
from jaxprox._src.support.types import PyTree


def changes_in(tangents: PyTree) -> list[Array]:
    """The leaves that are not known to be zero."""
    return list(filter(is_change, jax.tree.leaves(tangents)))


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


def solve_linear(
    times: Callable[[Tree], Tree],
    rhs: Tree,
    solve: Callable[[Tree], Tree],
    transpose_solve: Callable[[Tree], Tree],
    is_settled: Array,
) -> Tree:
    """A differentiable solve. Unless its point `is_settled`, all but zero gives NaN."""

    def if_settled(v: Tree) -> Tree:
        return jax.tree.map(lambda part: jnp.where(is_settled | (part == 0), part, jnp.nan), v)

    solvers = (lambda v: solve(if_settled(v))), (lambda v: transpose_solve(if_settled(v)))
    return _tied(
        varying.custom_linear_solve(lambda v: _tied(times(_tied(v))), _tied(rhs), *solvers)
    )


def _tied(tree: Tree) -> Tree:
    """The same arrays, each of which now seems to depend on all.

    JAX cannot transpose a solve if only a part of its right side varies.
    """
    zero = sum(part[:0].sum() for part in jax.tree.leaves(tree))
    return jax.tree.map(lambda part: part + zero, tree)
