"""The proximal memoryless BFGS method.

Reference:
    Nakayama, Narushima and Yabe, "Inexact proximal memoryless quasi-Newton methods based on
    the Broyden family for minimizing composite functions", Computational Optimization and
    Applications 79 (2021).
"""

import jax.numpy as jnp

from jaxprox._src.methods.base import Method, State
from jaxprox._src.methods.line_search import descend
from jaxprox._src.methods.metrics import Diagonal, RankOne
from jaxprox._src.methods.secant import Secant
from jaxprox._src.methods.subproblem import descend_inexactly
from jaxprox._src.numerics import divide, dot, epsilon, root
from jaxprox._src.objective import Objective


def _metric(secant: Secant) -> RankOne:
    s, y, gamma = secant
    one = jnp.ones_like(gamma)
    squared_cosine = divide(gamma * dot(s, y), dot(s, s))
    usable = squared_cosine > 16 * epsilon(s)
    added = jnp.where(usable, divide(y, root(dot(s, y))), 0)
    removed = jnp.where(usable, divide(s, root(gamma * dot(s, s))), 0)
    # Adding first keeps the intermediate metric positive definite.
    ratio = 1 + gamma * dot(added, added)
    raised = RankOne(Diagonal(gamma), added, one, ratio)
    return RankOne(raised, removed, -one, jnp.where(usable, squared_cosine / ratio, 1))


class MemorylessBFGS(Method):
    """The metric `B = (I - s s' / s's) / gamma + y y' / s'y`, with `gamma = s'y / y'y`.

    Args:
        exact: Whether to find the scaled prox exactly, by one root search inside another.
            If False, an inner iteration cuts its residual a hundredfold.
    """

    def __init__(self, exact: bool = True) -> None:
        self.exact = bool(exact)

    @property
    def _unrolls(self) -> bool:
        return self.exact

    def _first_memory(self, objective: Objective, state: State) -> Secant:
        return Secant.first(state)

    def _advance(self, objective: Objective, state: State) -> State:
        secant = state.memory
        if self.exact:
            new = descend(objective, state, _metric(secant))
        else:
            new = descend_inexactly(objective, state, _metric(secant), secant.step, 0.01, 100)
        return new._replace(memory=secant.following(state, new))
