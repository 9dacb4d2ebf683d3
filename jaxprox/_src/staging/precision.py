"""The precision of a solve: no wider than its data, and no narrower in its matrix products.

With x64 on, Python's floats reach compiled code as float64, which a TPU lacks. So the options of a
float32 solve are converted on the host, and it is traced with x64 off. Only if a user's code
computes in 64 bits does x64 stay on.
"""

import contextlib
import functools
from collections.abc import Callable, Iterable, Iterator
from typing import ParamSpec, TypeVar

import jax
import numpy as np
from jax.extend.core import ClosedJaxpr, Jaxpr

from jaxprox._src.staging.program import equations, is_staged, programs_in
from jaxprox._src.support.checks import Checked
from jaxprox._src.support.complex_numbers import holds_complex
from jaxprox._src.support.trees import Tree
from jaxprox._src.support.types import PyTree

Arguments = ParamSpec("Arguments")
Result = TypeVar("Result")

_WIDE = ("float64", "complex128", "int64", "uint64")
_DOUBLE = (np.float64, np.complex128)


class Samples(Checked):
    """Data whose dtype is that of any solve on it."""

    @property
    def dtype(self) -> np.dtype:
        raise NotImplementedError


def has_x64() -> bool:
    return jax.config.jax_enable_x64  # type: ignore[attr-defined]


def _is_double(leaf: object) -> bool:
    return isinstance(leaf, float) or getattr(leaf, "dtype", np.float32) in _DOUBLE


def _is_single(tree: PyTree) -> bool:
    """Whether there are arrays, and none is in float64. Python's floats adapt to any dtype."""
    arrays = [leaf for leaf in jax.tree.leaves(tree) if hasattr(leaf, "dtype")]
    if any(map(_is_double, arrays)):
        return False
    return any(jax.dtypes.issubdtype(leaf.dtype, np.inexact) for leaf in arrays)


def _to_single(tree: Tree) -> Tree:
    def convert(leaf: PyTree) -> PyTree:
        if not _is_double(leaf):
            return leaf
        single = np.complex64 if holds_complex(leaf) else np.float32
        # On the host, so that no device sees the float64.
        return leaf.astype(single) if isinstance(leaf, jax.Array) else np.asarray(leaf, single)

    with np.errstate(over="ignore"):  # The rules report what must be finite.
        return jax.tree.map(convert, tree, is_leaf=is_staged)


def no_wider_than(reference: PyTree, tree: Tree) -> Tree:
    """Returns `tree`, without float64 if `reference` has none."""
    return _to_single(tree) if has_x64() and _is_single(reference) else tree


def _first_samples(values: Iterable[object]) -> Samples | None:
    """Every call asks, so this reads attributes, which is far quicker than flattening."""
    for value in values:
        if isinstance(value, Samples):
            return value
        if isinstance(value, Checked) and (found := _first_samples(vars(value).values())):
            return found
    return None


def narrowed(args: tuple[PyTree, ...]) -> tuple[PyTree, ...]:
    """The arguments of a compiled function, with none of a float32 solve's in float64.

    `Samples` decide for all the rest. Without any, the arrays decide for the options beside them.
    """
    if not has_x64():
        return args
    if samples := _first_samples(args):
        return args if samples.dtype == np.float64 else _to_single(args)
    parts, structure = jax.tree.flatten(args, is_leaf=lambda node: isinstance(node, Checked))
    if not _is_single([part for part in parts if not isinstance(part, Checked)]):
        return args
    options = iter(_to_single([part for part in parts if isinstance(part, (Checked, float))]))
    parts = [next(options) if isinstance(part, (Checked, float)) else part for part in parts]
    return jax.tree.unflatten(structure, parts)


def _wide_values(program: Jaxpr) -> list[jax.core.ShapedArray]:
    variables = (v for step in equations(program) for v in (*step.invars, *step.outvars))
    types = (v.aval for v in variables if isinstance(v.aval, jax.core.ShapedArray))
    return [kind for kind in types if str(kind.dtype) in _WIDE]


def _fits_32_bits(args: PyTree) -> bool:
    is_wide = any(str(getattr(leaf, "dtype", None)) in _WIDE for leaf in jax.tree.leaves(args))
    programs = programs_in(args)
    return _is_single(args) and not (is_wide or any(_wide_values(p.jaxpr) for p in programs))


@contextlib.contextmanager
def full_products() -> Iterator[None]:
    """Keeps accelerators from rounding matrix products, unless the user has chosen otherwise."""
    chosen = jax.config.jax_default_matmul_precision  # type: ignore[attr-defined]
    with jax.default_matmul_precision(chosen or "highest"):
        yield


@full_products()
def traced_narrowly(
    trace: Callable[[], tuple[ClosedJaxpr, PyTree]], example: PyTree
) -> tuple[ClosedJaxpr, PyTree]:
    """Traces a user's code on float32 with x64 off, if only its literals would use 64 bits."""
    traced, output = trace()
    wide = _wide_values(traced.jaxpr) if has_x64() and _is_single(example) else []
    inputs = [*traced.in_avals, *map(jax.typeof, traced.consts)]
    has_wide_input = any(str(kind.dtype) in _WIDE for kind in inputs)
    if not wide or has_wide_input or not all(kind.weak_type for kind in wide):
        return traced, output
    with jax.enable_x64(False):
        return trace()


@contextlib.contextmanager
def working_precision(args: PyTree) -> Iterator[None]:
    """Full products, and x64 off if these arguments need no more."""
    with full_products(), jax.enable_x64(has_x64() and not _fits_32_bits(args)):
        yield


def in_working_precision(rule: Callable[Arguments, Result]) -> Callable[Arguments, Result]:
    """For a derivative rule, which JAX traces after the solve has returned."""

    @functools.wraps(rule)
    def call(*args: Arguments.args, **keywords: Arguments.kwargs) -> Result:
        with working_precision((args, keywords)):
            return rule(*args, **keywords)

    return call
