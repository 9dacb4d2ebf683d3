"""The proximal memoryless BFGS method.

Reference:
    Nakayama, Narushima and Yabe, "Inexact proximal memoryless quasi-Newton methods based on
    the Broyden family for minimizing composite functions", Computational Optimization and
    Applications 79 (2021).
"""

import jax.numpy as jnp

from jaxprox._src.methods.base import Method
from jaxprox._src.problem.objective import Objective
from jaxprox._src.steps.line_search import descend
from jaxprox._src.steps.metrics import Diagonal, RankOne
from jaxprox._src.steps.secant import Secant
from jaxprox._src.steps.state import State
from jaxprox._src.steps.subproblem import descend_inexactly
from jaxprox._src.support.naming import public
from jaxprox._src.support.numerics import divide, dot, epsilon, safe_sqrt


def _metric(secant: Secant) -> RankOne:
    s, y, gamma = secant
    one = jnp.ones_like(gamma)
    squared_cosine = divide(gamma * dot(s, y), dot(s, s))
    usable = squared_cosine > 16 * epsilon(s)
    added = jnp.where(usable, divide(y, safe_sqrt(dot(s, y))), 0)
    removed = jnp.where(usable, divide(s, safe_sqrt(gamma * dot(s, s))), 0)
    # Adding first keeps the intermediate metric positive definite.
    ratio = 1 + gamma * dot(added, added)
    raised = RankOne(Diagonal(gamma), added, one, ratio)
    return RankOne(raised, removed, -one, jnp.where(usable, squared_cosine / ratio, 1))


@public
class MemorylessBFGS(Method[Secant]):
    """The metric `B = (I - s s' / s's) / gamma + y y' / s'y`, with `gamma = s'y / y'y`.

    Args:
        exact: Whether to find the scaled prox exactly, by one root search inside another.
            If False, an inner iteration cuts its residual a hundredfold.
    """

    def __init__(self, exact: bool = True) -> None:
        self.exact = bool(exact)

    @property
    def can_unroll(self) -> bool:
        return self.exact

    def first_memory(self, objective: Objective, state: State[None]) -> Secant:
        return Secant.first(state)

    def advance(self, objective: Objective, state: State[Secant]) -> State[Secant]:
        secant = state.memory
        if self.exact:
            new = descend(objective, state, _metric(secant))
        else:
            new = descend_inexactly(objective, state, _metric(secant), secant.step, 0.01, 100)
        return new.with_memory(secant.following(state, new))
