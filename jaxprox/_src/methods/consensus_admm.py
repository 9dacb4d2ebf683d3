"""ADMM with the rows split among devices.

Reference:
    Boyd, Parikh, Chu, Peleato and Eckstein, "Distributed optimization and statistical learning
    via the alternating direction method of multipliers" (2011), section 7.1.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array, lax
from jax.flatten_util import ravel_pytree
from jax.sharding import PartitionSpec

from jaxprox._src.matrices.sharded import stack, unstack
from jaxprox._src.methods.admm import ADMM, Coupling
from jaxprox._src.methods.base import State
from jaxprox._src.methods.smooth_prox import factorise, smooth_prox
from jaxprox._src.numerics import dot
from jaxprox._src.objective import Objective


class _Worker(NamedTuple):
    """What each device keeps: its multiplier, its squared distance from `z`, and its factors."""

    multiplier: Array
    disagreement: Array
    spectrum: Any


class _Consensus(NamedTuple):
    z: Array
    coupling: Coupling
    workers: _Worker


class ConsensusADMM(ADMM):
    """Each device takes the prox of the loss on its own rows, and one average a step joins them.

    The same average carries the objective and its gradient, so the reported iterate is one step
    behind. A loss that is not sharded counts as one device. The arguments are those of `ADMM`.
    """

    def _first_memory(self, objective: Objective, state: State) -> _Consensus:
        def begin(local: Objective, _: Any, __: None, z: Array) -> tuple[_Worker, None]:
            worker = _Worker(-local.gradient(z), jnp.zeros((), z.dtype), factorise(local, z.size))
            return stack(worker), None

        workers, _ = _on_devices(begin, objective, None, state.point.x)
        return _Consensus(state.point.x, self._first_coupling(state), workers)

    def _advance(self, objective: Objective, state: State) -> State:
        z, coupling, workers = state.memory
        own, common = _on_devices(_work, objective, workers, (z, coupling.rho, state.layout))
        (workers, prediction, dual), (following, gradient, smooth, disagreement, pull) = own, common
        point = state.point._replace(x=z, prediction=prediction, dual=dual, smooth=smooth)
        point = point._replace(penalty=objective.penalty(z))

        # As in `ADMM`, the two relative residuals, multiplied through by their denominators.
        move = z - state.point.x
        balanced = coupling.balanced(
            disagreement * pull, coupling.rho**2 * dot(move, move) * dot(z, z)
        )
        memory = _Consensus(following, balanced, workers)
        return State(point, gradient, z, 1 / coupling.rho, memory, state.layout)


def _work(local: Objective, add_up: Any, workers: _Worker, shared: Any) -> tuple[Any, Any]:
    """One step on one device."""
    (z, rho, layout), worker = shared, unstack(workers)
    count = add_up(1)
    share, y = rho / count, worker.multiplier
    point = local.trial(z)
    start = State(point, local.gradient_at(point), z, rho, None, layout)
    x = smooth_prox(local, worker.spectrum, start, z - y / share, share)

    message, unpack = ravel_pytree(
        (x / count + y / rho, start.gradient, point.smooth, worker.disagreement / count, dot(y, y))
    )
    mean, gradient, smooth, disagreement, pull = unpack(add_up(message))
    z = local.penalty.prox(mean, 1 / rho)
    worker = _Worker(y + share * (x - z), dot(x - z, x - z), worker.spectrum)
    own = stack(worker), point.prediction, point.dual
    return own, (z, gradient, smooth, disagreement, count * pull)


def _on_devices(work: Callable[..., Any], objective: Objective, own: Any, shared: Any) -> Any:
    """Runs `work(objective on own rows, sum over devices, own, shared) -> (own, shared)`."""
    rows = objective.loss._rows if objective.has_matrix else None
    if rows is None:
        return work(objective, lambda value: value, own, shared)

    def on_device(loss: Any, rest: Objective, own: Any, shared: Any) -> Any:
        local = rest._replace(loss=loss._replace(_matrix=loss._matrix.local()))
        return work(local, lambda value: lax.psum(value, rows.axes), own, shared)

    whole = PartitionSpec()
    in_specs = objective.loss._specs(), whole, rows.split, whole
    rest = objective._replace(loss=None)
    return rows.map(on_device, in_specs, (rows.split, whole))(objective.loss, rest, own, shared)
