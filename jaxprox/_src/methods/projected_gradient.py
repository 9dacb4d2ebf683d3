"""Gradient projection, with a search along the feasible direction.

Reference:
    Birgin, Martinez and Raydan, "Nonmonotone spectral projected gradient methods on convex
    sets", SIAM Journal on Optimization 10 (2000). The search here is monotone.
"""

from collections.abc import Iterator
from typing import Any

from jaxprox._src.checks import Rule, as_scalar, positive
from jaxprox._src.methods.base import Method, State
from jaxprox._src.methods.line_search import descend
from jaxprox._src.methods.metrics import Diagonal
from jaxprox._src.methods.secant import Secant
from jaxprox._src.objective import Objective


class ProjectedGradient(Method):
    """`p = project(x - step_size * gradient)`, then Armijo's rule from `x` towards `p`.

    It projects once a step, however long the search. With a penalty, the prox is the projection.

    Args:
        step_size: None takes Barzilai and Borwein's `s'y / y'y` at each step.
    """

    def __init__(self, step_size: Any = None) -> None:
        self.step_size = None if step_size is None else as_scalar("step_size", step_size)
        self._enforce()

    def _rules(self) -> Iterator[Rule]:
        yield positive("step_size", self.step_size)

    def _first_memory(self, objective: Objective, state: State) -> Secant:
        return Secant.first(state)

    def _advance(self, objective: Objective, state: State) -> State:
        secant = state.memory
        step = secant.step if self.step_size is None else self.step_size
        new = descend(objective, state, Diagonal(step))
        return new._replace(memory=secant.following(state, new, moved_only=True))
