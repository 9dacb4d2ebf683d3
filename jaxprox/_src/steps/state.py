"""What a method carries from one step to the next."""

from typing import Generic, NamedTuple, TypeVar

import jax.numpy as jnp
from jax import Array

from jaxprox._src.problem.composite import Point
from jaxprox._src.problem.objective import to_user
from jaxprox._src.support.naming import storable
from jaxprox._src.support.trees import Layout
from jaxprox._src.support.types import HostOrDevice, PyTree

Memory = TypeVar("Memory")
_Carried = TypeVar("_Carried", covariant=True)


@storable
class State(NamedTuple, Generic[_Carried]):
    """A method between two steps. Only `x`, `dual`, `value` and `step_size` are public.

    Checkpoints hold the fields by name or in order, so neither may change.

    Attributes:
        point: The iterate.
        gradient: The gradient of `g` there.
        proposal: The last output of the prox. Unlike a shortened step, it has exact zeros.
        step_size: That of the last step. After `armijo` it is the fraction `t`: 1 for a full
            step, and 0 for a failed search.
        memory: Whatever else the method carries.
        layout: How the flat vectors map to the user's pytree.
        offsets: The shift of the data's columns. Only a state in a user's hands has it.
    """

    point: Point
    gradient: Array
    proposal: Array
    step_size: Array
    memory: _Carried
    layout: Layout
    offsets: HostOrDevice | None = None

    @property
    def x(self) -> PyTree:
        """The iterate, as a pytree like `x0`."""
        return to_user(self.point.x, self.layout, self.offsets)

    @property
    def dual(self) -> PyTree:
        """As in a `Solution`."""
        return getattr(self.memory, "users_dual", None)

    @property
    def value(self) -> Array:
        """The objective at the iterate."""
        return self.point.value

    def with_memory(self, memory: Memory) -> "State[Memory]":
        return State(*self[:4], memory, self.layout, self.offsets)


def state_at(point: Point, gradient: Array, layout: Layout) -> State[None]:
    """The state of a method that has yet to take a step from `point`."""
    return State(point, gradient, point.x, jnp.ones((), point.x.dtype), None, layout)
