"""The stopping rules: what each measures, and how it judges the end of a solve."""

import abc
from collections.abc import Iterator
from typing import NamedTuple, Self

import chex
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxprox._src.loop import duality, optimality
from jaxprox._src.problem.linear_objective import as_linear
from jaxprox._src.problem.objective import Objective
from jaxprox._src.problem.problem import Problem
from jaxprox._src.problem.slope_record import SlopeRecord
from jaxprox._src.steps.state import State
from jaxprox._src.support.checks import Checked, Rule, as_scalar, enforce, nonnegative
from jaxprox._src.support.node import replace
from jaxprox._src.support.numerics import epsilon, run_if


class Ending(NamedTuple):
    """Where a solve began and ended, and whether it `met` its rule or `stalled`."""

    first: State[object]
    last: State[object]
    slope_record: SlopeRecord | None
    met: Array
    stalled: Array


class StoppingRule(Checked, abc.ABC):
    """Stops when `measure` is at most `tol`."""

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

    def confirms(self, objective: Objective, ending: Ending) -> Array:
        """Whether a solve that has met the rule, or has stalled, counts as converged.

        A stalled one does if all that remains is the rounding of `x`. That is the only way to
        converge when the minimum is zero.
        """
        first, last, slope_record, met, stalled = ending
        noise = optimality.gradient_noise(objective, last, first.point.x, wanted=stalled)

        def within_rounding(_: Array) -> Array:
            remainder = optimality.residual(objective, last, slope_record, noise)
            return jnp.maximum(remainder, 8 * epsilon(noise)) <= self.tol

        return run_if(stalled, within_rounding, met)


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

    def confirms(self, objective: Objective, ending: Ending) -> Array:
        """A poor metric makes steps small anywhere, so a point far from optimal is refused."""
        last, magnitude = ending.last, ending.last.point.magnitude
        bound = optimality.residual(objective, last, ending.slope_record) * magnitude
        scale = jnp.maximum(magnitude, jnp.sqrt(self.tol) * ending.first.point.magnitude)
        is_flat_zero = (magnitude == 0) & ~jnp.any(last.gradient != 0)
        return ending.met & ((bound <= 0.02 * scale) | is_flat_zero)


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
        return jnp.where(gap == 0, 0, gap / new.point.magnitude)


RULES: dict[str, type[StoppingRule]] = {
    "residual": SmallResidual,
    "step": SmallStep,
    "gap": SmallGap,
}
