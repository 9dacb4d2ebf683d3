"""Moves arrays from the host: results to the user, and data to the device that will read it."""

import contextlib
import contextvars
from collections.abc import Iterator

import jax
import numpy as np

from jaxprox._src.support import forks, platform
from jaxprox._src.support.trees import Tree

_SMALL_RESULT = 2**14  # Entries.

_wants_numpy = contextvars.ContextVar("wants_numpy", default=False)


def is_guarded() -> bool:
    """Whether JAX allows only explicit transfers to a device."""
    guard = jax.config.jax_transfer_guard_host_to_device  # type: ignore[attr-defined]
    return guard not in (None, "allow")


@contextlib.contextmanager
def results_in_numpy() -> Iterator[None]:
    """For a caller that would only fetch them again. Traced solves still give JAX arrays."""
    token = _wants_numpy.set(True)
    try:
        yield
    finally:
        _wants_numpy.reset(token)


def to_accelerator(tree: Tree) -> Tree:
    """Moves data once, so that no solve has to. A CPU reads NumPy's memory as it is."""
    return jax.device_put(tree) if platform.is_eager() and not platform.is_cpu() else tree


def _stays_in_numpy() -> bool:
    """Without a CPU device a result would go to the accelerator, and draw a warm start there."""
    if _wants_numpy.get() or forks.has_lost_xla():
        return True
    return not platform.has_cpu_backend() and platform.is_cpu()


def from_host(tree: Tree, varies_in_shape: bool = False) -> Tree:
    """Turns a result in NumPy into one in JAX.

    `device_put` takes as long as a small solve. A program that does nothing is ten times quicker,
    and holds no machine code, but it copies, and is compiled for each shape.
    """
    if _stays_in_numpy():
        return tree
    leaves, structure = jax.tree.flatten(tree)
    if varies_in_shape or is_guarded() or sum([leaf.size for leaf in leaves]) > _SMALL_RESULT:
        return jax.device_put(tree)
    return jax.tree.unflatten(structure, _as_arrays(*leaves))


@jax.jit
def _as_arrays(*leaves: np.ndarray) -> list[jax.Array]:
    return list(map(jax.numpy.asarray, leaves))
