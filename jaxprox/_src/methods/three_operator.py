"""Three-operator splitting, in the primal-dual form that also takes operators.

References:
    Davis and Yin, "A three-operator splitting scheme and its optimization applications", Set-Valued
    and Variational Analysis 25 (2017).

    Yan, "A new primal-dual algorithm for minimizing the sum of three functions with a linear
    operator", Journal of Scientific Computing 76 (2018).
"""

import jax.numpy as jnp
from jax import Array, lax

from jaxprox._src.methods.primal_dual import PrimalDual
from jaxprox._src.problem.objective import Objective
from jaxprox._src.steps.iterates import Iterates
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

    def _iterate(self, objective: Objective, first: Iterates, schedule: Schedule) -> Iterates:
        def steps(k: Array) -> Array:
            return 1 / jnp.maximum(schedule.smooth(k), schedule.coupled(k))

        def iteration(
            loop: tuple[Iterates, Array], k: Array
        ) -> tuple[tuple[Iterates, Array], None]:
            (old, gradient), share = loop, schedule.share(k)
            new = old.descend(objective, gradient, steps(k), share)
            subgradient = (old.x - new.x) / steps(k) - gradient  # Of the whole penalty.
            gradient = new.gradient(objective, schedule, k + 1)
            ahead = new.x - steps(k + 1) * (gradient + subgradient)
            return (new.ascend(objective, ahead, schedule.dual_steps(k), share), gradient), None

        start = first, first.gradient(objective, schedule, schedule.numbers[0])
        return lax.scan(iteration, start, schedule.numbers)[0][0]
