"""Linear maps with shifts, one after another."""

from collections.abc import Iterator
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxprox._src.operators.base import LinearMap
from jaxprox._src.operators.matrix import MatrixMap
from jaxprox._src.support.checks import Rule
from jaxprox._src.support.complex_numbers import complex_dtype, holds_complex
from jaxprox._src.support.trees import Layout, broadcast_like, cast
from jaxprox._src.support.types import PyTree


class Stage(NamedTuple):
    """`operator(x) - shift`, in the precision of `x`. A shift of None is zero."""

    operator: LinearMap
    shift: PyTree = None

    def __call__(self, x: PyTree, is_shifted: bool = True) -> PyTree:
        dtype = Layout(x).dtype
        image = cast(self.operator(x), dtype)
        if holds_complex(self.shift):
            image = jax.tree.map(lambda leaf: leaf.astype(complex_dtype(dtype)), image)
        if self.shift is None or not is_shifted:
            return image
        shift = broadcast_like("shift", self.shift, image, of="the image")
        return jax.tree.map(jnp.subtract, image, shift)


class Affine(NamedTuple):
    """The map that applies these stages in turn."""

    stages: tuple[Stage, ...]

    def __call__(self, x: PyTree, is_shifted: bool = True) -> PyTree:
        """Unless `is_shifted`, this is the linear part."""
        for stage in self.stages:
            x = stage(x, is_shifted)
        return x

    def norm_bound(self, x: PyTree) -> float | None:
        product = 1.0
        for stage, point in self._with_points(x):
            if (bound := stage.operator.norm_bound(point)) is None:
                return None
            product *= bound
        return product

    def implied_start(self) -> np.ndarray | None:
        """The zero of the kind of `x` that a leading matrix and its shift call for."""
        if not (self.stages and isinstance(matrix := self.stages[0].operator, MatrixMap)):
            return None
        shift = self.stages[0].shift
        return matrix.zeros_for(
            shift if isinstance(shift, (np.ndarray, jax.Array)) else np.zeros(())
        )

    def rules_at(self, x: PyTree) -> list[Rule]:
        return [r for stage, point in self._with_points(x) for r in stage.operator.rules_at(point)]

    def _with_points(self, x: PyTree) -> Iterator[tuple[Stage, PyTree]]:
        """Each stage, with its argument."""
        for stage in self.stages:
            yield stage, x
            x = stage(x)
