"""The gradient of an image."""

import jax
import jax.numpy as jnp
from jax import Array

from jaxprox._src.operators.base import LinearMap
from jaxprox._src.support.types import PyTree


class Differences(LinearMap):
    """Forward differences of each array, zero at the far edge, stacked along a new first axis.

    Args:
        axes: Those to take them along, or None for all.
    """

    def __init__(self, axes: tuple[int, ...] | None) -> None:
        self.axes = axes

    def __call__(self, x: PyTree) -> PyTree:
        def along(image: Array, axis: int) -> Array:
            widths = [(0, int(other == axis)) for other in range(image.ndim)]
            return jnp.pad(jnp.diff(image, axis=axis), widths)

        def gradient(image: Array) -> Array:
            return jnp.stack([along(image, axis) for axis in self._axes_of(image)])

        return jax.tree.map(gradient, jax.tree.map(jnp.atleast_1d, x))

    def norm_bound(self, x: PyTree) -> float:
        return (
            2 * max(len(self.axes or range(leaf.ndim)) or 1 for leaf in jax.tree.leaves(x)) ** 0.5
        )

    def _axes_of(self, image: Array) -> list[int]:
        if self.axes is None:
            return list(range(image.ndim))
        axes = [axis % image.ndim for axis in self.axes if -image.ndim <= axis < image.ndim]
        if len(set(axes)) < len(self.axes):
            raise ValueError(f"axes {self.axes} are not distinct axes of x's shape {image.shape}")
        return axes
