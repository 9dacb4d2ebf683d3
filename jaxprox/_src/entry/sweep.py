"""Batches that are too large for one `vmap`, or for one device."""

import functools
from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jax.sharding import AxisType, Mesh, PartitionSpec
from numpy.typing import ArrayLike

from jaxprox._src.entry.shard import check_mesh
from jaxprox._src.matrices.sharded import RowMesh
from jaxprox._src.staging.argument import as_operand
from jaxprox._src.staging.compilation import compiled_as_given
from jaxprox._src.staging.explicit import evaluate, on_any_mesh
from jaxprox._src.staging.traced import Traced
from jaxprox._src.support import checks
from jaxprox._src.support.naming import public
from jaxprox._src.support.node import is_node
from jaxprox._src.support.types import HostOrDevice, PyTree


@public
def sweep(
    function: Callable[..., PyTree],
    values: PyTree,
    *,
    args: tuple[object, ...] = (),
    batch_size: int | None = None,
    mesh: Mesh | None = None,
) -> PyTree:
    """Compiles and returns `function(value, *args)` for each of `values`, stacked as by `vmap`.

    Args:
        function: Usually a call of `minimize`.
        values: An array or a pytree of arrays, with one entry a member along the first axis.
            They may be random keys.
        args: Arrays, losses or other pytrees that all members share.
        batch_size: The most members that a device works on at once, which bounds the memory.
        mesh: Splits the members over these devices, which then never wait for each other.

    Example:
        >>> def fit(lam, loss):
        ...     return jp.minimize(loss, jp.L1(lam)).x[0]
        >>> loss = jp.LeastSquares([[1.0]], [4.0])
        >>> print(jp.sweep(fit, [1.0, 2.0, 3.0], args=(loss,), batch_size=2).round(3))
        [3. 2. 1.]
    """
    values = jax.tree.map(_as_members, values, is_leaf=checks.is_list)
    values = jax.tree.map(functools.partial(as_operand, "values"), values)
    counts = {np.shape(leaf)[:1] for leaf in jax.tree.leaves(values)}
    if len(counts) != 1 or counts & {(), (0,)}:
        raise ValueError("values must be arrays whose first axes have the same, positive length")
    devices = None
    if mesh is not None:
        names = check_mesh(mesh).axis_names
        devices = RowMesh(Mesh(mesh.devices, names, (AxisType.Auto,) * len(names)), names)
    share = -(-counts.pop()[0] // (1 if devices is None else devices.size))
    size = share if batch_size is None else min(checks.as_count("batch_size", batch_size), share)
    args = jax.tree.map(functools.partial(as_operand, "args"), args, is_leaf=is_node)
    run = functools.partial(_sweep, function, size, devices)
    return _evaluate(Traced(run, held=(args, values)))


def _as_members(value: ArrayLike) -> HostOrDevice:
    """Any array will do, such as one of random keys."""
    return value if isinstance(value, jax.Array) else checks.as_array("values", value)


@compiled_as_given
def _evaluate(traced: Traced) -> PyTree:
    """Its derivatives are JAX's own, as they would be under `vmap`."""
    return jax.tree.unflatten(traced.program.output, evaluate(traced.program, *traced.constants))


def _sweep(
    function: Callable[..., PyTree],
    size: int,
    devices: RowMesh | None,
    args: PyTree,
    values: PyTree,
) -> PyTree:
    def in_batches(values: PyTree, args: PyTree) -> PyTree:
        return jax.lax.map(lambda value: function(value, *args), values, batch_size=size)

    def run(values: PyTree, args: PyTree) -> PyTree:
        if devices is None:
            return in_batches(values, args)
        spread = devices.map(in_batches, (devices.split, PartitionSpec()), devices.split)
        return spread(values, args)

    count, unit = len(jax.tree.leaves(values)[0]), size * (1 if devices is None else devices.size)
    values = on_any_mesh(lambda values: values, (values,), None)(values)  # Whole, in their type.
    if devices is not None:
        run = on_any_mesh(run, (values, args), None)
    # Repeating the last member fills the last batch, which would otherwise compile apart.
    members = jnp.minimum(jnp.arange(count + -count % unit), count - 1)
    padded = jax.tree.map(lambda leaf: leaf[members], values) if count % unit else values
    try:
        return jax.tree.map(lambda leaf: leaf[:count], run(padded, args))
    except NotImplementedError as error:
        if "Closing over" not in str(error):
            raise
        raise ValueError(
            "function closes over an array on an explicit mesh, which JAX cannot hand to the "
            "devices of a sweep: pass it in args"
        ) from error
