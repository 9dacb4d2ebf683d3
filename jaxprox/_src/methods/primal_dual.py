"""The primal-dual method of Condat and Vu, accelerated and restarted.

References:
    Condat, "A primal-dual splitting method for convex optimization involving Lipschitzian,
    proximable and linear composite terms", Journal of Optimization Theory and Applications 158
    (2013).

    Chen, Lan and Ouyang, "Optimal primal-dual methods for a class of saddle point problems", SIAM
    Journal on Optimization 24 (2014), for the averages.

    Chambolle and Pock, "A first-order primal-dual algorithm for convex problems with applications
    to imaging", Journal of Mathematical Imaging and Vision 40 (2011), for strong convexity.
"""

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxprox._src.methods.base import Method
from jaxprox._src.problem.flat_term import Duals, duals_to_flat, pull_back
from jaxprox._src.problem.objective import Objective
from jaxprox._src.problem.problem import Problem
from jaxprox._src.steps import saddle
from jaxprox._src.steps.saddle import ITERATIONS_A_STEP, Iterates, SaddleMemory
from jaxprox._src.steps.schedule import Schedule
from jaxprox._src.steps.state import State
from jaxprox._src.support.naming import public
from jaxprox._src.support.types import PyTree


@public
class PrimalDual(Method[SaddleMemory]):
    """The default for a penalty without a prox, such as `Composed` or `TotalVariation`.

    It has nothing to tune. It scales each operator and finds its norm, bounds the curvature of `g`,
    balances the primal and dual steps, and restarts. One step is 16 iterations, each with one
    gradient and one product with every operator and its adjoint, and then a test of the residuals.

    Example:
        >>> median = jp.Composed(jp.L1(1.0), jnp.ones((3, 1)), shift=[1.0, 2.0, 9.0])
        >>> print(jp.minimize(None, median, method=jp.PrimalDual()).x.round(4))
        [2.]
    """

    patience = 2000  # On a linear program, the residuals can stay level for long.
    adapts_step = False  # Derivatives treat the steps as constants.

    def init(
        self, problem: Problem, x0: PyTree = None, dual0: PyTree = None
    ) -> State[SaddleMemory]:
        """Returns the state at `x0` and, if it is given, at the `dual` of an earlier solve."""
        state = super().init(problem, x0)
        if dual0 is None:
            return state
        return saddle.with_duals(state, duals_to_flat(dual0, state.memory.layouts))

    def check(self, problem: Problem) -> None:
        """It takes any penalty."""

    def first_state(self, objective: Objective, x0: Array) -> State[SaddleMemory]:
        return saddle.with_terms_counted(objective, super().first_state(objective, x0))

    def first_memory(self, objective: Objective, state: State[None]) -> SaddleMemory:
        return saddle.first_memory(objective, state, self._first_lead(state.gradient))

    def advance(self, objective: Objective, state: State[SaddleMemory]) -> State[SaddleMemory]:
        state, schedule = saddle.prepare(objective, state)
        convex = objective.majorised_at(state.point.x)

        def iterate(old: Iterates, number: Array) -> tuple[Iterates, None]:
            share = schedule.share(number)
            gradient = convex.gradient(old.mean_x + share * (old.x - old.mean_x))
            x, duals, lead = self._iteration(convex, old, gradient, schedule, number)
            means = jax.tree.map(
                lambda mean, new: mean + share * (new - mean),
                (old.mean_x, old.mean_duals),
                (x, duals),
            )
            return Iterates(x, duals, lead, *means), None

        numbers = schedule.first + jnp.arange(ITERATIONS_A_STEP, dtype=state.value.dtype)
        iterates = lax.scan(iterate, state.memory.iterates, numbers)[0]
        return saddle.conclude(objective, state, iterates, schedule, self._first_lead)

    def next_state(self, objective: Objective, state: State[SaddleMemory]) -> State[SaddleMemory]:
        return self.advance(objective, state)  # The residuals need the concave penalty itself.

    def _first_lead(self, gradient: Array) -> Array:
        """Here the lead is the last move of `x`."""
        return jnp.zeros_like(gradient)

    def _iteration(
        self,
        objective: Objective,
        old: Iterates,
        gradient: Array,
        schedule: Schedule,
        number: Array,
    ) -> tuple[Array, Duals, Array]:
        steps = 1 / (schedule.smooth(number) + schedule.coupled(number))
        ahead = old.x + schedule.extrapolation(number) * old.lead
        duals = saddle.ascend(objective, old.duals, ahead, schedule.dual_steps(number))
        x = objective.penalty.prox(
            old.x - steps * pull_back(objective.terms, duals, gradient), steps
        )
        return x, duals, x - old.x
