"""Gradient projection, with a search along the feasible direction.

Reference:
    Birgin, Martinez and Raydan, "Nonmonotone spectral projected gradient methods on convex
    sets", SIAM Journal on Optimization 10 (2000). The search here is monotone.
"""

from collections.abc import Iterator

import chex

from jaxprox._src.methods.base import Method
from jaxprox._src.problem.objective import Objective
from jaxprox._src.steps.line_search import descend
from jaxprox._src.steps.metrics import Diagonal
from jaxprox._src.steps.secant import Secant
from jaxprox._src.steps.state import State
from jaxprox._src.support.checks import Rule, as_scalar, enforce, positive
from jaxprox._src.support.naming import public


@public
class ProjectedGradient(Method[Secant]):
    """`p = project(x - step_size * gradient)`, then Armijo's rule from `x` towards `p`.

    It projects once a step, however long the search. With a penalty, the prox is the projection.

    Args:
        step_size: None takes Barzilai and Borwein's `s'y / y'y` at each step.
    """

    def __init__(self, step_size: chex.Numeric | None = None) -> None:
        self.step_size = None if step_size is None else as_scalar("step_size", step_size)
        enforce(self)

    def input_rules(self) -> Iterator[Rule]:
        yield positive("step_size", self.step_size)

    def first_memory(self, objective: Objective, state: State[None]) -> Secant:
        return Secant.first(state)

    def advance(self, objective: Objective, state: State[Secant]) -> State[Secant]:
        secant = state.memory
        step = secant.step if self.step_size is None else self.step_size
        new = descend(objective, state, Diagonal(step))
        return new.with_memory(secant.following(state, new, moved_only=True))
