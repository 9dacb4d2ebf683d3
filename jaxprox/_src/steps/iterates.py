"""What a primal-dual iteration carries, and its two halves."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxprox._src.penalties.base import times
from jaxprox._src.problem.flat_term import Duals, pull_back
from jaxprox._src.problem.objective import Objective
from jaxprox._src.steps.schedule import Schedule
from jaxprox._src.support.naming import storable
from jaxprox._src.support.types import PyTree


@storable
class Iterates(NamedTuple):
    """`x`, a pytree `y` for each term, and their averages over the epoch."""

    x: Array
    y: tuple[PyTree, ...]
    mean_x: Array
    mean_y: tuple[PyTree, ...]

    @classmethod
    def at(cls, objective: Objective, x: Array, duals: Duals) -> "Iterates":
        y = tuple(term.layout.unflatten(y) for term, y in zip(objective.terms, duals, strict=True))
        return cls(x, y, x, y)

    def mean_duals(self, objective: Objective) -> Duals:
        return _flat(objective, self.mean_y)

    def gradient(self, objective: Objective, schedule: Schedule, number: Array) -> Array:
        """That of `g`, where the average would move if `x` stayed."""
        return objective.gradient(_towards(self.mean_x, self.x, schedule.share(number)))

    def descend(
        self, objective: Objective, gradient: Array, steps: Array, share: Array
    ) -> "Iterates":
        slope = pull_back(objective.terms, _flat(objective, self.y), gradient)
        x = objective.penalty.prox(self.x - steps * slope, steps)
        return self._replace(x=x, mean_x=_towards(self.mean_x, x, share))

    def ascend(
        self, objective: Objective, ahead: Array, steps: list[Array], share: Array
    ) -> "Iterates":
        parts = zip(objective.terms, self.y, steps, strict=True)
        y = tuple(term.ascend(old, ahead, step) for term, old, step in parts)
        return self._replace(y=y, mean_y=_towards(self.mean_y, y, share))


def _flat(objective: Objective, y: tuple[PyTree, ...]) -> Duals:
    return tuple(term.layout.flatten(part) for term, part in zip(objective.terms, y, strict=True))


def _towards(mean: PyTree, new: PyTree, share: Array) -> PyTree:
    # With the choice spelled out, a share that is known to be 1 leaves `mean` unread.
    return jax.tree.map(lambda a, b: jnp.where(share == 1, b, a + times(share, b - a)), mean, new)
