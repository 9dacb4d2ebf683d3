"""What every method is: a pure `init` and a pure `step`."""

import abc
import typing
from typing import ClassVar, Generic

import chex
import jax.numpy as jnp
from jax import Array

from jaxprox._src.penalties.without_prox import require_prox
from jaxprox._src.problem.flat_term import Duals, duals_to_flat
from jaxprox._src.problem.objective import Objective
from jaxprox._src.problem.problem import Problem
from jaxprox._src.staging.compilation import compiled
from jaxprox._src.staging.traced import with_tested_derivatives
from jaxprox._src.steps.state import Memory, State, state_at
from jaxprox._src.support.checks import Checked, as_numbers
from jaxprox._src.support.naming import public
from jaxprox._src.support.trees import cast
from jaxprox._src.support.types import PyTree


@public
class Method(Checked, abc.ABC, Generic[Memory]):
    """An immutable pytree of options, with a pure `init` and a pure `step`.

    Those two are for users. The loop calls `first_state` and `next_state`, which do the same on an
    `Objective`.

    Example:
        >>> problem = jp.Problem(lambda x: (x - 3.0) ** 2 / 2, jp.L1(1.0))
        >>> method = jp.MemorylessSR1()
        >>> print(method.step(problem, method.init(problem, 0.0)).x)
        2.0
    """

    # The steps without progress that count as a stall: at first, and however long the solve.
    patience: ClassVar[int] = 50
    max_patience: ClassVar[int] = 2**30
    # Whether a solve is a few costly steps, each with its own choice of columns.
    has_long_steps: ClassVar[bool] = False

    def init(self, problem: Problem, x0: PyTree = None, dual0: PyTree = None) -> State[Memory]:
        """Returns the state at `x0`, which is projected first if it is infeasible.

        `dual0` is as in `minimize`.
        """
        self.check(problem)
        start = problem.start_from(x0)
        return _init(self, problem.traced(start), start, as_numbers("dual0", dual0))

    def step(self, problem: Problem, state: State[Memory]) -> State[Memory]:
        """Returns the state one step later."""
        self.check(problem)
        return _step(self, problem.traced(state.layout.types), state)

    @property
    def can_unroll(self) -> bool:
        """Whether reverse mode can pass through a step, which an inner iteration prevents."""
        return True

    @property
    def adapts_step(self) -> bool:
        """Whether the length of a step depends on earlier steps."""
        return True

    def check(self, problem: Problem) -> None:
        """Raises an error, with the reason, if this method cannot solve the problem."""
        require_prox(f"the method {type(self).__name__}", problem.penalty)

    def prepared(self, objective: Objective) -> Objective:
        """The objective with all that every step would otherwise derive from it anew."""
        return objective

    def first_state(self, objective: Objective, x0: Array, duals: Duals = ()) -> State[Memory]:
        feasible = jnp.isfinite(objective.penalty(x0))
        point = objective.evaluate(jnp.where(feasible, x0, objective.penalty.project(x0)))
        state = state_at(point, objective.gradient_at(point), objective.layout)
        return state.with_memory(self.first_memory(objective, state))

    def first_memory(self, objective: Objective, state: State[None]) -> Memory:
        """What the method carries into its first step: by default nothing."""
        return typing.cast(Memory, None)

    @abc.abstractmethod
    def advance(self, objective: Objective, state: State[Memory]) -> State[Memory]:
        """One step, for a convex penalty."""

    def next_state(self, objective: Objective, state: State[Memory]) -> State[Memory]:
        """One step, for any penalty."""
        new = self.advance(objective.majorised_at(state.point.x), state)
        return new._replace(point=objective.repriced(new.point))


@compiled
def _init(method: Method[Memory], problem: Problem, x0: PyTree, dual0: PyTree) -> State[Memory]:
    objective = problem.objective(like=x0)
    start = objective.to_flat("x0", x0)
    duals = duals_to_flat(dual0, objective.dual_layouts)
    objective = method.prepared(with_tested_derivatives(objective))
    state = cast(method, objective.layout.dtype).first_state(objective, start, duals)
    return _raised(state, objective)._replace(offsets=objective.shift)


@compiled
def _step(method: Method[Memory], problem: Problem, state: State[Memory]) -> State[Memory]:
    objective = problem.objective(like=state.x)
    message = "state belongs to a problem with another shape of x"
    chex.assert_size(
        state.point.x, objective.layout.size, custom_message=message, exception_type=ValueError
    )
    objective = method.prepared(with_tested_derivatives(objective))
    old = state._replace(offsets=None)
    if objective.constant is not None:  # Subtracting it would not bring the digits back.
        old = old._replace(point=old.point._replace(smooth=objective.phi(old.point.prediction)))
    new = cast(method, objective.layout.dtype).next_state(objective, old)
    return _raised(new, objective)._replace(offsets=state.offsets)


def _raised(state: State[Memory], objective: Objective) -> State[Memory]:
    """Only a state in a user's hands counts the objective's constant."""
    if objective.constant is None:
        return state
    smooth = state.point.smooth + objective.constant
    return state._replace(point=state.point._replace(smooth=smooth))
