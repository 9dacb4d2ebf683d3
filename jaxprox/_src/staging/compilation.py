"""The border of compiled code, behind which all is written for one device and one dtype."""

import functools
import inspect
from collections.abc import Callable
from typing import ParamSpec, TypeVar

import jax
import numpy as np

from jaxprox._src.staging import explicit, precision, varying
from jaxprox._src.staging.program import programs_in
from jaxprox._src.support import checks, forks, platform
from jaxprox._src.support.node import holds_user_code
from jaxprox._src.support.transfer import is_guarded
from jaxprox._src.support.trees import Tree
from jaxprox._src.support.types import PyTree

Arguments = ParamSpec("Arguments")
Result = TypeVar("Result")


def compiled(
    function: Callable[Arguments, Result],
    sharded_like: int | None = None,
    keep_unused: bool = False,
) -> Callable[Arguments, Result]:
    """Compiles a function of positional pytrees, in which any code of a user's is `Traced`.

    It then works inside `shard_map` and on a mesh with explicit axes, where its result is
    replicated unless it is `sharded_like` an argument. Its products have full precision, and a
    float32 solve holds no float64. One that may ignore an argument must `keep_unused`, since that
    argument alone may name the devices of the mesh. A concrete call runs where its arguments lie.
    """

    @functools.partial(jax.jit, keep_unused=keep_unused)
    @functools.wraps(function)
    def run(*args: PyTree) -> Result:
        with precision.working_precision(args):
            return explicit.on_any_mesh(varying.on_each_device(function), args, sharded_like)(*args)

    @functools.wraps(function)
    def call(*args: Arguments.args, **keywords: Arguments.kwargs) -> Result:
        with platform.beside(args):
            return run(*_admitted(precision.narrowed(args)), **keywords)

    return call


def compiled_as_given(
    function: Callable[..., Result], sharded_like: int | None = None
) -> Callable[..., Result]:
    """`compiled`, for a function that must keep the dtypes and the varying axes of its values."""

    @functools.partial(jax.jit, keep_unused=True)
    @functools.wraps(function)
    def run(*args: PyTree) -> Result:
        return explicit.on_any_mesh(function, args, sharded_like)(*args)

    return lambda *args: run(*_admitted(args))


def _admitted(args: Tree) -> Tree:
    forks.require_xla()
    # Options are Python numbers, and a transfer guard allows only explicit transfers.
    return jax.device_put(args) if is_guarded() else args


def compiled_on_a_mesh(
    method: Callable[Arguments, Result], sharded_like: int | None = None
) -> Callable[Arguments, Result]:
    """`compiled` where a mesh shows in the types and no code is a user's; else `method`."""
    run: Callable[..., Result] = compiled(method, sharded_like, keep_unused=True)

    @functools.wraps(method)
    def call(*args: Arguments.args, **keywords: Arguments.kwargs) -> Result:
        given = args, list(keywords.values())
        is_typed = explicit.mesh_of(given) is not None or varying.varies(given)
        if not is_typed or holds_user_code(args[0]) or programs_in(args[0]):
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
