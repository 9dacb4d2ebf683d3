"""Makes the values that a user's code closes over visible to custom derivative rules."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from jaxprox._src.losses.base import Loss
from jaxprox._src.node import Node
from jaxprox._src.penalties.base import Penalty
from jaxprox._src.penalties.separable import Separable
from jaxprox._src.problem import Problem
from jaxprox._src.trees import Layout, PyTree, cast


class _Traced(Node):
    """A function traced for one shape of arguments, with all that it closes over as leaves.

    `jax.closure_convert` would leave integers and batched values behind, to leak later.
    """

    def __init__(self, function: Callable[..., Any], *example: Any) -> None:
        trace = jax.make_jaxpr(lambda *args: function(*args), return_shape=True)
        traced, output = trace(*example)
        self.program = traced.jaxpr
        self.output: Any = jax.tree.structure(output)
        self.constants = [jnp.asarray(constant) for constant in traced.consts]
        self.dtypes = tuple(constant.dtype for constant in self.constants)

    def __call__(self, *args: Any) -> Any:
        # A solve casts the leaves of its penalty, but the program's types are fixed.
        pairs = zip(self.constants, self.dtypes, strict=True)
        constants = [
            value if value.dtype == dtype else value.astype(dtype) for value, dtype in pairs
        ]
        results = jax.core.eval_jaxpr(self.program, constants, *jax.tree.leaves(args))
        return self.output.unflatten(results)


class _TracedPenalty(Penalty):
    def __init__(self, penalty: Penalty, x: PyTree) -> None:
        scalar = jnp.ones((), Layout(x).dtype)
        penalty = cast(penalty, scalar.dtype)
        self.value = _Traced(penalty, x)
        self.scalar_prox = _Traced(penalty.prox, x, scalar)
        self.pooled_prox = _Traced(penalty._pooled_prox, x, x)
        self.pool = _Traced(penalty._pool, x)

    def __call__(self, x: PyTree) -> Array:
        return self.value(x)

    def prox(self, v: PyTree, step: Any) -> PyTree:
        return self.scalar_prox(v, step)

    def _pool(self, values: PyTree) -> PyTree:
        return self.pool(values)

    def _pooled_prox(self, v: PyTree, steps: PyTree) -> PyTree:
        return self.pooled_prox(v, steps)


def _runs_user_code(penalty: Penalty) -> bool:
    if isinstance(penalty, Separable):
        return any(map(_runs_user_code, penalty._parts()))
    return not penalty._is_built_in


def open_closures(problem: Problem, x: PyTree) -> Problem:
    """Returns a problem, for points like `x`, that depends on nothing but its leaves."""
    if not isinstance(problem.loss, Loss):
        problem = problem._replace(loss=_Traced(problem.loss, x))
    elif problem.loss.intercept:
        x = x.coef
    if _runs_user_code(problem.penalty):
        problem = problem._replace(penalty=_TracedPenalty(problem.penalty, x))
    return problem
