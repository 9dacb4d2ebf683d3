"""A user's code, made fit for derivative rules: it hides no values, and has both modes."""

import functools
import math
from collections.abc import Callable
from typing import Generic, TypeVar

import chex
import jax
import jax.numpy as jnp
from jax import Array
from jax.extend.core import Jaxpr

from jaxprox._src.staging import programs
from jaxprox._src.staging.both_modes import BothModes
from jaxprox._src.support.node import Node, replace
from jaxprox._src.support.trees import Tree
from jaxprox._src.support.types import PyTree

Result = TypeVar("Result")


class Traced(Node, Generic[Result]):
    """A function traced for one shape of arguments, with all that it closes over as leaves.

    `jax.closure_convert` would leave integers and batched values behind, to leak later.

    Attributes:
        needs_help: Whether JAX needs help to differentiate it in every way.
    """

    def __init__(self, function: Callable[..., Result], *example: PyTree) -> None:
        trace = jax.make_jaxpr(lambda *args: function(*args), return_shape=True)
        traced, output = trace(*example)
        self.program = traced.jaxpr
        self.output: chex.PyTreeDef = jax.tree.structure(output)
        self.closes_over_tracer = any(isinstance(c, jax.core.Tracer) for c in traced.consts)
        self.constants = [jnp.asarray(constant) for constant in traced.consts]
        self.dtypes = tuple(constant.dtype for constant in self.constants)
        self.needs_help = self._needs_help()

    def __call__(self, *args: PyTree) -> Result:
        # A solve casts the leaves of its penalty, but the program's types are fixed.
        pairs = zip(self.constants, self.dtypes, strict=True)
        arrays = [value if value.dtype == dtype else value.astype(dtype) for value, dtype in pairs]
        arrays += jax.tree.leaves(args)
        run = functools.partial(_run, self.program, len(self.constants))
        if not self.needs_help:
            return jax.tree.unflatten(self.output, run(*arrays))
        helped = BothModes(run, len(arrays), self._symmetric_places(), self._trusted_orders())
        return jax.tree.unflatten(self.output, helped.apply(*arrays))

    def _needs_help(self) -> bool:
        return programs.has_only_a_gradient(self.program)

    def _symmetric_places(self) -> tuple[int, ...]:
        return ()

    def _trusted_orders(self) -> float:
        return 1  # The gradient defines the problem.


class TracedIteration(Traced[Result]):
    """A function that need not have even a gradient, such as the value of a penalty."""

    def __init__(self, function: Callable[..., Result], *example: PyTree) -> None:
        super().__init__(function, *example)
        self.is_doubted = False

    def _trusted_orders(self) -> float:
        return 0 if self.is_doubted else math.inf

    def _needs_help(self) -> bool:
        return super()._needs_help() or programs.lacks_a_gradient(self.program)


class TracedProx(TracedIteration[PyTree]):
    """A prox, whose Jacobian in its first argument is symmetric."""

    def _symmetric_places(self) -> tuple[int, ...]:
        first = len(self.constants)
        return tuple(range(first, first + self.output.num_leaves))


def _run(program: Jaxpr, num_constants: int, *arrays: Array) -> list[Array]:
    return jax.core.eval_jaxpr(program, arrays[:num_constants], *arrays[num_constants:])


def with_tested_derivatives(tree: Tree) -> Tree:
    """Has each prox that searches test its derivative, which is too slow for a solve's steps."""

    def is_iteration(node: object) -> bool:
        return isinstance(node, TracedIteration)

    def doubt(node: object) -> object:
        if isinstance(node, TracedIteration) and programs.searches(node.program):
            return replace(node, needs_help=True, is_doubted=True)
        return node

    return jax.tree.map(doubt, tree, is_leaf=is_iteration)
