"""Solves on a mesh with explicit axes, whose types say how each array is split.

There every product and gather must name the sharding of its result. A solve leaves that to the
compiler instead, by making the axes automatic while it runs. They turn explicit again only around
a user's code that needs it, because it closes over an array on the mesh or names a sharding.
"""

import contextlib
from collections.abc import Callable
from typing import TypeVar

import jax
from jax import Array
from jax.extend.core import ClosedJaxpr
from jax.sharding import AbstractMesh, AxisType, PartitionSpec

from jaxprox._src.staging.program import Program
from jaxprox._src.support.types import PyTree

Result = TypeVar("Result")
Trace = tuple[ClosedJaxpr, PyTree]


def mesh_of(tree: PyTree) -> AbstractMesh | None:
    """The current mesh, or else that of an array in `tree`, if it has explicit axes."""
    meshes = [jax.sharding.get_abstract_mesh()]
    if not meshes[0].manual_axes:
        arrays = (leaf for leaf in jax.tree.leaves(tree) if isinstance(leaf, Array))
        meshes += [jax.typeof(array).sharding.mesh for array in arrays]
    meshes = [mesh for mesh in meshes if mesh.explicit_axes]
    for other in meshes[1:]:
        check_same_mesh(meshes[0], other)
    return meshes[0] if meshes else None


def check_same_mesh(mesh: AbstractMesh, other: AbstractMesh | jax.sharding.Mesh) -> None:
    if mesh.shape_tuple != other.shape_tuple:
        raise ValueError(
            f"one call cannot use two meshes, {dict(mesh.shape)} and {dict(other.shape)}: give the "
            "same to jax.set_mesh, to shard or sweep, and to every sharded array"
        )


def on_any_mesh(
    function: Callable[..., Result], args: tuple[PyTree, ...], sharded_like: int | None
) -> Callable[..., Result]:
    """`function` for these `args`. Its result is replicated, or `sharded_like` one of them."""
    mesh = mesh_of(args)
    if mesh is None:
        return function
    specs = PartitionSpec()
    if sharded_like is not None:
        specs = jax.tree.map(lambda leaf: jax.typeof(leaf).sharding.spec, args[sharded_like])

    def run(*args: PyTree) -> Result:
        with jax.sharding.use_abstract_mesh(mesh):
            return jax.sharding.auto_axes(function, axes=mesh.explicit_axes, out_sharding=specs)(
                *args
            )

    return run


def traced_on_its_mesh(trace: Callable[[PyTree], Trace], held: PyTree) -> Trace:
    """Returns `trace(held)`, with automatic axes unless the code needs them explicit."""
    mesh = mesh_of(held)
    if mesh is None:
        found = trace(held)
        if (mesh := mesh_of(found[0].consts)) is None:
            return found
    automatic = mesh.update_axis_types(dict.fromkeys(mesh.explicit_axes, AxisType.Auto))
    # An error of any other cause comes again.
    with contextlib.suppress(ValueError), jax.sharding.use_abstract_mesh(automatic):
        found = trace(jax.tree.map(_without_mesh, held))
        kinds = [*map(jax.typeof, found[0].consts), *found[0].out_avals]
        if not any(kind.sharding.mesh.explicit_axes for kind in kinds):
            return found
    with jax.sharding.use_abstract_mesh(mesh):
        return trace(held)


def _without_mesh(leaf: Array) -> jax.ShapeDtypeStruct:
    kind = jax.typeof(leaf)
    return jax.ShapeDtypeStruct(kind.shape, kind.dtype, weak_type=kind.weak_type)


def evaluate(program: Program, *arrays: Array) -> list[Array]:
    """Runs a user's code with the axes that it was traced for."""
    meshes = [kind.sharding.mesh for kind in (*program.inputs, *program.results)]
    automatic = jax.sharding.get_abstract_mesh().auto_axes
    axes = tuple(axis for axis in automatic if any(axis in mesh.explicit_axes for mesh in meshes))
    if not axes:
        return program(*arrays)
    specs = tuple(kind.sharding.spec for kind in program.inputs)
    return jax.sharding.explicit_axes(program, axes=axes, in_sharding=specs)(*arrays)
