"""`jax.jit`, for entry points that must take arrays however they are placed."""

import functools
from collections.abc import Callable
from typing import ParamSpec, TypeVar

import jax
from jax.sharding import AxisType, PartitionSpec

from jaxprox._src.support.watched import watching

Arguments = ParamSpec("Arguments")
Result = TypeVar("Result")


def _with_automatic_sharding(function: Callable[..., Result], *args: object) -> Result:
    """Leaves the sharding inside to the compiler, even on a mesh with explicit axes."""
    meshes = [jax.sharding.get_abstract_mesh()]
    meshes += [jax.typeof(leaf).sharding.mesh for leaf in jax.tree.leaves(args)]
    explicit = [mesh for mesh in meshes if AxisType.Explicit in mesh.axis_types]
    if not explicit:
        return function(*args)
    with jax.sharding.use_abstract_mesh(explicit[0]):
        return jax.sharding.auto_axes(function, out_sharding=PartitionSpec())(*args)


def compiled(function: Callable[Arguments, Result]) -> Callable[Arguments, Result]:
    """Compiles a function of positional pytrees."""
    automatic = functools.partial(_with_automatic_sharding, function)
    jitted = jax.jit(functools.wraps(function)(automatic))

    @functools.wraps(function)
    @watching()
    def call(*args: Arguments.args, **keywords: Arguments.kwargs) -> Result:
        # Options are Python numbers, and a transfer guard allows only explicit transfers.
        guard = jax.config.jax_transfer_guard_host_to_device  # type: ignore[attr-defined]
        return jitted(*(args if guard in (None, "allow") else jax.device_put(args)), **keywords)

    return call
