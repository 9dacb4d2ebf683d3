"""Tells a user's code from ours, whose types we are free to change."""

import functools
from collections.abc import Callable

import chex
import jax
import numpy as np
from jax.sharding import AbstractMesh

from jaxprox._src.support.checks import Checked
from jaxprox._src.support.node import Node
from jaxprox._src.support.types import PyTree

_INERT = (str, int, np.dtype, jax.tree_util.PyTreeDef, AbstractMesh)


class UserFunction(Checked):
    """A user's function with its arguments, which must reach it in the types that they came in."""

    def __call__(self, x: PyTree) -> jax.Array:
        raise NotImplementedError


def is_user_function(value: object) -> bool:
    return isinstance(value, UserFunction)


def wrap_user_functions(wrap: Callable[[UserFunction], UserFunction], tree: PyTree) -> PyTree:
    return jax.tree.map(
        lambda part: wrap(part) if is_user_function(part) else part, tree, is_leaf=is_user_function
    )


@functools.lru_cache(maxsize=64)
def holds_user_code(structure: chex.PyTreeDef) -> bool:
    """Whether a pytree has a node of a user's class, or anything in its structure that may run."""
    kind, fixed = structure.node_data() or (object, None)
    if issubclass(kind, Node) and kind.__module__.partition(".")[0] != "jaxprox":
        return True
    is_inert = all(isinstance(value, _INERT) for value in jax.tree.leaves(fixed))
    if issubclass(kind, UserFunction) or not is_inert:
        return True
    return any(map(holds_user_code, structure.children()))
