"""The gradient of an image."""

import functools
from collections.abc import Sequence

import jax
import jax.numpy as jnp
from jax import Array

from jaxprox._src.operators.base import LinearMap
from jaxprox._src.support.types import PyTree


class Differences(LinearMap):
    """Forward differences, zero at the far edge: for each axis, a pytree like `x`.

    XLA runs faster on these than on one stacked array.

    Args:
        axes: Those to take them along, or None for all.
    """

    def __init__(self, axes: tuple[int, ...] | None) -> None:
        self.axes = axes

    def __call__(self, x: PyTree) -> tuple[PyTree, ...]:
        return tuple(jax.tree.map(functools.partial(_along, axis), x) for axis in self._axes_of(x))

    def norm_bound(self, x: PyTree) -> float:
        return 2 * len(self._axes_of(x)) ** 0.5

    def _axes_of(self, x: PyTree) -> Sequence[int]:
        shapes = [leaf.shape for leaf in jax.tree.leaves(x)]
        if self.axes is None:
            return range(max(1, *map(len, shapes)))
        for shape in shapes:
            places = {axis % len(shape) for axis in self.axes if -len(shape) <= axis < len(shape)}
            if len(places) < len(self.axes):
                raise ValueError(f"axes {self.axes} are not distinct axes of x's shape {shape}")
        return self.axes


def _along(axis: int, image: Array) -> Array:
    if axis >= image.ndim:  # Another array of `x` has more axes.
        return 0 * image
    widths = [(0, int(other == axis % image.ndim)) for other in range(image.ndim)]
    return jnp.pad(jnp.diff(image, axis=axis), widths)
