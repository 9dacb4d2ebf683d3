"""`g(x) + h(x)` on flat vectors, with no more than a line search needs."""

import abc
from typing import NamedTuple, Protocol

import chex
import jax.numpy as jnp
from jax import Array

from jaxprox._src.support.lockstep import Lockstep
from jaxprox._src.support.naming import storable
from jaxprox._src.support.node import Node


@storable
class Point(NamedTuple):
    """A point of `g(x) = phi(A x)`, with all that costs no matrix product beyond `A x`.

    Attributes:
        x: The point.
        prediction: `A x`.
        dual: The gradient of `phi` at the prediction, so that the gradient of `g` is `A' dual`.
            A subproblem may hold any such pair whose changes multiply to the curvature `s'y`.
        smooth: `g(x)`.
        penalty: `h(x)`.
    """

    x: Array
    prediction: Array
    dual: Array
    smooth: Array
    penalty: Array

    @property
    def value(self) -> Array:
        return self.smooth + self.penalty

    @property
    def magnitude(self) -> Array:
        """What errors in the value are relative to."""
        return jnp.abs(self.smooth) + jnp.abs(self.penalty)


class Proximable(Protocol):
    """A function `h` of a flat vector, with its prox."""

    def __call__(self, x: Array) -> Array: ...

    def prox(self, v: Array, step: chex.Numeric) -> Array: ...


class Composite(Node, abc.ABC):
    """A whole problem, or a subproblem that a step solves.

    Attributes:
        lockstep: The other members of a batch, if they take each step beside this one.
    """

    lockstep = Lockstep()

    @property
    @abc.abstractmethod
    def penalty(self) -> Proximable:
        """`h`."""

    @abc.abstractmethod
    def predict(self, x: Array) -> Array:
        """Returns `A x`: one matrix product. Along a line it can be interpolated."""

    @abc.abstractmethod
    def evaluate(self, x: Array, prediction: Array | None = None) -> Point:
        """Returns the point at `x`. Passing its prediction saves the product."""

    @abc.abstractmethod
    def gradient_at(self, point: Point) -> Array:
        """Returns the gradient of `g`: at most one matrix product."""
