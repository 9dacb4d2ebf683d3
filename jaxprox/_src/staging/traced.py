"""A user's code as data: its trace, with all that it closes over as leaves.

Every call traces the code once, on its way in. So a solve reads the state that the code has now,
finds compiled code by the `Structure` of the trace, and never meets a Python callable.
"""

import functools
import math
from collections.abc import Callable, Sequence
from typing import Generic, TypeVar

import chex
import jax
from jax import Array
from jax.extend.core import ClosedJaxpr

from jaxprox._src.staging import explicit, operations, precision
from jaxprox._src.staging.both_modes import BothModes
from jaxprox._src.staging.program import Program, Staged
from jaxprox._src.support.node import replace
from jaxprox._src.support.trees import Tree
from jaxprox._src.support.types import PyTree

Result = TypeVar("Result")


class Traced(Staged, Generic[Result]):
    """`function(*held, *args)`, as a function of `args` with the types of `example`.

    Args:
        held: Pytrees whose leaves are traced too, so that even a Python float is no literal.
    """

    def __init__(
        self, function: Callable[..., Result], *example: PyTree, held: tuple[PyTree, ...] = ()
    ) -> None:
        def trace(held: tuple[PyTree, ...]) -> tuple[ClosedJaxpr, PyTree]:
            # JAX keeps what it is shown, so it sees a new function, and no pytree with user code.
            leaves, inputs = jax.tree.flatten((*held, *example))
            run = jax.make_jaxpr(
                lambda *leaves: function(*jax.tree.unflatten(inputs, leaves)), return_shape=True
            )
            return precision.traced_narrowly(lambda: run(*leaves), example)

        traced, output = explicit.traced_on_its_mesh(trace, held)
        structure: chex.PyTreeDef = jax.tree.structure(output)
        super().__init__(Program(traced, structure), [*traced.consts, *jax.tree.leaves(held)])

    def __call__(self, *args: PyTree) -> Result:
        arrays = [*self.constants, *jax.tree.leaves(args)]
        run: Callable[..., Sequence[Array]] = functools.partial(explicit.evaluate, self.program)
        if self.needs_help:
            helped = BothModes(run, len(arrays), self._symmetric_places(), self._trusted_orders())
            run = helped.apply
        return jax.tree.unflatten(self.program.output, run(*self.program.converted(arrays)))

    def accepts(self, *args: PyTree) -> bool:
        """Whether it was traced for these shapes."""
        kinds = self.program.inputs[len(self.constants) :]
        return [kind.shape for kind in kinds] == [leaf.shape for leaf in jax.tree.leaves(args)]

    @property
    def needs_help(self) -> bool:
        """Whether JAX needs help to differentiate it in every way."""
        return operations.has_only_a_gradient(self.program.jaxpr)

    def _symmetric_places(self) -> tuple[int, ...]:
        return ()

    def _trusted_orders(self) -> float:
        return 1  # The gradient defines the problem.


class TracedIteration(Traced[Result]):
    """A function that need not have even a gradient, such as the value of a penalty."""

    def __init__(self, function: Callable[..., Result], *example: PyTree) -> None:
        super().__init__(function, *example)
        self.is_doubted = False

    @property
    def needs_help(self) -> bool:
        lacks_a_gradient = operations.lacks_a_gradient(self.program.jaxpr)
        return self.is_doubted or lacks_a_gradient or super().needs_help

    def _trusted_orders(self) -> float:
        return 0 if self.is_doubted else math.inf


class TracedProx(TracedIteration[PyTree]):
    """A prox, whose Jacobian in its first argument is symmetric."""

    def _symmetric_places(self) -> tuple[int, ...]:
        first = len(self.constants)
        return tuple(range(first, first + self.program.output.num_leaves))


def with_tested_derivatives(tree: Tree) -> Tree:
    """Has each prox that searches test its derivative, which is too slow for a solve's steps."""

    def is_iteration(node: object) -> bool:
        return isinstance(node, TracedIteration)

    def doubt(node: object) -> object:
        if isinstance(node, TracedIteration) and operations.searches(node.program.jaxpr):
            return replace(node, is_doubted=True)
        return node

    return jax.tree.map(doubt, tree, is_leaf=is_iteration)
