"""The proximal L-BFGS method of PNOPT.

References:
    Lee, Sun and Saunders, "Proximal Newton-type methods for minimizing composite functions",
    SIAM Journal on Optimization 24 (2014).

    Byrd, Nocedal and Schnabel, "Representations of quasi-Newton matrices and their use in
    limited memory methods", Mathematical Programming 63 (1994).
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array
from jax.scipy.linalg import solve_triangular

from jaxprox._src.methods.base import Method
from jaxprox._src.problem.objective import Objective
from jaxprox._src.steps.secant import Secant
from jaxprox._src.steps.state import State
from jaxprox._src.steps.subproblem import descend_inexactly
from jaxprox._src.support.checks import as_count
from jaxprox._src.support.naming import public, storable
from jaxprox._src.support.numerics import divide, dot, matmul, safe_sqrt
from jaxprox._src.support.trees import select


@storable
class SecantPairs(NamedTuple):
    """The latest secants, oldest first, one a row, scaled to `s'y = 1`. Unused rows are zero."""

    s: Array
    y: Array
    latest: Secant


class _Compact(NamedTuple):
    """`B = I / step + added' added - removed' removed`."""

    step: Array
    added: Array
    removed: Array

    def apply(self, d: Array) -> Array:
        plus, minus = (matmul(matmul(rows, d), rows) for rows in (self.added, self.removed))
        return d / self.step + plus - minus


def _metric(pairs: SecantPairs) -> _Compact:
    """The compact form, with its middle matrix factored as by Byrd, Nocedal and Schnabel."""
    s, y, step = pairs.s, pairs.y, pairs.latest.step
    lower = jnp.tril(matmul(s, y.T), -1)
    middle = matmul(s, s.T) / step + matmul(lower, lower.T)
    unused = jnp.diag(jnp.diag(middle) == 0).astype(s.dtype)
    factor = jnp.linalg.cholesky(middle + unused)
    inverse = solve_triangular(factor, jnp.eye(len(s), dtype=s.dtype), lower=True)
    removed = matmul(inverse, s / step + matmul(lower, y))
    # If rounding has spoiled the factor, this step is a plain gradient step.
    sound = jnp.isfinite(jnp.sum(removed))
    return _Compact(step, jnp.where(sound, y, 0), jnp.where(sound, removed, 0))


@public
class ProximalLBFGS(Method[SecantPairs]):
    """Limited-memory BFGS, with subproblems solved inexactly and without touching the data.

    Args:
        memory: The number of secants kept.
    """

    can_unroll = False

    def __init__(self, memory: int = 10) -> None:
        self.memory = as_count("memory", memory)

    def first_memory(self, objective: Objective, state: State[None]) -> SecantPairs:
        empty = jnp.zeros((self.memory, state.gradient.size), state.gradient.dtype)
        return SecantPairs(empty, empty, Secant.first(state))

    def advance(self, objective: Objective, state: State[SecantPairs]) -> State[SecantPairs]:
        pairs = state.memory
        new = descend_inexactly(objective, state, _metric(pairs), pairs.latest.step, 0.1, 100)
        latest = pairs.latest.following(state, new)
        scale = safe_sqrt(dot(latest.s, latest.y))
        s = jnp.vstack([pairs.s[1:], divide(latest.s, scale)])
        y = jnp.vstack([pairs.y[1:], divide(latest.y, scale)])
        # A step that went nowhere clears the memory.
        s, y = select(scale > 0, (s, y), (0 * s, 0 * y))
        return new.with_memory(SecantPairs(s, y, latest))
