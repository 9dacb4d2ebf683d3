"""Parameters keep their dtype and sharding, whatever a step is computed in."""

from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
import optax
from jax import Array
from jax.sharding import NamedSharding

from jaxprox._src.support.types import PyTree


def wide_dtype(params: PyTree) -> np.dtype:
    """The real dtype to compute in: that of the widest parameter, and at least float32."""
    dtypes = [jax.typeof(leaf).dtype for leaf in jax.tree.leaves(params)]
    bits = [jnp.finfo(dtype).bits for dtype in dtypes if jnp.issubdtype(dtype, jnp.inexact)]
    return np.dtype(np.float64 if 64 in bits else np.float32)


def _sharding(leaf: Array) -> NamedSharding:
    return jax.typeof(leaf).sharding


def has_explicit_mesh(params: PyTree) -> bool:
    return _explicit_mesh(params) is not None


def _explicit_mesh(params: PyTree) -> jax.sharding.AbstractMesh | None:
    meshes = [_sharding(leaf).mesh.abstract_mesh for leaf in jax.tree.leaves(params)]
    current = jax.sharding.get_abstract_mesh()
    return next((mesh for mesh in (current, *meshes) if mesh.explicit_axes), None)


def sharded_like(params: PyTree, function: Callable[..., PyTree], *args: PyTree) -> PyTree:
    """`function(*args)`, a pytree like `params`. Unlike `compiled`, this replicates nothing."""
    mesh = _explicit_mesh(params)
    if mesh is None:
        return function(*args)
    specs = jax.tree.map(lambda leaf: _sharding(leaf).spec, params)
    with jax.sharding.use_abstract_mesh(mesh):
        return jax.sharding.auto_axes(function, axes=mesh.explicit_axes, out_sharding=specs)(*args)


def _rounded(tree: PyTree, params: PyTree) -> PyTree:
    return jax.tree.map(lambda new, old: jnp.asarray(new, jax.typeof(old).dtype), tree, params)


@jax.jit
def typed_like(params: PyTree, tree: PyTree) -> PyTree:
    return sharded_like(params, _rounded, tree, params)


@jax.jit
def move_from(params: PyTree, target: PyTree) -> PyTree:
    """The target is rounded first, so that `optax.apply_updates` gives its zeros exactly."""
    return optax.tree.sub(typed_like(params, target), params)


def placed_like(params: PyTree, tree: PyTree) -> PyTree:
    """On automatic axes the sharding is no part of the type, and is known only outside `jit`."""

    def place(param: Array, leaf: Array) -> Array:
        if isinstance(param, jax.core.Tracer) or isinstance(leaf, jax.core.Tracer):
            return leaf
        sharding = getattr(param, "sharding", None)
        return jax.device_put(leaf, sharding) if isinstance(sharding, NamedSharding) else leaf

    return jax.tree.map(place, params, tree)
