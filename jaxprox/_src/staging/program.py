"""A trace as part of a pytree's structure, by which JAX finds compiled code."""

from collections.abc import Hashable, Iterator, Sequence
from typing import cast

import chex
import jax
from jax import Array, lax
from jax.extend.core import ClosedJaxpr, Jaxpr, JaxprEqn, Literal, Var, jaxprs_in_params

from jaxprox._src.staging.structure import Structure
from jaxprox._src.support.node import Typed
from jaxprox._src.support.types import PyTree

_COLLECTIVES = ("psum", "pmax", "pmin", "ppermute", "all_gather", "all_to_all", "reduce_scatter")


class Program:
    """A jaxpr that takes its constants as its first arguments, and the pytree of its results."""

    def __init__(self, traced: ClosedJaxpr, output: chex.PyTreeDef) -> None:
        self.jaxpr, self.output = without_constants(traced), output
        self.inputs, self.results = _types(self.jaxpr.invars), _types(self.jaxpr.outvars)
        self.key = Structure(self.jaxpr), output

    def __hash__(self) -> int:
        return hash(self.key)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Program) and self.key == other.key

    def __call__(self, *arrays: Array) -> list[Array]:
        return jax.core.eval_jaxpr(self.jaxpr, [], *arrays)

    def converted(self, arrays: Sequence[Array]) -> list[Array]:
        """The arguments, in the dtypes that it was traced for."""
        return [
            a if jax.typeof(a).dtype == kind.dtype else lax.convert_element_type(a, kind.dtype)
            for a, kind in zip(arrays, self.inputs, strict=True)
        ]

    def named_axes(self, primitives: tuple[str, ...] = _COLLECTIVES) -> frozenset[Hashable]:
        """Those along which it communicates."""
        steps = (s for s in equations(self.jaxpr) if s.primitive.name.startswith(primitives))
        names = [step.params.get(key) for step in steps for key in ("axes", "axis_name")]
        return frozenset(name for name in jax.tree.leaves(names) if not isinstance(name, int))


def without_constants(traced: ClosedJaxpr) -> Jaxpr:
    """Takes them as its first arguments, so that compiled code keeps none of a user's arrays."""
    jaxpr = traced.jaxpr
    return jaxpr.replace(constvars=[], invars=[*jaxpr.constvars, *jaxpr.invars])


def _types(atoms: Sequence[Var | Literal]) -> list[jax.core.ShapedArray]:
    return [cast(jax.core.ShapedArray, atom.aval) for atom in atoms]


class Staged(Typed):
    """A program, with the values of its first arguments."""

    program: Program
    constants: list[Array]

    def __init__(self, program: Program, constants: list[Array]) -> None:
        self.program = program
        vars(self)["constants"] = constants  # Leaves, even if all are integers.


def is_staged(node: object) -> bool:
    return isinstance(node, Staged)


def programs_in(tree: PyTree) -> list[Program]:
    return [node.program for node in jax.tree.leaves(tree, is_staged) if is_staged(node)]


def names_an_axis(tree: PyTree) -> bool:
    """Whether a user's code communicates along a named axis, or asks for its place on one."""
    return any(p.named_axes((*_COLLECTIVES, "axis_index")) for p in programs_in(tree))


def equations(program: Jaxpr) -> Iterator[JaxprEqn]:
    """All that a traced function does, inside its loops and calls too."""
    for equation in program.eqns:
        yield equation
        for inner in jaxprs_in_params(equation.params):
            yield from equations(inner)
