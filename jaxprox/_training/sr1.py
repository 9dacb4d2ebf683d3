"""The step of `sr1`: that of `AdaptiveSR1`, on what a chain has made of the gradient."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxprox._src.penalties.base import Penalty
from jaxprox._src.problem.composite import Proximable
from jaxprox._src.problem.flat_penalty import FlatPenalty
from jaxprox._src.staging.compilation import compiled
from jaxprox._src.staging.traced import Traced, with_tested_derivatives
from jaxprox._src.steps.secant import Secant
from jaxprox._src.steps.sr1_step import FIRST_RHO, SR1Memory, sr1_step
from jaxprox._src.steps.state import state_at
from jaxprox._src.support.numerics import divide, dot, epsilon
from jaxprox._src.support.trees import Layout, cast, select
from jaxprox._src.support.types import PyTree
from jaxprox._training.chained_objective import ChainedObjective, Start
from jaxprox._training.frozen import PenaltyOnFree, frozen_entries
from jaxprox._training.parameters import wide_dtype

_MOST_GROWTH = 1e3


class Outcome(NamedTuple):
    """The new parameters, with the value and gradient of the loss there."""

    params: PyTree
    value: Array
    grad: PyTree
    memory: SR1Memory


@compiled
def blank(zeros: PyTree) -> tuple[Array, SR1Memory]:
    """An unknown value and an empty memory, for parameters like `zeros`.

    They are computed from it, and so lie on its mesh, as the results of a step will.
    """
    zeros = jax.tree.leaves(zeros) or [jnp.zeros(0)]  # `optax.masked` may leave none.
    vector = Layout(cast(zeros, wide_dtype(zeros))).flatten(zeros)
    zero = vector.sum()
    unknown = (zero + jnp.inf).astype(Layout(zeros).dtype)
    return unknown, SR1Memory(Secant(vector, vector, zero), zero)


def _noise(params: PyTree, value: Array) -> float | None:
    coarsest = max(epsilon(jnp.asarray(leaf)) for leaf in jax.tree.leaves((params, value)))
    return 2 * coarsest if coarsest > jnp.finfo(wide_dtype(params)).eps else None


# A secant of the updates ends with what the links will add at the next step. So the memory holds
# `y` less what they added at this one, and the next step completes it.


def _left_open(secant: Secant, scale: Array, added: Array) -> Secant:
    return secant._replace(y=secant.y / scale - jnp.where(secant.s == 0, 0, added))


def _completed(secant: Secant, added: Array, frozen: Array) -> Secant:
    s = jnp.where(frozen, 0, secant.s)
    y = jnp.where(s == 0, 0, secant.y + added)
    step = divide(dot(s, y), dot(y, y))
    # Clipping can hide the curvature, but the last step size still suits the loss.
    usable = (step > 0) & (step < _MOST_GROWTH * secant.step)
    return select(usable, Secant(s, y, step), Secant(0 * s, 0 * s, secant.step))


@compiled
def advance(
    loss: Traced[Array],
    h: Penalty,
    memory: SR1Memory,
    params: PyTree,
    value: Array,
    grad: PyTree,
    updates: PyTree,
    replaced: list[bool] | None,
) -> Outcome:
    """One step. `replaced` is the result of `replaced_leaves`."""
    dtype = wide_dtype(params)
    layout = Layout(cast(params, dtype))
    x, gradient = layout.flatten(params), layout.flatten(grad)
    start = Start(x, jnp.asarray(value, dtype), gradient, layout.flatten(updates))
    added = start.updates - gradient
    narrow = Layout(params)
    whole = FlatPenalty(with_tested_derivatives(cast(h, dtype)), layout)
    penalty: Proximable
    if replaced is None:
        frozen, penalty = jnp.zeros_like(x, bool), whole
    else:
        frozen = layout.flatten(frozen_entries(updates, grad, replaced, memory.rho == 0)) != 0
        penalty = PenaltyOnFree(whole, x, frozen)
    objective = ChainedObjective(loss, penalty, narrow, start, frozen, _noise(params, value))

    given = objective.point(x, start.value, gradient)
    # At the start, or by the rounding of an update, `params` can be infeasible.
    point = lax.cond(
        jnp.isfinite(given.penalty),
        lambda: given,
        lambda: objective.evaluate(penalty.prox(x, jnp.finfo(dtype).tiny ** 0.5)),
    )
    old = state_at(point, point.dual, layout)
    first = Secant.first(old._replace(gradient=jnp.where(frozen, 0, point.dual)))
    recalled = select(
        memory.rho > 0,
        SR1Memory(_completed(memory.secant, added, frozen), memory.rho),
        SR1Memory(first, jnp.asarray(FIRST_RHO, dtype)),
    )
    new = sr1_step(objective, old.with_memory(recalled))
    kept = new.memory._replace(secant=_left_open(new.memory.secant, objective.scale, added))
    value, gradient = objective.loss_at(new.point)
    # With all frozen, the lack of a move says nothing of the step size.
    kept = select(frozen.all(), memory, kept)
    return Outcome(layout.unflatten(new.point.x), value, layout.unflatten(gradient), kept)
