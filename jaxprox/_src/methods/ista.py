"""The proximal gradient method, and the step that its accelerated forms share.

Reference:
    Beck and Teboulle, "A fast iterative shrinkage-thresholding algorithm for linear inverse
    problems", SIAM Journal on Imaging Sciences 2 (2009).
"""

from collections.abc import Iterator
from typing import Any

import jax.numpy as jnp
from jax import Array

from jaxprox._src.checks import Rule, as_scalar, positive
from jaxprox._src.methods.base import Method, State
from jaxprox._src.methods.line_search import accepts, backtrack
from jaxprox._src.methods.secant import first_step
from jaxprox._src.numerics import dot
from jaxprox._src.objective import Objective, Trial
from jaxprox._src.trees import select

_GROWTH = 1.1


def _attempt(t: Array, objective: Objective, old: Trial, gradient: Array, *rest: Array) -> Any:
    """Steps by `t * longest`, and accepts if `g` curves less than `share` over that step."""
    longest, push, share = rest
    step = t * longest
    new = objective.trial(objective.penalty.prox(old.x + push - step * gradient, step))
    d = new.x - old.x
    bend = share * dot(d, d) / step
    return ~accepts(old, new, old.smooth + dot(gradient, d) + bend / 2 + new.penalty, bend), new


class ISTA(Method):
    """`x = prox(x - step_size * gradient)`. Without a penalty, this is gradient descent.

    Args:
        step_size: None backtracks from a little more than the last step, so the step can grow.
            A fixed one should be at most `1 / L`; see `LeastSquares.row_sum_bound`.
    """

    def __init__(self, step_size: Any = None) -> None:
        self.step_size = None if step_size is None else as_scalar("step_size", step_size)
        self._enforce()

    @property
    def _adapts(self) -> bool:
        return self.step_size is None

    def _rules(self) -> Iterator[Rule]:
        yield positive("step_size", self.step_size)

    def _start(self, objective: Objective, x0: Array) -> State:
        state = super()._start(objective, x0)
        return state._replace(step_size=first_step(state))

    def _first_memory(self, objective: Objective, state: State) -> Any:
        return None

    def _advance(self, objective: Objective, state: State) -> State:
        return self._step_from(objective, state, state.point, state.gradient)

    def _step_from(
        self,
        objective: Objective,
        state: State,
        origin: Trial,
        gradient: Array,
        push: Any = 0.0,
        share: Any = 1.0,
    ) -> State:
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
            point = objective.trial(objective.penalty.prox(origin.x + push - step * gradient, step))
        gradient = objective.gradient_at(point)
        return state._replace(point=point, gradient=gradient, proposal=point.x, step_size=step)
