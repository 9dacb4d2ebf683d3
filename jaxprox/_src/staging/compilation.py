"""The two borders of compiled code: where a call comes in, and where a user's code is called.

Between them, code can be written as if for one device and one dtype.
"""

import functools
import inspect
from collections.abc import Callable, Iterable
from typing import ParamSpec, TypeVar

import jax
import numpy as np

from jaxprox._src.staging import explicit, precision, varying
from jaxprox._src.staging.full_precision import at_full_precision
from jaxprox._src.staging.user_code import holds_user_code, is_ours
from jaxprox._src.support import checks, forks
from jaxprox._src.support.transfer import is_guarded
from jaxprox._src.support.trees import Tree
from jaxprox._src.support.types import PyTree
from jaxprox._src.support.watched import watching

Arguments = ParamSpec("Arguments")
Result = TypeVar("Result")


def compiled(
    function: Callable[Arguments, Result],
    sharded_like: int | None = None,
    keep_unused: bool = False,
) -> Callable[Arguments, Result]:
    """Compiles a function of positional pytrees, through which any code of a user's must come.

    It then works inside `shard_map` and on a mesh with explicit axes, where its result is
    replicated unless it is `sharded_like` an argument. Its products have full precision, and a
    float32 solve holds no float64. One that may ignore an argument must `keep_unused`, since that
    argument alone may name the devices of the mesh.
    """
    on_each_device = functools.wraps(function)(functools.partial(varying.on_each_device, function))
    run = _jitted(precision.in_working_precision(on_each_device), sharded_like, keep_unused)

    @functools.wraps(function)
    @watching()
    def call(*args: Arguments.args, **keywords: Arguments.kwargs) -> Result:
        return run(*precision.narrowed(args), **keywords)

    return call


def compiled_as_given(
    function: Callable[Arguments, Result],
    sharded_like: int | None = None,
    keep_unused: bool = False,
) -> Callable[Arguments, Result]:
    """`compiled`, for a function that must keep the dtypes and the varying axes of its values."""
    return watching()(_jitted(function, sharded_like, keep_unused))


def _jitted(
    function: Callable[Arguments, Result], sharded_like: int | None, keep_unused: bool
) -> Callable[Arguments, Result]:
    @functools.partial(jax.jit, keep_unused=keep_unused)
    @functools.wraps(function)
    @at_full_precision
    def run(*args: PyTree) -> Result:
        return explicit.on_any_mesh(function, args, sharded_like)

    @functools.wraps(function)
    def call(*args: Arguments.args, **keywords: Arguments.kwargs) -> Result:
        if explicit.is_inside():  # A cached trace would keep values of that outer call.
            return function(*args, **keywords)
        forks.require_xla()
        # Options are Python numbers, and a transfer guard allows only explicit transfers.
        return run(*(jax.device_put(args) if is_guarded() else args), **keywords)

    return call


def compiled_on_a_mesh(
    method: Callable[Arguments, Result], sharded_like: int | None = None
) -> Callable[Arguments, Result]:
    """`compiled` where a mesh shows in the types and no code is a user's; else `method`."""
    run: Callable[..., Result] = compiled(method, sharded_like, keep_unused=True)

    @functools.wraps(method)
    def call(*args: Arguments.args, **keywords: Arguments.kwargs) -> Result:
        given = args, list(keywords.values())
        is_typed = explicit.mesh_of(given) is not None or varying.varies(given)
        if not is_typed or holds_user_code(jax.tree.structure(args[:1])):
            return method(*args, **keywords)
        positional = inspect.signature(method).bind(*args, **keywords).args
        return run(*jax.tree.map(_list_to_array, positional, is_leaf=checks.is_list))

    return call


def _list_to_array(value: object) -> object:
    return np.asarray(value) if isinstance(value, list) else value


def split_like(tree: Tree, reference: PyTree) -> Tree:
    """Splits the leaves of `tree` as the types of those of `reference` say, if any is split."""
    leaves = jax.tree.leaves(reference)
    if not any(
        isinstance(leaf, jax.Array) and any(jax.typeof(leaf).sharding.spec) for leaf in leaves
    ):
        return tree
    parts, structure = jax.tree.flatten(tree)
    return jax.tree.unflatten(structure, _first_like_second(parts, leaves))


_first_like_second = compiled_as_given(lambda first, second: first, sharded_like=1)


def users_code(method: Callable[Arguments, Result]) -> Callable[Arguments, Result]:
    """Marks a method that may close over anything, and expects JAX as the user has set it up."""

    @functools.wraps(method)
    def call(*args: Arguments.args, **keywords: Arguments.kwargs) -> Result:
        typed = varying.with_true_types(lambda args, keywords: method(*args, **keywords))
        run = functools.partial(explicit.with_users_axes, typed)
        precision.report_64_bits(lambda: run(args, keywords))
        return run(args, keywords)

    return call


def mark_users_methods(subclass: type, names: Iterable[str]) -> None:
    """Applies `users_code` to those of these methods that a user has written for a subclass."""
    for name in names:
        author = next(ancestor for ancestor in subclass.__mro__ if name in vars(ancestor))
        method = vars(author)[name]
        is_new = author is subclass or not issubclass(author, checks.Checked)  # Or from a mixin.
        if is_new and inspect.isfunction(method) and not is_ours(method):
            setattr(subclass, name, users_code(method))
