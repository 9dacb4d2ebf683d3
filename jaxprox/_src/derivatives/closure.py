"""Makes the values that a user's code closes over visible to custom derivative rules."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from jaxprox._src.node import Node
from jaxprox._src.objective import FlatPenalty, Objective


class _Traced(Node):
    """A function traced for one shape of arguments, with all that it closes over as leaves.

    `jax.closure_convert` would leave integers and batched values behind, to leak later.
    """

    def __init__(self, function: Callable[..., Array], *example: Any) -> None:
        traced = jax.make_jaxpr(lambda *args: function(*args))(*example)
        self.program = traced.jaxpr
        self.constants = [jnp.asarray(constant) for constant in traced.consts]

    def __call__(self, *args: Any) -> Array:
        return jax.core.eval_jaxpr(self.program, self.constants, *jax.tree.leaves(args))[0]


class OpenPenalty(Node):
    """What derivatives need of a `FlatPenalty`: its value, and its prox for pooled steps."""

    def __init__(self, penalty: FlatPenalty, x: Array) -> None:
        self.value = _Traced(penalty, x)
        self.prox = _Traced(penalty.prox, x, x)
        self.pool = _Traced(penalty.pool, x)
        self.separable = penalty.penalty.separable

    def __call__(self, x: Array) -> Array:
        return self.value(x)


def open_loss(objective: Objective, x: Array) -> Objective:
    """Returns the objective, with a loss that depends on nothing but its leaves."""
    if objective.has_matrix:
        return objective
    return objective._replace(loss=_Traced(objective.loss, objective.layout.unflatten(x)))
