"""What a solve needs of a linear map, and the one that only picks entries."""

import abc
from typing import Self

import chex

from jaxprox._src.support.checks import Checked, Rule
from jaxprox._src.support.types import PyTree


class LinearMap(Checked, abc.ABC):
    """A linear function from pytrees to pytrees. JAX supplies its adjoint."""

    @abc.abstractmethod
    def __call__(self, x: PyTree) -> PyTree: ...

    def norm_bound(self, x: PyTree) -> float | None:
        """A close bound on the norm, if one is known and the rows and columns need no scaling."""
        return None

    def rules_at(self, x: PyTree) -> list[Rule]:
        """The demands that only a point like `x` can test."""
        return []

    def traced(self, x: PyTree) -> Self:
        """The same map, for points like `x`, with a user's code as its trace."""
        return self


class Part(LinearMap):
    """Picks the part at place `index`, among those that `structure` has for leaves."""

    def __init__(self, structure: chex.PyTreeDef, index: int) -> None:
        self.structure = structure
        self.index = index

    def __call__(self, x: PyTree) -> PyTree:
        return self.structure.flatten_up_to(x)[self.index]

    def norm_bound(self, x: PyTree) -> float:
        return 1.0
