"""Solves on a mesh with explicit axes, whose types say how each array is split.

There every product and gather must name the sharding of its result. A solve leaves that to the
compiler instead, by making the axes automatic while it runs. JAX forbids this if a user's code
closes over an array on the mesh. Then the axes stay explicit, and the solve's own arrays are whole
on every device, so that no sharding is in doubt.
"""

import contextlib
from collections.abc import Callable
from typing import TypeVar

import jax
from jax import Array
from jax.sharding import AbstractMesh, PartitionSpec

from jaxprox._src.support.trees import Tree
from jaxprox._src.support.types import PyTree
from jaxprox._src.support.user_code import holds_user_code, is_user_function

Result = TypeVar("Result")

_is_looking = jax.make_user_context(False)


class _MeshFound(Exception):
    """A user's code closes over an array on this mesh, which no argument showed."""


def mesh_of(tree: PyTree) -> AbstractMesh | None:
    """The current mesh, or else that of an array in `tree`, if it has explicit axes."""
    meshes = [jax.sharding.get_abstract_mesh()]
    if not meshes[0].manual_axes:
        arrays = (leaf for leaf in jax.tree.leaves(tree) if isinstance(leaf, Array))
        meshes += [jax.typeof(array).sharding.mesh for array in arrays]
    return next((mesh for mesh in meshes if mesh.explicit_axes), None)


def report_mesh(result: PyTree) -> None:
    """Starts the solve again if this result of a user's code is the first sign of a mesh."""
    if _is_looking.value and (mesh := mesh_of(result)):
        raise _MeshFound(mesh)


def reshard(tree: Tree, specs: PyTree) -> Tree:
    """Splits the arrays in this way, if the current mesh is explicit."""
    is_explicit = jax.sharding.get_abstract_mesh().explicit_axes
    return jax.sharding.reshard(tree, jax.tree.broadcast(specs, tree)) if is_explicit else tree


def replicated(tree: Tree) -> Tree:
    """Makes the arrays whole on every device, except for the arguments of a user's function."""

    def replicate(part: PyTree) -> PyTree:
        return part if is_user_function(part) else reshard(part, PartitionSpec())

    return jax.tree.map(replicate, tree, is_leaf=is_user_function)


def on_any_mesh(
    function: Callable[..., Result], args: tuple[PyTree, ...], sharded_like: int | None
) -> Result:
    """Returns `function(*args)`: replicated, or else `sharded_like` the argument at that place."""
    mesh = mesh_of(args)
    if mesh is None:
        if _is_looking.value or not jax.sharding.get_abstract_mesh().empty:
            return function(*args)
        try:
            with _is_looking(True):
                return function(*args)
        except _MeshFound as found:
            (mesh,) = found.args
    specs = PartitionSpec()
    if sharded_like is not None:
        specs = jax.tree.map(lambda leaf: jax.typeof(leaf).sharding.spec, args[sharded_like])
    automatic = jax.sharding.auto_axes(function, axes=mesh.explicit_axes, out_sharding=specs)
    with jax.sharding.use_abstract_mesh(mesh), _is_looking(False):
        if not holds_user_code(jax.tree.structure(args)):
            return automatic(*args)
        with contextlib.suppress(ValueError):  # An error of any other cause comes again.
            return automatic(*args)
        return reshard(function(*replicated(args)), specs)
