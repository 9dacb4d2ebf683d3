"""Tells a user's code from ours, whose types we are free to change."""

from collections.abc import Callable, Iterator
from typing import TypeVar

import chex
import jax
import numpy as np
from jax.extend.core import ClosedJaxpr, Jaxpr, JaxprEqn, jaxprs_in_params
from jax.sharding import AbstractMesh

from jaxprox._src.support.checks import Checked
from jaxprox._src.support.node import Node
from jaxprox._src.support.types import PyTree

Result = TypeVar("Result")

_INERT = (str, int, np.dtype, jax.tree_util.PyTreeDef, AbstractMesh)


class UserFunction(Checked):
    """A user's function with its arguments, which must reach it in the types that they came in."""

    def __call__(self, x: PyTree) -> PyTree:
        raise NotImplementedError


def is_user_function(value: object) -> bool:
    return isinstance(value, UserFunction)


def is_ours(class_or_function: object) -> bool:
    return str(class_or_function.__module__).partition(".")[0] == "jaxprox"


def holds_user_code(structure: chex.PyTreeDef) -> bool:
    """Whether a pytree has a node of a user's class, or anything in its structure that may run."""
    kind, fixed = structure.node_data() or (object, None)
    if issubclass(kind, UserFunction) or (issubclass(kind, Node) and not is_ours(kind)):
        return True
    is_inert = all(isinstance(value, _INERT) for value in jax.tree.leaves(fixed))
    return not is_inert or any(map(holds_user_code, structure.children()))


def traced_with_closure(
    function: Callable[[], Result],
) -> tuple[ClosedJaxpr, Callable[[list], Result]]:
    """The program, and a way to run it on other values for all that it closes over."""
    program, output = jax.make_jaxpr(function, return_shape=True)()
    structure: chex.PyTreeDef = jax.tree.structure(output)
    return program, lambda inputs: structure.unflatten(jax.core.eval_jaxpr(program.jaxpr, inputs))


def equations(program: Jaxpr) -> Iterator[JaxprEqn]:
    """All that a traced function does, inside its loops and calls too."""
    for equation in program.eqns:
        yield equation
        for inner in jaxprs_in_params(equation.params):
            yield from equations(inner)
