"""Makes the values that a user's code closes over visible to custom derivative rules."""

from collections.abc import Callable
from typing import Generic, TypeVar

import jax
import jax.numpy as jnp

from jaxprox._src.support.node import Node
from jaxprox._src.support.types import PyTree

Result = TypeVar("Result")


class Traced(Node, Generic[Result]):
    """A function traced for one shape of arguments, with all that it closes over as leaves.

    `jax.closure_convert` would leave integers and batched values behind, to leak later.
    """

    def __init__(self, function: Callable[..., Result], *example: PyTree) -> None:
        trace = jax.make_jaxpr(lambda *args: function(*args), return_shape=True)
        traced, output = trace(*example)
        self.program = traced.jaxpr
        self.output = jax.tree.structure(output)
        self.closes_over_tracer = any(isinstance(c, jax.core.Tracer) for c in traced.consts)
        self.constants = [jnp.asarray(constant) for constant in traced.consts]
        self.dtypes = tuple(constant.dtype for constant in self.constants)

    def __call__(self, *args: PyTree) -> Result:
        # A solve casts the leaves of its penalty, but the program's types are fixed.
        pairs = zip(self.constants, self.dtypes, strict=True)
        constants = [
            value if value.dtype == dtype else value.astype(dtype) for value, dtype in pairs
        ]
        results = jax.core.eval_jaxpr(self.program, constants, *jax.tree.leaves(args))
        return jax.tree.unflatten(self.output, results)
