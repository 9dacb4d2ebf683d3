"""The stopping rules: what each measures, and how it judges the end of a solve."""

from collections.abc import Iterator
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxprox._src import duality, optimality
from jaxprox._src.checks import Checked, Rule, as_scalar, nonnegative
from jaxprox._src.methods.base import State
from jaxprox._src.numerics import epsilon, run_if
from jaxprox._src.objective import Objective
from jaxprox._src.optimality import Lengths
from jaxprox._src.problem import Problem


class Stop(Checked):
    """The default rule: the optimality measure is at most `tol`."""

    def __init__(self, tol: Any) -> None:
        # A flag among the leaves, so that giving a tolerance compiles nothing new.
        self.is_default = np.asarray(tol is None)
        self.tol = 0.0 if tol is None else as_scalar("tol", tol)
        self._enforce()

    def _rules(self) -> Iterator[Rule]:
        yield nonnegative("tol", self.tol)

    def in_dtype(self, dtype: Any) -> "Stop":
        default = optimality.default_tolerance(dtype)
        return self._replace(tol=jnp.where(self.is_default, default, jnp.asarray(self.tol, dtype)))

    def check(self, problem: Problem) -> None:
        """Raises an error if the rule does not apply to the problem."""

    def is_near(self, residual: Array) -> Any:
        """Whether an unconverged solve is close enough to a minimiser to be differentiated."""
        return residual <= 1e-3

    def measure(
        self, objective: Objective, old: State | None, new: State, lengths: Lengths | None
    ) -> Array:
        """What is compared with `tol`. `old` is None before the first step."""
        return optimality.residual(objective, new, lengths)

    def confirms(
        self,
        objective: Objective,
        first: State,
        last: State,
        lengths: Lengths | None,
        met: Array,
        stalled: Array,
    ) -> Array:
        """Whether a solve that has `met` the rule, or has `stalled`, counts as converged.

        A stalled one does if all that remains is the rounding of `x`. That is the only way to
        converge when the minimum is zero.
        """
        noise = optimality.gradient_noise(objective, last, first.point.x, wanted=stalled)

        def within_rounding(_: Array) -> Array:
            remainder = optimality.residual(objective, last, lengths, noise)
            return jnp.maximum(remainder, 8 * epsilon(noise)) <= self.tol

        return run_if(stalled, within_rounding, met)


class SmallStep(Stop):
    """The published rule: no entry of the proposed step exceeds `tol`."""

    def is_near(self, residual: Array) -> Any:
        return False

    def measure(
        self, objective: Objective, old: State | None, new: State, lengths: Lengths | None
    ) -> Array:
        if old is None:
            return jnp.full_like(new.value, jnp.inf)
        return jnp.max(jnp.abs(new.proposal - old.point.x))

    def confirms(
        self,
        objective: Objective,
        first: State,
        last: State,
        lengths: Lengths | None,
        met: Array,
        stalled: Array,
    ) -> Array:
        """A poor metric makes steps small anywhere, so a point far from optimal is refused."""
        size = last.point.size
        bound = optimality.residual(objective, last, lengths) * size
        scale = jnp.maximum(size, jnp.sqrt(self.tol) * first.point.size)
        return met & ((bound <= 0.02 * scale) | (size == 0) & ~jnp.any(last.gradient != 0))


class SmallGap(Stop):
    """The duality gap, relative to the objective, is at most `tol`."""

    def check(self, problem: Problem) -> None:
        duality.check(problem, 'stop="gap"')

    def measure(
        self, objective: Objective, old: State | None, new: State, lengths: Lengths | None
    ) -> Array:
        gap = duality.gap(objective, new.point, new.gradient)
        return jnp.where(gap == 0, 0, gap / new.point.size)


RULES: dict[str, type[Stop]] = {"residual": Stop, "step": SmallStep, "gap": SmallGap}
