"""A user's function as a linear map. No matrix is ever formed from it."""

from collections.abc import Callable
from typing import Self

import jax
import jax.numpy as jnp
from jax import Array

from jaxprox._src.linalg.probing import probe
from jaxprox._src.operators.base import LinearMap
from jaxprox._src.staging.argument import held, released
from jaxprox._src.staging.traced import Traced
from jaxprox._src.staging.varying import with_true_types
from jaxprox._src.support.checks import Rule, as_numbers
from jaxprox._src.support.naming import storable
from jaxprox._src.support.node import Node, replace
from jaxprox._src.support.numerics import dot, epsilon
from jaxprox._src.support.trees import Layout
from jaxprox._src.support.types import PyTree

_FAR = 2.0**20
_ROUNDING = 1e-4  # A function may compute in float32, whatever its argument.


@storable
class HeldOperator(Node):
    """The user's function, as a pytree."""

    holds_user_code = True

    def __init__(self, function: Callable[[PyTree], PyTree]) -> None:
        self._parts = held("operator", function)

    def __call__(self, x: PyTree) -> PyTree:
        try:
            image = released(self._parts)(x)
        except jax.errors.TracerArrayConversionError as error:
            raise TypeError("operator must be written in JAX, not NumPy or SciPy") from error
        if not sum(map(jnp.size, jax.tree.leaves(image))):
            raise ValueError(f"operator must return at least one number, not {image!r}")
        return as_numbers("the result of operator", image)


@storable
class FunctionMap(LinearMap):
    """A function that its author says is linear."""

    def __init__(self, function: Callable[[PyTree], PyTree]) -> None:
        self._function: Callable[[PyTree], PyTree] = HeldOperator(function)

    def __call__(self, x: PyTree) -> PyTree:
        return self._function(x)

    def __repr__(self) -> str:
        return "<function>"

    def rules_at(self, x: PyTree) -> list[Rule]:
        message = (
            "operator must be linear and finite, and hide nothing from JAX's derivatives; "
            "a constant term belongs in shift"
        )
        return [Rule(message, self._seems_linear(Layout(x)), lambda holds: holds.all())]

    def traced(self, x: PyTree) -> Self:
        if isinstance(self._function, Traced):
            return self
        traced = Traced(with_true_types(HeldOperator.__call__), x, held=(self._function,))
        return replace(self, _function=traced)

    def _seems_linear(self, layout: Layout) -> Array:
        """Tests the images of zero, of a sum and of a far negative multiple, and the adjoint."""
        zero = layout.zeros()
        u, v = probe(zero, 0), probe(zero, 1)

        def apply(point: Array) -> Array:
            image = self(layout.unflatten(point))
            return Layout(image).flatten(image).astype(point.dtype)

        points = jnp.stack([zero, u, v, u + v, -_FAR * u])
        at_zero, at_u, at_v, at_sum, far = jax.lax.map(apply, points)
        sizes = jnp.abs(at_u) + jnp.abs(at_v)
        adds = jnp.abs(at_u + at_v - at_sum) <= _ROUNDING * jnp.max(sizes)
        # A power of two scales without rounding, so even a small row can be held to this.
        scales = jnp.abs(far / _FAR + at_u) <= _ROUNDING * sizes + 8 * epsilon(u) * jnp.max(sizes)
        square, (pulled,) = dot(at_u, at_u), jax.vjp(apply, zero)[1](at_u)
        has_adjoint = jnp.abs(dot(pulled, u) - square) <= _ROUNDING * dot(
            jnp.abs(pulled), jnp.abs(u)
        )
        return jnp.all(adds & scales & has_adjoint & (at_zero == 0))[None]
