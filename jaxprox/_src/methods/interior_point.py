"""Mehrotra's predictor-corrector method."""

from jax import Array

from jaxprox._src.methods.base import Method
from jaxprox._src.problem.flat_term import Duals
from jaxprox._src.problem.kinked_objective import with_kinks
from jaxprox._src.problem.objective import Objective
from jaxprox._src.problem.problem import Problem
from jaxprox._src.steps import barrier_step
from jaxprox._src.steps.barrier_step import BarrierMemory
from jaxprox._src.steps.state import State
from jaxprox._src.support.naming import public


@public
class InteriorPoint(Method[BarrierMemory]):
    """x"""

    patience = 40
    can_unroll = False
    has_long_steps = True

    def check(self, problem: Problem) -> None:
        """x"""

    def prepared(self, objective: Objective) -> Objective:
        return with_kinks(objective)

    def first_state(self, objective: Objective, x0: Array, duals: Duals = ()) -> State[BarrierMemory]:
        return barrier_step.first_state(objective, x0, duals)

    def advance(self, objective: Objective, state: State[BarrierMemory]) -> State[BarrierMemory]:
        return barrier_step.advance(objective, state)
