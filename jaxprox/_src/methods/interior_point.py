"""Mehrotra's predictor-corrector method, with a proximal term in the multipliers.

References:
    Mehrotra, "On the implementation of a primal-dual interior point method", SIAM Journal on
    Optimization 2 (1992).

    Schwan, Jiang, Kuhn and Jones, "PIQP: a proximal interior-point quadratic programming solver",
    IEEE Conference on Decision and Control (2023).
"""

from jax import Array

from jaxprox._src.methods.base import Method
from jaxprox._src.problem.flat_term import Duals
from jaxprox._src.problem.kinked_objective import obstacle, with_kinks
from jaxprox._src.problem.objective import Objective
from jaxprox._src.problem.problem import Problem
from jaxprox._src.steps import barrier_step
from jaxprox._src.steps.barrier_step import BarrierMemory
from jaxprox._src.steps.state import State
from jaxprox._src.support.naming import public

_MOST_UNKNOWNS, _MOST_ENTRIES = 2000, 2**28


@public
class InteriorPoint(Method[BarrierMemory]):
    """The default for small problems. It takes 5 to 30 steps, whatever their conditioning.

    A step factors the Hessian, which JAX supplies, plus the curvature of a barrier. So with no
    penalty this is Newton's method. It needs no feasible start, and never evaluates `g` beyond a
    bound on `x` itself.

    The penalty is any sum of `L1`, `ElasticNet`, `SquaredL2`, `Pinball`, `Box`, `NonNegative`,
    `Simplex`, `L1Ball`, `TotalVariation1D` and anisotropic `TotalVariation`, on `x` or `Composed`.
    It takes at most 2,000 real unknowns, and 2^28 rows times unknowns.

    Example:
        >>> budget = jp.Composed(jp.Box(-jnp.inf, 1.0), [[1.0, 1.0]]) + jp.NonNegative()
        >>> loss = jp.LeastSquares(jnp.eye(2), [3.0, 1.0])
        >>> print(jp.minimize(loss, budget, method=jp.InteriorPoint()).x.round(4))
        [1. 0.]
    """

    patience = 40
    can_unroll = False
    has_long_steps = True

    def check(self, problem: Problem) -> None:
        """The shapes of the terms decide too, so this is left to `prepared`."""

    def prepared(self, objective: Objective) -> Objective:
        if reason := obstacle(objective, _MOST_UNKNOWNS, _MOST_ENTRIES):
            other = "PrimalDual" if objective.terms else "AdaptiveSR1"
            raise ValueError(f"the method InteriorPoint {reason}; use {other}")
        return with_kinks(objective)

    def first_state(
        self, objective: Objective, x0: Array, duals: Duals = ()
    ) -> State[BarrierMemory]:
        return barrier_step.first_state(objective, x0, duals)

    def advance(self, objective: Objective, state: State[BarrierMemory]) -> State[BarrierMemory]:
        return barrier_step.advance(objective, state)
