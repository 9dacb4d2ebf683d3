"""Which kind of device the code that is running, or being traced, is for."""

import contextlib
import operator
from collections.abc import Iterator

import jax
import numpy as np
from jax.extend.core import get_opaque_trace_state

from jaxprox._src.support.node import Node

compiling_for = jax.make_user_context(None)
"""Names a platform, such as `"cuda"`, for code that is traced here and will run there."""

_HOST = "host"  # What `beside` names, so that it can tell its own choice of the CPU from a user's.
_PLAIN = frozenset({np.ndarray, float, int, bool, str, frozenset, type(None)})

with jax.core.eval_context():
    _NOT_TRACING = get_opaque_trace_state()


def is_cpu() -> bool:
    if compiling_for.value == _HOST:
        return has_cpu_backend() or is_eager()  # Without one, XLA can only use the device.
    return (
        compiling_for.value or _platform_of(_default_device()) or jax.default_backend()
    ) == "cpu"


def is_one_cpu() -> bool:
    """Whether a loop over the parts of an array is cheap. With many devices it might be sharded."""
    return is_cpu() and has_cpu_backend() and jax.device_count("cpu") == 1


def is_eager() -> bool:
    """Whether an operation would run at once: outside every transformation and mesh."""
    return get_opaque_trace_state() == _NOT_TRACING and jax.sharding.get_abstract_mesh().empty


def is_eager_on_cpu() -> bool:
    return is_eager() and is_cpu()


def has_cpu_backend() -> bool:
    """This reads the setting, since to ask for one back end starts them all."""
    platforms = jax.config.jax_platforms  # type: ignore[attr-defined]
    return not platforms or "cpu" in platforms.split(",")


@contextlib.contextmanager
def beside(*data: object) -> Iterator[None]:
    """Runs concrete work where its data lies: on an accelerator that holds any, else on the CPU.

    It starts no back end, and commits no result. A trace, a mesh or a default device has settled
    the place already. So has an outer call that chose an accelerator, but not one that chose the
    CPU, since the arrays in a closure show only once it has been traced.
    """
    named = compiling_for.value
    if not (is_eager() and (named == _HOST or (named is None and _default_device() is None))):
        yield
    elif (device := _accelerator_of(data)) is not None:
        with compiling_for(_platform_of(device)), jax.default_device(device):
            yield
    elif named == _HOST:
        yield
    else:
        with compiling_for(_HOST), jax.default_device("cpu" if has_cpu_backend() else None):
            yield


def jax_arrays_in(value: object) -> list[jax.Array]:
    """Every call asks, so this reads attributes, which is far quicker than flattening."""
    if not isinstance(value, (Node, tuple)):
        leaves = jax.tree.leaves(value)
        return [leaf for leaf in leaves if type(leaf) not in _PLAIN and isinstance(leaf, jax.Array)]
    arrays = []
    for part in vars(value).values() if isinstance(value, Node) else value:
        if type(part) not in _PLAIN:
            arrays += jax_arrays_in(part)
    return arrays


def _accelerator_of(data: object) -> "jax.Device | None":
    for array in jax_arrays_in(data):
        if isinstance(array, jax.core.Tracer):
            continue
        devices = array.sharding.addressable_devices
        if accelerators := [device for device in devices if _platform_of(device) != "cpu"]:
            return min(accelerators, key=operator.attrgetter("id"))
    return None


def _platform_of(device: "jax.Device | str | None") -> str | None:
    return device if device is None or isinstance(device, str) else device.platform


def _default_device() -> "jax.Device | str | None":
    return jax.config.jax_default_device  # type: ignore[attr-defined]
