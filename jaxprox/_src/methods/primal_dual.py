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

import jax.numpy as jnp
from jax import Array, lax

from jaxprox._src.methods.two_engines import TwoEngineMethod
from jaxprox._src.problem.flat_term import Duals
from jaxprox._src.problem.objective import Objective
from jaxprox._src.problem.problem import Problem
from jaxprox._src.steps import saddle
from jaxprox._src.steps.iterates import Iterates
from jaxprox._src.steps.saddle import SaddleMemory
from jaxprox._src.steps.schedule import Schedule
from jaxprox._src.steps.state import State
from jaxprox._src.support.branching import run_at_least
from jaxprox._src.support.naming import public


@public
class PrimalDual(TwoEngineMethod[SaddleMemory]):
    """The default for a large problem with no prox, as with `Composed` or `TotalVariation`.

    It has nothing to tune. It scales each operator and finds its norm, bounds the curvature of `g`,
    balances the primal and dual steps, and restarts. One step is 16 iterations, each with one
    gradient and one product with every operator and its adjoint, and then a test of the residuals.

    Args:
        engine: `"native"` is compiled C++ for the CPU. It denoises and inpaints images with
            `TotalVariation`, and raises an error for anything else. `"jax"` runs everything,
            anywhere. `"auto"` picks the first wherever it can run. `init` and `step` always use
            JAX.

    Example:
        >>> median = jp.Composed(jp.L1(1.0), jnp.ones((3, 1)), shift=[1.0, 2.0, 9.0])
        >>> print(jp.minimize(None, median, method=jp.PrimalDual()).x.round(4))
        [2.]
    """

    patience = 3000  # On a linear program, the residuals can stay level for long.
    adapts_step = False  # Derivatives treat the steps as constants.

    def check(self, problem: Problem) -> None:
        """It takes any penalty."""

    def first_state(
        self, objective: Objective, x0: Array, duals: Duals = ()
    ) -> State[SaddleMemory]:
        state = saddle.with_terms_counted(objective, super().first_state(objective, x0))
        return saddle.with_duals(state, duals)

    def first_memory(self, objective: Objective, state: State[None]) -> SaddleMemory:
        return saddle.first_memory(objective, state)

    def advance(self, objective: Objective, state: State[SaddleMemory]) -> State[SaddleMemory]:
        state, schedule = saddle.prepare(objective, state)
        convex = objective.majorised_at(state.point.x)

        def opening(first: Iterates) -> Iterates:
            """Its averages are the iterates. Told so, the compiler drops them from the loop."""
            last = self._iterate(convex, first, schedule._replace(is_opening=True))
            return last._replace(mean_x=last.x, mean_y=last.y)

        def any_epoch(first: Iterates) -> Iterates:
            return self._iterate(convex, first, schedule)

        level = jnp.logical_not(schedule.is_opening).astype(jnp.int32)
        iterates = run_at_least(level, [opening, any_epoch], state.memory.iterates)
        return saddle.conclude(objective, state, iterates, schedule)

    def next_state(self, objective: Objective, state: State[SaddleMemory]) -> State[SaddleMemory]:
        return self.advance(objective, state)  # The residuals need a concave penalty itself.

    def _iterate(self, objective: Objective, first: Iterates, schedule: Schedule) -> Iterates:
        def iteration(old: Iterates, k: Array) -> tuple[Iterates, None]:
            share, steps = schedule.share(k), 1 / (schedule.smooth(k) + schedule.coupled(k))
            new = old.descend(objective, old.gradient(objective, schedule, k), steps, share)
            ahead = new.x + schedule.extrapolation(k) * (new.x - old.x)
            return new.ascend(objective, ahead, schedule.dual_steps(k), share), None

        return lax.scan(iteration, first, schedule.numbers)[0]
