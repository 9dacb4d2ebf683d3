"""The stopping rules: what each measures at every step, and what error it allows at the end."""

import abc
from collections.abc import Iterator
from typing import ClassVar, Self

import chex
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxprox._src.certify import duality, optimality
from jaxprox._src.problem.composite import Point
from jaxprox._src.problem.linear_objective import as_linear
from jaxprox._src.problem.objective import Objective
from jaxprox._src.problem.problem import Problem
from jaxprox._src.problem.slope_record import SlopeRecord
from jaxprox._src.steps.state import State
from jaxprox._src.support.checks import Checked, Rule, as_scalar, enforce, nonnegative
from jaxprox._src.support.node import replace
from jaxprox._src.support.numerics import divide, epsilon


class StoppingRule(Checked, abc.ABC):
    """Stops when `measure` is at most `tol`, if an examination then finds the error allowed."""

    # If so, the examination has the last word: it can send a solve on, and can accept a stall.
    measures_error: ClassVar[bool] = True

    def __init__(self, tol: chex.Numeric | None) -> None:
        # A flag among the leaves, so that giving a tolerance compiles nothing new.
        self.is_default = np.asarray(tol is None)
        self.tol = 0.0 if tol is None else as_scalar("tol", tol)
        enforce(self)

    def input_rules(self) -> Iterator[Rule]:
        yield nonnegative("tol", self.tol)

    def in_dtype(self, dtype: chex.ArrayDType) -> Self:
        """Settles the default tolerance, which depends on the dtype."""
        default = optimality.default_tolerance(dtype)
        return replace(self, tol=jnp.where(self.is_default, default, jnp.asarray(self.tol, dtype)))

    def check(self, problem: Problem) -> None:
        """Raises an error if the rule does not apply to the problem."""

    def is_near(self, residual: Array) -> bool | Array:
        """Whether an unconverged solve is close enough to a minimiser to be differentiated."""
        return residual <= 1e-3

    @abc.abstractmethod
    def measure(
        self,
        objective: Objective,
        old: State[object] | None,
        new: State[object],
        slope_record: SlopeRecord | None,
    ) -> Array:
        """What is compared with `tol`. `old` is None before the first step."""

    def allowed_error(self, objective: Objective, first: Point, last: Point) -> Array:
        """How far above the minimum a converged solve may end."""
        # No gap can be shown to be below the rounding of the user's value.
        tol = optimality.SLACK * self.tol
        return tol * objective.size_at(last, divide(8 * epsilon(last.x), jnp.asarray(tol)))


class SmallResidual(StoppingRule):
    """The default rule: the measure of `optimality` is at most `tol`."""

    def measure(
        self,
        objective: Objective,
        old: State[object] | None,
        new: State[object],
        slope_record: SlopeRecord | None,
    ) -> Array:
        return optimality.residual(objective, new, slope_record)


class SmallStep(StoppingRule):
    """The published rule: no entry of the proposed step exceeds `tol`."""

    measures_error = False

    def is_near(self, residual: Array) -> bool:
        return False

    def measure(
        self,
        objective: Objective,
        old: State[object] | None,
        new: State[object],
        slope_record: SlopeRecord | None,
    ) -> Array:
        if old is None:
            return jnp.full_like(new.value, jnp.inf)
        return jnp.max(jnp.abs(new.proposal - old.point.x))

    def allowed_error(self, objective: Objective, first: Point, last: Point) -> Array:
        """A poor metric makes steps small anywhere, so a point far from optimal is refused."""
        return 0.02 * jnp.maximum(last.magnitude, jnp.sqrt(self.tol) * first.magnitude)


class SmallGap(StoppingRule):
    """The duality gap, relative to the objective, is at most `tol`."""

    def check(self, problem: Problem) -> None:
        duality.check(problem, 'stop="gap"')

    def measure(
        self,
        objective: Objective,
        old: State[object] | None,
        new: State[object],
        slope_record: SlopeRecord | None,
    ) -> Array:
        gap = duality.gap(as_linear(objective), new.point, new.gradient)
        size, constant = new.point.magnitude, objective.constant
        if constant is not None:  # It may cancel a part of the value.
            size = jnp.minimum(size, jnp.abs(new.point.smooth + constant) + new.point.penalty)
        return jnp.where(gap == 0, 0, gap / size)


RULES: dict[str, type[StoppingRule]] = {
    "residual": SmallResidual,
    "step": SmallStep,
    "gap": SmallGap,
}
