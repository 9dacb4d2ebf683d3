"""Solves on a mesh with explicit axes, whose types say how each array is split.

There every product and gather must name the sharding of its result. A solve leaves that to the
compiler instead, by making the axes automatic while it runs.
"""

from collections.abc import Callable
from typing import TypeVar

import jax
from jax import Array
from jax.sharding import AbstractMesh, PartitionSpec

from jaxprox._src.support.types import PyTree
from jaxprox._src.support.user_code import UserFunction, is_user_function, wrap_user_functions

Result = TypeVar("Result")


def mesh_of(tree: PyTree) -> AbstractMesh | None:
    """The current mesh, or else that of an array in `tree`, if it has explicit axes."""
    meshes = [jax.sharding.get_abstract_mesh()]
    if not meshes[0].manual_axes:
        arrays = (leaf for leaf in jax.tree.leaves(tree) if isinstance(leaf, Array))
        meshes += [jax.typeof(array).sharding.mesh for array in arrays]
    return next((mesh for mesh in meshes if mesh.explicit_axes), None)


def _specs(tree: PyTree) -> PyTree:
    return jax.tree.map(lambda leaf: jax.typeof(leaf).sharding.spec, tree)


class _MeshFound(Exception):
    """A user's function closes over an array on this mesh, which no argument showed."""


class _Watched(UserFunction):
    def __init__(self, function: UserFunction) -> None:
        self.function = function

    def __call__(self, x: PyTree) -> Array:
        value = self.function(x)
        if mesh := mesh_of(value):
            raise _MeshFound(mesh)
        return value


class _ExplicitIfNeeded(UserFunction):
    """A function that closes over sharded arrays, or names a sharding, needs the user's axes."""

    def __init__(self, function: UserFunction, mesh: AbstractMesh) -> None:
        self.function = function
        self.axes = mesh.explicit_axes
        self.specs = tuple(jax.tree.leaves(_specs(function)))

    def __call__(self, x: PyTree) -> Array:
        try:
            return self.function(x)
        except ValueError:  # An error of any other cause comes again.
            specs = jax.tree.unflatten(jax.tree.structure(self.function), self.specs)
        run = jax.sharding.explicit_axes(
            lambda function, x: function(x), axes=self.axes, in_sharding=(specs, PartitionSpec())
        )
        return run(self.function, x)


def with_automatic_axes(
    function: Callable[..., Result], args: tuple[PyTree, ...], sharded_like: int | None
) -> Result:
    """Returns `function(*args)`: replicated, or else `sharded_like` the argument at that place."""
    mesh = mesh_of(args)
    if mesh is None:
        parts = jax.tree.leaves(args, is_leaf=is_user_function)
        is_nested = any(isinstance(part, _Watched) for part in parts)
        if is_nested or not jax.sharding.get_abstract_mesh().empty:
            return function(*args)
        try:
            return function(*wrap_user_functions(_Watched, args))
        except _MeshFound as found:
            (mesh,) = found.args
    specs = PartitionSpec() if sharded_like is None else _specs(args[sharded_like])
    run = jax.sharding.auto_axes(function, axes=mesh.explicit_axes, out_sharding=specs)
    with jax.sharding.use_abstract_mesh(mesh):
        return run(*wrap_user_functions(lambda part: _ExplicitIfNeeded(part, mesh), args))
