"""Solves on a mesh with explicit axes, whose types say how each array is split.

There every product and gather must name the sharding of its result. A solve leaves that to the
compiler instead, by making the axes automatic while it runs. They turn explicit again only around
a user's code that needs it, because it closes over an array on the mesh or names a sharding.
"""

import contextlib
import contextvars
from collections.abc import Callable, Iterator
from typing import TypeVar

import jax
from jax import Array
from jax.extend.core import set_current_trace, take_current_trace
from jax.sharding import AbstractMesh, PartitionSpec

from jaxprox._src.staging.user_code import UserFunction, is_user_function, traced_with_closure
from jaxprox._src.support.types import PyTree

Result = TypeVar("Result")

_is_looking = jax.make_user_context(False)


class _MeshFound(Exception):
    """A user's code closes over an array on this mesh, which no argument showed."""


class _Entrance:
    """The place in a program where the axes of `mesh` have just turned automatic."""

    def __init__(self, mesh: AbstractMesh) -> None:
        self.mesh = mesh
        with take_current_trace() as trace:
            self._trace = trace

    def admit(self, value: Array) -> Array:
        """Converts an array here, so that no loop further in holds one of an explicit type."""
        with set_current_trace(self._trace):
            return jax.sharding.reshard(value, PartitionSpec())


_entrance: contextvars.ContextVar[_Entrance | None] = contextvars.ContextVar("mesh", default=None)


@contextlib.contextmanager
def _behind(entrance: _Entrance | None) -> Iterator[None]:
    token = _entrance.set(entrance)
    try:
        yield
    finally:
        _entrance.reset(token)


def is_inside() -> bool:
    """Whether a compiled call further out has made the axes automatic."""
    return _entrance.get() is not None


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


def _specs(tree: PyTree) -> PyTree:
    return jax.tree.map(lambda leaf: jax.typeof(leaf).sharding.spec, tree)


def with_users_axes(
    code: Callable[..., Result], *args: PyTree, specs: PyTree | None = None
) -> Result:
    """Returns `code(*args)`. If that needs explicit axes, `args` are whole or split by `specs`."""
    entrance = _entrance.get()
    if entrance is None:
        result = code(*args)
        if _is_looking.value and (mesh := mesh_of(result)):
            raise _MeshFound(mesh)
        return result
    with _behind(None):
        if set(entrance.mesh.explicit_axes) & set(jax.sharding.get_abstract_mesh().manual_axes):
            return code(*args)
        with contextlib.suppress(ValueError):  # An error of any other cause comes again.
            program, evaluate = traced_with_closure(lambda: code(*args))
            kinds = [*map(jax.typeof, program.consts), *program.out_avals]
            if not any(kind.sharding.mesh.explicit_axes for kind in kinds):
                return evaluate(program.consts)
        return _with_explicit_axes(code, args, specs or PartitionSpec(), entrance)


def _with_explicit_axes(
    code: Callable[..., Result], args: tuple[PyTree, ...], specs: PyTree, entrance: _Entrance
) -> Result:
    automatic = jax.sharding.get_abstract_mesh()

    def run(*args: PyTree) -> Result:
        program, evaluate = traced_with_closure(lambda: code(*args))

        def by_the_entrance(value: Array) -> Array:
            is_local = any(value is leaf for leaf in jax.tree.leaves(args))
            if is_local or not jax.typeof(value).sharding.mesh.explicit_axes:
                return value
            with jax.sharding.use_abstract_mesh(automatic):
                admitted = entrance.admit(value)
            return jax.sharding.reshard(admitted, _specs(value))

        return evaluate(list(map(by_the_entrance, program.consts)))

    axes = entrance.mesh.explicit_axes
    return jax.sharding.explicit_axes(run, axes=axes, in_sharding=specs)(*args)


class _Sharded(UserFunction):
    """A user's function, with the way in which its arguments were split."""

    def __init__(self, function: UserFunction) -> None:
        self.function = function
        self.specs = tuple(jax.tree.leaves(_specs(function)))

    def __call__(self, x: PyTree) -> PyTree:
        leaves, structure = jax.tree.flatten(self.function)

        def run(x: PyTree, *leaves: Array) -> PyTree:
            return jax.tree.unflatten(structure, leaves)(x)

        return with_users_axes(run, x, *leaves, specs=(PartitionSpec(), *self.specs))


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

    def enter(*args: PyTree) -> Result:
        with _behind(_Entrance(mesh)):
            return function(*args)

    def keep_specs(part: PyTree) -> PyTree:
        return _Sharded(part) if is_user_function(part) else part

    specs = PartitionSpec() if sharded_like is None else _specs(args[sharded_like])
    run = jax.sharding.auto_axes(enter, axes=mesh.explicit_axes, out_sharding=specs)
    with jax.sharding.use_abstract_mesh(mesh), _is_looking(False):
        return run(*jax.tree.map(keep_specs, args, is_leaf=is_user_function))
