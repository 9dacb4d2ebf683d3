"""`jax.jit`, for entry points that must take arrays however they are placed and typed."""

import functools
import inspect
from collections.abc import Callable
from typing import ParamSpec, TypeVar

import jax
import numpy as np

from jaxprox._src.support import checks, explicit, precision, varying
from jaxprox._src.support.types import PyTree
from jaxprox._src.support.user_code import holds_user_code

Arguments = ParamSpec("Arguments")
Result = TypeVar("Result")


def _jit(function: Callable[..., Result], sharded_like: int | None = None) -> Callable[..., Result]:
    @functools.wraps(function)
    def automatic(*args: PyTree) -> Result:
        return explicit.with_automatic_axes(function, args, sharded_like)

    jitted = jax.jit(automatic)

    def call(*args: PyTree) -> Result:
        # Options are Python numbers, and a transfer guard allows only explicit transfers.
        guard = jax.config.jax_transfer_guard_host_to_device  # type: ignore[attr-defined]
        return jitted(*(args if guard in (None, "allow") else jax.device_put(args)))

    return call


def compiled(
    function: Callable[Arguments, Result], sharded_like: int | None = None
) -> Callable[Arguments, Result]:
    """Compiles a function of positional pytrees, which can be written as if for one device.

    It then works inside `shard_map` and on a mesh with explicit axes, where its result is
    replicated unless it is `sharded_like` an argument. Its products have full precision, and a
    float32 solve holds no float64. Any code of a user's must come in through the arguments.
    """
    on_each_device = functools.wraps(function)(functools.partial(varying.on_each_device, function))
    run = precision.in_working_precision(_jit(on_each_device, sharded_like))

    @functools.wraps(function)
    def call(*args: Arguments.args, **keywords: Arguments.kwargs) -> Result:
        return run(*precision.narrowed(args), **keywords)

    return call


def compiled_as_given(function: Callable[Arguments, Result]) -> Callable[Arguments, Result]:
    """`compiled`, for a function that hands its arguments to a user's, and must keep their types."""
    run = _jit(function)

    @functools.wraps(function)
    def call(*args: Arguments.args, **keywords: Arguments.kwargs) -> Result:
        with precision.full_products():
            return run(*args, **keywords)

    return call


def compiled_on_a_mesh(
    function: Callable[Arguments, Result], sharded_like: int | None = None
) -> Callable[Arguments, Result]:
    """`compiled` where a mesh shows in the types and no code is a user's; else `function`."""
    run = compiled(function, sharded_like)

    @functools.wraps(function)
    def call(*args: Arguments.args, **keywords: Arguments.kwargs) -> Result:
        given = args, list(keywords.values())
        is_typed = explicit.mesh_of(given) is not None or varying.varies(given)
        if not is_typed or holds_user_code(jax.tree.structure(args[:1])):
            return function(*args, **keywords)
        positional = inspect.signature(function).bind(*args, **keywords).args
        return run(*jax.tree.map(_list_to_array, positional, is_leaf=checks.is_list))  # type: ignore[call-arg]

    return call


def _list_to_array(value: object) -> object:
    return np.asarray(value) if isinstance(value, list) else value
