"""Keeps float64, which a TPU lacks, out of a float32 solve even where JAX allows it.

With x64 on, Python's floats reach compiled code as float64, both as options and as literals. So the
options are converted on the host, and the solve is traced with x64 off. Only if a user's code
computes in 64 bits does x64 stay on.
"""

import contextlib
import functools
from collections.abc import Callable, Iterable
from typing import ParamSpec, TypeVar

import jax
import numpy as np
from jax.extend.core import Jaxpr

from jaxprox._src.staging.full_precision import at_full_precision
from jaxprox._src.staging.traced import Traced
from jaxprox._src.staging.user_code import UserFunction, equations, is_user_function
from jaxprox._src.support.checks import Checked
from jaxprox._src.support.complex_numbers import holds_complex
from jaxprox._src.support.trees import Tree
from jaxprox._src.support.types import PyTree

Arguments = ParamSpec("Arguments")
Result = TypeVar("Result")

_WIDE = ("float64", "complex128", "int64", "uint64")
_DOUBLE = (np.float64, np.complex128)
_is_narrowed = jax.make_user_context(False)


class Samples(Checked):
    """Data whose dtype is that of any solve on it."""

    @property
    def dtype(self) -> np.dtype:
        raise NotImplementedError


class _NeedsX64(Exception):
    """A user's code would compute something else with x64 off."""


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
        return jax.tree.map(convert, tree, is_leaf=is_user_function)


def no_wider_than(reference: PyTree, tree: Tree) -> Tree:
    """Returns `tree`, without float64 if `reference` has none."""
    return _to_single(tree) if has_x64() and _is_single(reference) else tree


def _first_samples(values: Iterable[object]) -> Samples | None:
    """Every call asks, so this reads attributes, which is far quicker than flattening."""
    for value in values:
        if isinstance(value, Samples):
            return value
        is_open = isinstance(value, Checked) and not isinstance(value, UserFunction)
        if is_open and (found := _first_samples(vars(value).values())):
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
    if not _is_single(args):
        return False
    if any(str(getattr(leaf, "dtype", None)) in _WIDE for leaf in jax.tree.leaves(args)):
        return False
    parts = jax.tree.leaves(args, is_leaf=lambda node: isinstance(node, Traced))
    return not any(_wide_values(part.program) for part in parts if isinstance(part, Traced))


def report_64_bits(code: Callable[[], object]) -> None:
    """Starts the solve again with x64 on, if this code of a user's has more use for it than
    its literals."""
    if _is_narrowed.value:
        with jax.enable_x64(True), _is_narrowed(False):
            program = jax.make_jaxpr(code)().jaxpr
        if not all(kind.weak_type for kind in _wide_values(program)):
            raise _NeedsX64


def in_working_precision(function: Callable[Arguments, Result]) -> Callable[Arguments, Result]:
    """Traces `function` with full products, and with x64 off if it needs no more.

    `compiled` does this. A rule for derivatives or batches needs it too: JAX traces that later.
    """

    @functools.wraps(function)
    def call(*args: Arguments.args, **keywords: Arguments.kwargs) -> Result:
        if has_x64() and _fits_32_bits((args, keywords)):
            with contextlib.suppress(_NeedsX64), jax.enable_x64(False), _is_narrowed(True):
                return function(*args, **keywords)
        return function(*args, **keywords)

    return at_full_precision(call)
