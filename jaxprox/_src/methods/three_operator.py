"""Three-operator splitting, in the primal-dual form that also takes operators.

References:
    Davis and Yin, "A three-operator splitting scheme and its optimization applications", Set-Valued
    and Variational Analysis 25 (2017).

    Yan, "A new primal-dual algorithm for minimizing the sum of three functions with a linear
    operator", Journal of Scientific Computing 76 (2018).
"""

import jax.numpy as jnp
from jax import Array

from jaxprox._src.methods.primal_dual import PrimalDual
from jaxprox._src.problem.flat_term import Duals, pull_back
from jaxprox._src.problem.objective import Objective
from jaxprox._src.steps import saddle
from jaxprox._src.steps.saddle import Iterates
from jaxprox._src.steps.schedule import Schedule
from jaxprox._src.support.naming import public


@public
class ThreeOperator(PrimalDual):
    """The default for a sum of penalties that each have a prox, where the sum has none.

    It finds its steps, accelerates and restarts as `PrimalDual` does, and takes the same problems.
    Its dual step looks ahead along the new gradient, so the primal step can be as long as `g` and
    the operators each allow, where `PrimalDual` must allow for both at once.

    Example:
        >>> penalty = jp.Simplex() + jp.Box(0, 0.6)
        >>> loss = jp.LeastSquares(jnp.eye(3), [2.0, 0.5, 0.3])
        >>> print(jp.minimize(loss, penalty, method=jp.ThreeOperator()).x.round(3))
        [0.6 0.3 0.1]
    """

    def _first_lead(self, gradient: Array) -> Array:
        """Here the lead is the last subgradient of the whole penalty."""
        return -gradient

    def _iteration(
        self,
        objective: Objective,
        old: Iterates,
        gradient: Array,
        schedule: Schedule,
        number: Array,
    ) -> tuple[Array, Duals, Array]:
        steps = 1 / jnp.maximum(schedule.smooth(number), schedule.coupled(number))
        ahead = old.x - steps * (gradient + old.lead)
        duals = saddle.ascend(objective, old.duals, ahead, schedule.dual_steps(number))
        x = objective.penalty.prox(
            old.x - steps * pull_back(objective.terms, duals, gradient), steps
        )
        return x, duals, (old.x - x) / steps - gradient
