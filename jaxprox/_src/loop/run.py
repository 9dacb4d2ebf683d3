"""A solve in progress, and the referee that judges its steps."""

import abc
from typing import Generic, NamedTuple, TypeVar

import jax
import jax.numpy as jnp
from jax import Array

from jaxprox._src.loop.solution import History, Solution
from jaxprox._src.loop.stopping import StoppingRule
from jaxprox._src.methods.base import Method
from jaxprox._src.problem.composite import Point
from jaxprox._src.problem.flat_term import Duals
from jaxprox._src.problem.objective import Objective
from jaxprox._src.steps.state import State
from jaxprox._src.support.node import Node
from jaxprox._src.support.reductions import sums

RUNNING = -1

Notes = TypeVar("Notes")


class Job(NamedTuple):
    """All that defines a solve. Under `vmap`, any leaf may differ between members.

    Attributes:
        objective: The problem.
        method: The method.
        stop: The stopping rule.
        referee: The one that suits the method.
        x0: The start, as a flat vector.
        duals0: That of each term's dual variable.
        valid: Whether the input keeps its rules.
        max_steps: The step limit.
    """

    objective: Objective
    method: Method
    stop: StoppingRule
    referee: "Referee"
    x0: Array
    duals0: Duals
    valid: Array
    max_steps: Array


class Run(NamedTuple, Generic[Notes]):
    """The method's state, with what the loop keeps beside it. `status` may also be `RUNNING`."""

    state: State
    residual: Array
    num_steps: Array
    status: Array
    notes: Notes


class Referee(Node, abc.ABC, Generic[Notes]):
    """Says when a solve has ended, and how. It keeps its own `notes` in the run."""

    @abc.abstractmethod
    def begin(self, job: Job, state: State) -> Run[Notes]:
        """Judges the first state, which may already be the last."""

    @abc.abstractmethod
    def judge(self, job: Job, run: Run[Notes], state: State) -> Run[Notes]:
        """Judges the state that follows that of `run`."""

    @abc.abstractmethod
    def review(self, job: Job, first: Point, run: Run[Notes]) -> Run[Notes]:
        """Examines a run that has stopped. It gets its final status, or goes on."""

    @abc.abstractmethod
    def finish(self, job: Job, run: Run[Notes]) -> Solution:
        """Settles the answer, which is still a flat vector."""

    def without_fallback(self, run: Run[Notes]) -> Run[Notes]:
        """The run, with its last point as its best."""
        return run


def history_entry(run: Run, has_stepped: Array) -> History:
    entry = History(run.state.value, run.residual, run.state.step_size)
    return jax.tree.map(lambda figure: jnp.where(has_stepped, figure, jnp.nan), entry)


def is_finite(state: State[object]) -> Array:
    return jnp.isfinite(state.value + sums(state.gradient + state.point.x)[0])


def first_that_holds(*cases: tuple[Array, int | Array]) -> Array:
    status: Array = jnp.int32(RUNNING)
    for holds, code in reversed(cases):
        status = jnp.where(holds, jnp.int32(code), status)
    return status
