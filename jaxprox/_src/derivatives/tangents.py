"""What the rules for derivatives share."""

from collections.abc import Callable

import chex
import jax
import jax.numpy as jnp
from jax import Array
from jax.custom_derivatives import SymbolicZero
from jax.flatten_util import ravel_pytree

from jaxprox._src.support import varying
from jaxprox._src.support.conjugate_gradients import Operator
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


def solve_linear(
    times: Callable[[Tree], Tree],
    rhs: Tree,
    solve: Callable[[Tree], Tree],
    transpose_solve: Callable[[Tree], Tree],
    is_settled: Array,
) -> Tree:
    """A differentiable solve. Unless its point `is_settled`, all but zero gives NaN."""
    flat, unflatten = ravel_pytree(rhs)  # JAX cannot transpose if only one part of it varies.

    def on_flat(function: Callable[[Tree], Tree], v: Array) -> Array:
        return ravel_pytree(function(unflatten(v)))[0]

    def if_settled(solver: Callable[[Tree], Tree]) -> Operator:
        return lambda v: on_flat(solver, jnp.where(is_settled | (v == 0), v, jnp.nan))

    solvers = if_settled(solve), if_settled(transpose_solve)
    return unflatten(varying.custom_linear_solve(lambda v: on_flat(times, v), flat, *solvers))
