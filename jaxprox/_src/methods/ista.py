"""The proximal gradient method, and the step that its accelerated forms share.

Reference:
    Beck and Teboulle, "A fast iterative shrinkage-thresholding algorithm for linear inverse
    problems", SIAM Journal on Imaging Sciences 2 (2009).
"""

from collections.abc import Iterator

import chex
import jax.numpy as jnp
from jax import Array

from jaxprox._src.methods.base import Method
from jaxprox._src.problem.composite import Point
from jaxprox._src.problem.flat_term import Duals
from jaxprox._src.problem.objective import Objective
from jaxprox._src.steps.line_search import accepts, backtrack
from jaxprox._src.steps.secant import first_step_size
from jaxprox._src.steps.state import Memory, State
from jaxprox._src.support.checks import Rule, as_scalar, enforce, positive
from jaxprox._src.support.naming import public
from jaxprox._src.support.numerics import dot
from jaxprox._src.support.trees import select

_GROWTH = 1.1


def _attempt(
    t: Array, objective: Objective, old: Point, gradient: Array, *rest: Array
) -> tuple[Array, Point]:
    """Steps by `t * longest`, and accepts if `g` curves less than `share` over that step."""
    longest, push, share = rest
    step = t * longest
    new = objective.evaluate(objective.penalty.prox(old.x + push - step * gradient, step))
    d = new.x - old.x
    curvature = share * dot(d, d) / step
    return ~accepts(
        old, new, old.smooth + dot(gradient, d) + curvature / 2 + new.penalty, curvature
    ), new


@public
class ISTA(Method):
    """`x = prox(x - step_size * gradient)`. Without a penalty, this is gradient descent.

    Args:
        step_size: None backtracks from a little more than the last step, so the step can grow.
            A fixed one should be at most `1 / L`; see `LeastSquares.row_sum_bound`.
    """

    def __init__(self, step_size: chex.Numeric | None = None) -> None:
        self.step_size = None if step_size is None else as_scalar("step_size", step_size)
        enforce(self)

    @property
    def adapts_step(self) -> bool:
        return self.step_size is None

    def input_rules(self) -> Iterator[Rule]:
        yield positive("step_size", self.step_size)

    def first_state(self, objective: Objective, x0: Array, duals: Duals = ()) -> State[object]:
        state = super().first_state(objective, x0)
        return state._replace(step_size=first_step_size(state))

    def advance(self, objective: Objective, state: State) -> State:
        return self._step_from(objective, state, state.point, state.gradient)

    def _step_from(
        self,
        objective: Objective,
        state: State[Memory],
        origin: Point,
        gradient: Array,
        push: float | Array = 0.0,
        share: float | Array = 1.0,
    ) -> State[Memory]:
        """Moves to `prox(origin + push - step * gradient)`, where `step <= share / L`."""
        dtype = gradient.dtype
        push, share = jnp.asarray(push, dtype), jnp.asarray(share, dtype)
        if self.step_size is None:
            longest = jnp.minimum(_GROWTH * state.step_size, jnp.finfo(dtype).max ** 0.5)
            line = objective, origin, gradient, longest, push, share
            t, point = backtrack(_attempt, jnp.asarray(0.5, dtype), *line)
            point, step = select(t > 0, (point, t * longest), (state.point, state.step_size))
        else:
            step = jnp.asarray(self.step_size, dtype)
            point = objective.evaluate(
                objective.penalty.prox(origin.x + push - step * gradient, step)
            )
        gradient = objective.gradient_at(point)
        return state._replace(point=point, gradient=gradient, proposal=point.x, step_size=step)
