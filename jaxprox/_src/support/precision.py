"""The precision that a solve is traced in: full products, and no float64 beside float32 data."""

import contextlib
import functools
from collections.abc import Callable
from typing import ParamSpec, TypeVar

import jax
import numpy as np

from jaxprox._src.support.checks import Checked
from jaxprox._src.support.trees import Tree
from jaxprox._src.support.types import PyTree
from jaxprox._src.support.user_code import UserFunction, holds_user_code, is_user_function

Arguments = ParamSpec("Arguments")
Result = TypeVar("Result")


class Samples(Checked):
    """Data whose dtype is that of any solve on it."""

    @property
    def dtype(self) -> np.dtype:
        raise NotImplementedError


def _has_x64() -> bool:
    return jax.config.jax_enable_x64  # type: ignore[attr-defined]


def _is_double(leaf: object) -> bool:
    return isinstance(leaf, float) or getattr(leaf, "dtype", np.float32) == np.float64


def _is_single(tree: PyTree) -> bool:
    """Whether there are arrays, and none is in float64. Python's floats adapt to any dtype."""
    arrays = [leaf for leaf in jax.tree.leaves(tree) if hasattr(leaf, "dtype")]
    has_floats = any(jax.dtypes.issubdtype(leaf.dtype, np.floating) for leaf in arrays)
    return has_floats and not any(map(_is_double, arrays))


def _to_single(tree: Tree) -> Tree:
    def convert(leaf: PyTree) -> PyTree:
        if not _is_double(leaf):
            return leaf
        # On the host, so that no device sees the float64.
        return leaf.astype(np.float32) if isinstance(leaf, jax.Array) else np.asarray(leaf, "f4")

    with np.errstate(over="ignore"):  # The rules report what must be finite.
        return jax.tree.map(convert, tree, is_leaf=is_user_function)


def no_wider_than(reference: PyTree, tree: Tree) -> Tree:
    """Returns `tree`, without float64 if `reference` has none."""
    return _to_single(tree) if _has_x64() and _is_single(reference) else tree


def narrowed(args: tuple[PyTree, ...]) -> tuple[PyTree, ...]:
    """The arguments of a compiled function, with none of a float32 solve's in float64.

    `Samples` decide for all the rest. Without any, the arrays decide for the options beside them.
    """
    if not _has_x64():
        return args
    parts = jax.tree.leaves(args, is_leaf=lambda node: isinstance(node, (Samples, UserFunction)))
    dtypes = [part.dtype for part in parts if isinstance(part, Samples)]
    if dtypes:
        return args if np.float64 in dtypes else _to_single(args)
    parts, structure = jax.tree.flatten(args, is_leaf=lambda node: isinstance(node, Checked))
    if not _is_single([part for part in parts if not isinstance(part, Checked)]):
        return args
    return structure.unflatten(
        _to_single(part) if isinstance(part, (Checked, float)) else part for part in parts
    )


def _needs_x64(args: PyTree) -> bool:
    """A user's code may mix float64 into a float32 solve on purpose."""
    leaves, structure = jax.tree.flatten(args, is_leaf=is_user_function)
    if any(not hasattr(leaf, "dtype") or leaf.dtype.itemsize > 4 for leaf in leaves):
        return True
    return not _is_single(leaves) or holds_user_code(structure)


def full_products() -> contextlib.AbstractContextManager[None]:
    """Multiplies matrices at full precision, which a GPU does not, unless the user has chosen."""
    chosen = jax.config.jax_default_matmul_precision  # type: ignore[attr-defined]
    return jax.default_matmul_precision(chosen or "highest")


def in_working_precision(function: Callable[Arguments, Result]) -> Callable[Arguments, Result]:
    """Runs `function` with `full_products`, and with 32-bit literals if it needs no more.

    `compiled` does this. A derivative rule needs it too, since JAX may trace that later.
    """

    @functools.wraps(function)
    def call(*args: Arguments.args, **keywords: Arguments.kwargs) -> Result:
        with full_products(), jax.enable_x64(_has_x64() and _needs_x64((args, keywords))):
            return function(*args, **keywords)

    return call
