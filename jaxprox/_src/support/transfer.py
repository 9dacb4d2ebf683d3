"""Hands results that were computed on the host to the user."""

import contextlib
import contextvars
from collections.abc import Iterator

import jax
import numpy as np

from jaxprox._src.support import forks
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


def stays_in_numpy() -> bool:
    return _wants_numpy.get() or forks.has_lost_xla()


def from_host(tree: Tree) -> Tree:
    """Turns a result in NumPy into one in JAX.

    `device_put` takes as long as a small solve. A program that does nothing is ten times quicker,
    and holds no machine code, but it copies.
    """
    if stays_in_numpy():
        return tree
    leaves, structure = jax.tree.flatten(tree)
    if is_guarded() or sum([leaf.size for leaf in leaves]) > _SMALL_RESULT:
        return jax.device_put(tree)
    return jax.tree.unflatten(structure, _as_arrays(*leaves))


@jax.jit
def _as_arrays(*leaves: np.ndarray) -> list[jax.Array]:
    return list(map(jax.numpy.asarray, leaves))
