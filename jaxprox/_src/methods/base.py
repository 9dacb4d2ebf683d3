"""What every method is: a pure `init` and a pure `step`."""

import abc
from typing import Any, ClassVar, NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxprox._src.checks import Checked
from jaxprox._src.compilation import compiled
from jaxprox._src.losses.base import from_shifted, to_shifted
from jaxprox._src.objective import Objective, Trial
from jaxprox._src.problem import Problem
from jaxprox._src.trees import Layout, PyTree, cast


class State(NamedTuple):
    """A method between two steps. Only `x`, `value` and `step_size` are public.

    Attributes:
        point: The iterate.
        gradient: The gradient of `g` there.
        proposal: The last output of the prox. Unlike a shortened step, it has exact zeros.
        step_size: The length of the last step, in the method's own terms.
        memory: Whatever else the method carries.
        layout: How the flat vectors map to the user's pytree.
        offsets: Those of the loss's columns, which `x` undoes.
    """

    point: Trial
    gradient: Array
    proposal: Array
    step_size: Array
    memory: Any
    layout: Layout
    offsets: Array | None = None

    @property
    def x(self) -> PyTree:
        """The iterate, as a pytree like `x0`."""
        return from_shifted(self.layout.unflatten(self.point.x), self.offsets)

    @property
    def value(self) -> Array:
        """The objective at the iterate."""
        return self.point.value


class Method(Checked, abc.ABC):
    """An immutable pytree of options, with a pure `init` and a pure `step`.

    Example:
        >>> problem = jp.Problem(lambda x: (x - 3.0) ** 2 / 2, jp.L1(1.0))
        >>> method = jp.MemorylessSR1()
        >>> print(method.step(problem, method.init(problem, 0.0)).x)
        2.0
    """

    # The steps without progress that count as a stall: at first, and however long the solve.
    _patience: ClassVar[int] = 50
    _most_patience: ClassVar[int] = 2**30
    # Whether reverse mode can pass through a step, which an inner iteration prevents.
    _unrolls: Any = True
    # Whether the length of a step depends on earlier steps.
    _adapts: Any = True

    def init(self, problem: Problem, x0: PyTree = None) -> State:
        """Returns the state at `x0`, which is projected first if it is infeasible."""
        self._check(problem)
        return _init(self, problem, problem._check_start(x0))

    def step(self, problem: Problem, state: State) -> State:
        """Returns the state one step later."""
        return _step(self, problem, state)

    def _check(self, problem: Problem) -> None:
        """Raises an error, with the reason, if this method cannot solve the problem."""

    def _start(self, objective: Objective, x0: Array) -> State:
        feasible = jnp.isfinite(objective.penalty(x0))
        projected = objective.penalty.prox(x0, jnp.finfo(x0.dtype).tiny ** 0.5)
        point = objective.trial(jnp.where(feasible, x0, projected))
        gradient = objective.gradient_at(point)
        state = State(point, gradient, point.x, jnp.ones((), x0.dtype), None, objective.layout)
        return state._replace(memory=self._first_memory(objective, state))

    @abc.abstractmethod
    def _first_memory(self, objective: Objective, state: State) -> Any:
        """The memory before the first step."""

    @abc.abstractmethod
    def _advance(self, objective: Objective, state: State) -> State:
        """One step."""


@compiled
def _init(method: Method, problem: Problem, x0: PyTree) -> State:
    x0 = to_shifted(problem._start(x0), problem.loss._offsets)
    layout = Layout(x0)
    state = cast(method, layout.dtype)._start(Objective(problem, layout), layout.flatten(x0))
    return state._replace(offsets=problem.loss._offsets)


@compiled
def _step(method: Method, problem: Problem, state: State) -> State:
    objective, bare = Objective(problem, state.layout), state._replace(offsets=None)
    new = cast(method, state.layout.dtype)._advance(objective, bare)
    return new._replace(offsets=state.offsets)
