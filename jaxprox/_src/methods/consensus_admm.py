"""ADMM with the rows split among devices.

Reference:
    Boyd, Parikh, Chu, Peleato and Eckstein, "Distributed optimization and statistical learning
    via the alternating direction method of multipliers" (2011), section 7.1.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array
from jax.flatten_util import ravel_pytree

from jaxprox._src.matrices.sharded import stack, unstack
from jaxprox._src.methods.admm import ADMM
from jaxprox._src.problem.composite import Point
from jaxprox._src.problem.objective import AllReduce, Objective
from jaxprox._src.steps.coupling import Coupling
from jaxprox._src.steps.smooth_prox import Spectrum, factorise, smooth_prox
from jaxprox._src.steps.state import State, state_at
from jaxprox._src.support.naming import public, storable
from jaxprox._src.support.numerics import dot


@storable
class Worker(NamedTuple):
    """What each device keeps: its multiplier, its squared distance from `z`, and its factors."""

    multiplier: Array
    disagreement: Array
    spectrum: Spectrum | None


@storable
class Consensus(NamedTuple):
    """The next iterate, the weight of the constraint, and the stacked workers."""

    z: Array
    coupling: Coupling
    workers: Worker


class _Agreed(NamedTuple):
    """What the one average of a step tells every device."""

    following: Array
    gradient: Array
    smooth: Array
    disagreement: Array
    squared_multiplier: Array


@public
class ConsensusADMM(ADMM):
    """Each device takes the prox of the loss on its own rows, and one average a step joins them.

    The same average carries the objective and its gradient, so the reported iterate is one step
    behind. A loss that is not sharded counts as one device. The arguments are those of `ADMM`.
    """

    def first_memory(self, objective: Objective, state: State[None]) -> Consensus:
        workers, _ = objective.on_devices(_begin, None, state.point.x)
        return Consensus(state.point.x, Coupling.first(state, self.rho, self.balance), workers)

    def advance(self, objective: Objective, state: State[Consensus]) -> State[Consensus]:
        z, coupling, workers = state.memory
        own, agreed = objective.on_devices(_work, workers, (z, coupling.rho))
        workers, prediction, dual = own
        point = Point(z, prediction, dual, agreed.smooth, objective.penalty(z))

        # As in `ADMM`, the two relative residuals, multiplied through by their denominators.
        move = z - state.point.x
        balanced = coupling.balanced(
            agreed.disagreement * agreed.squared_multiplier,
            coupling.rho**2 * dot(move, move) * dot(z, z),
        )
        memory = Consensus(agreed.following, balanced, workers)
        return State(point, agreed.gradient, z, 1 / coupling.rho, memory, state.layout)


def _begin(local: Objective, all_reduce: AllReduce, _: None, z: Array) -> tuple[Worker, None]:
    return stack(Worker(-local.gradient(z), jnp.zeros((), z.dtype), factorise(local))), None


def _work(
    local: Objective, all_reduce: AllReduce, workers: Worker, shared: tuple[Array, Array]
) -> tuple[tuple[Worker, Array, Array], _Agreed]:
    """One step on one device."""
    (z, rho), worker = shared, unstack(workers)
    count = jnp.asarray(all_reduce(1), z.dtype)
    share, y = rho / count, worker.multiplier
    point = local.evaluate(z)
    start = state_at(point, local.gradient_at(point), local.layout)
    x = smooth_prox(local, worker.spectrum, start, z - y / share, share)

    message, unpack = ravel_pytree(
        (x / count + y / rho, start.gradient, point.smooth, worker.disagreement / count, dot(y, y))
    )
    mean, gradient, smooth, disagreement, squares = unpack(all_reduce(message))
    z = local.penalty.prox(mean, 1 / rho)
    worker = Worker(y + share * (x - z), dot(x - z, x - z), worker.spectrum)
    own = stack(worker), point.prediction, point.dual
    return own, _Agreed(z, gradient, smooth, disagreement, count * squares)
