"""The base of all penalties and constraints."""

import abc
from collections.abc import Iterator
from typing import Any, ClassVar

import jax
import jax.numpy as jnp
import optax
from jax import Array

from jaxprox._src.checks import Checked, Rule, as_floats, as_scalar, nonnegative
from jaxprox._src.numerics import epsilon
from jaxprox._src.trees import Layout, PyTree


class Penalty(Checked, abc.ABC):
    """A convex function `h` with a cheap prox. Subclasses define `__call__` and `prox`.

    A subclass is a pytree as it stands. Attributes that are floats or arrays are its leaves,
    so solves can be batched over them and differentiated in them.

    Attributes:
        separable: Set this to True if `h` is a sum over coordinates and `prox` accepts one
            step for each. Methods then scale the coordinates one by one.

    Example:
        >>> class Near(jp.Penalty):
        ...     def __init__(self, centre):
        ...         self.centre = centre
        ...     def __call__(self, x):
        ...         return jnp.sum((x - self.centre) ** 2) / 2
        ...     def prox(self, v, step):
        ...         return (v + step * self.centre) / (1 + step)
        >>> print(jp.minimize(lambda x: x @ x / 2, Near(4.0), jnp.zeros(2)).x.round(3))
        [2. 2.]
    """

    separable: ClassVar[bool] = False

    @abc.abstractmethod
    def __call__(self, x: PyTree) -> Array:
        """Returns `h(x)`, which must be finite at every point that `prox` returns."""

    @abc.abstractmethod
    def prox(self, v: PyTree, step: Any) -> PyTree:
        """Returns the minimiser over `x` of `h(x) + ||x - v||^2 / (2 step)`.

        Args:
            v: A pytree of arrays.
            step: A nonnegative scalar or, if `h` is separable, a pytree like `v`.
        """

    @property
    def _is_built_in(self) -> bool:
        """False for a user's subclass with a value or a prox of its own."""
        methods = type(self).__call__, type(self).prox
        return all(method.__module__.startswith("jaxprox._src.penalties") for method in methods)

    def _pool(self, values: PyTree) -> PyTree:
        """Replaces each value by the largest among the coordinates that must share a step."""
        if self.separable:
            return values
        return optax.tree.full_like(values, optax.tree.max(values))

    def _pooled_prox(self, v: PyTree, steps: PyTree) -> PyTree:
        """The prox for one step a coordinate, where the steps have passed through `_pool`."""
        return self.prox(v, steps if self.separable else jax.tree.leaves(steps)[0].ravel()[0])


class Regulariser(Penalty):
    """A penalty with a strength, `lam`."""

    def __init__(self, lam: Any) -> None:
        self.lam = as_scalar("lam", lam)
        self._enforce()

    def _rules(self) -> Iterator[Rule]:
        yield nonnegative("lam", self.lam)


class VectorPenalty(Penalty):
    """A penalty that sees all of `x` as one vector."""

    def __call__(self, x: PyTree) -> Array:
        x = as_floats("x", x)
        return self._value(Layout(x).flatten(x))

    def prox(self, v: PyTree, step: Any) -> PyTree:
        v = as_floats("v", v)
        layout = Layout(v)
        step = jnp.asarray(scalar_step(self, step), layout.dtype)
        return layout.unflatten(self._prox(layout.flatten(v), step))

    @abc.abstractmethod
    def _value(self, x: Array) -> Array: ...

    @abc.abstractmethod
    def _prox(self, v: Array, step: Array) -> Array: ...


class Ball(VectorPenalty):
    """The constraint that a norm of `x` is at most `radius`."""

    def __init__(self, radius: Any) -> None:
        self.radius = as_scalar("radius", radius)
        self._enforce()

    @abc.abstractmethod
    def _norm(self, x: Array) -> Array: ...

    @abc.abstractmethod
    def _onto_surface(self, v: Array, radius: Array) -> Array: ...

    def _value(self, x: Array) -> Array:
        return indicator(self._norm(x) <= jnp.asarray(self.radius, x.dtype) * (1 + rounding(x)), x)

    def _prox(self, v: Array, step: Array) -> Array:
        radius = jnp.asarray(self.radius, v.dtype)
        return jnp.where(self._norm(v) < radius, v, self._onto_surface(v, radius))

    def _rules(self) -> Iterator[Rule]:
        yield nonnegative("radius", self.radius)


def indicator(feasible: Array, x: PyTree) -> Array:
    """The value of a constraint at `x`: zero or infinity."""
    return jnp.where(feasible, 0, jnp.inf).astype(jnp.result_type(jax.tree.leaves(x)[0]))


def rounding(x: Array) -> float:
    """The relative error to forgive in a sum over `x`, so that projections count as feasible."""
    return epsilon(x) * (16 + 2 * x.size**0.5)


def scalar_step(penalty: Penalty, step: Any) -> Any:
    if [jnp.shape(leaf) for leaf in jax.tree.leaves(step)] != [()]:
        raise ValueError(f"step must be a scalar, since {type(penalty).__name__} is not separable")
    return jax.tree.leaves(step)[0]


def times(factor: Any, value: Array) -> Array:
    """The product, in the dtype of `value`."""
    return jnp.asarray(factor, value.dtype) * value
