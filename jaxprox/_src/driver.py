"""The one loop that runs every method."""

import functools
import math
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxprox._src import optimality, platform
from jaxprox._src.methods.base import Method, State
from jaxprox._src.numerics import epsilon, run_if
from jaxprox._src.objective import Objective
from jaxprox._src.solution import History, Solution, Status
from jaxprox._src.stopping import Stop
from jaxprox._src.trees import select

_RUNNING = -1


class _Progress(NamedTuple):
    """The step at which the solve last improved, and its best figures."""

    step: Array
    value: Array
    residual: Array


class _Run(NamedTuple):
    state: State
    lengths: optimality.Lengths | None
    residual: Array
    num_steps: Array
    status: Array
    progress: _Progress
    best: State


def _is_finite(state: State) -> Array:
    return jnp.isfinite(state.value + jnp.sum(state.gradient + state.point.x))


def _first_that_holds(*cases: tuple[Array, Status]) -> Array:
    status: Any = jnp.int32(_RUNNING)
    for holds, code in reversed(cases):
        status = jnp.where(holds, jnp.int32(code), status)
    return status


def _forget(state: State) -> State:
    return state._replace(memory=None)


def _begin(objective: Objective, stop: Stop, limit: Array, state: State, valid: Array) -> _Run:
    lengths = optimality.first_lengths(objective, state)
    residual = stop.measure(objective, None, state, lengths)
    status = _first_that_holds(
        (~valid, Status.INVALID),
        (~_is_finite(state), Status.NONFINITE),
        (residual <= stop.tol, Status.CONVERGED),
        (limit <= 0, Status.MAX_STEPS),
    )
    progress = _Progress(jnp.int32(0), state.value, residual)
    return _Run(state, lengths, residual, jnp.int32(0), status, progress, _forget(state))


def _step(
    objective: Objective, method: Method, stop: Stop, limit: Array, run: _Run, hold: Any = False
) -> _Run:
    state = method._advance(objective, run.state)
    finite = _is_finite(state)
    state = select(finite & ~jnp.asarray(hold), state, run.state)
    return _judge(
        *lax.stop_gradient((objective, stop, run, state)), finite, method, limit
    )._replace(state=state)


def _judge(
    objective: Objective,
    stop: Stop,
    run: _Run,
    state: State,
    finite: Array,
    method: Method,
    limit: Array,
) -> _Run:
    lengths = optimality.update_lengths(run.lengths, state)
    residual = stop.measure(objective, run.state, state, lengths)
    count, last = run.num_steps + 1, run.progress

    # A search can lower the value for ever by picking the luckiest rounding of a large prediction.
    luck = jnp.max(jnp.abs(state.point.dual * state.point.prediction))
    rounding = 4 * epsilon(residual) * (state.point.size + luck)
    lower, closer = state.value < last.value - rounding, residual < 0.9 * last.residual
    progress = _Progress(
        jnp.where(lower | closer, count, last.step),
        jnp.where(lower, state.value, last.value),
        jnp.where(closer, residual, last.residual),
    )
    is_best = lower | closer & (state.value <= last.value + 4 * rounding)
    # A method that needed many steps to get here is given longer.
    patience = jnp.minimum(method._patience + progress.step // 2, method._most_patience)
    status = _first_that_holds(
        (~finite, Status.NONFINITE),
        (residual <= stop.tol, Status.CONVERGED),
        (count - progress.step >= patience, Status.STALLED),
        (count >= limit, Status.MAX_STEPS),
    )
    best = select(is_best, _forget(state), run.best)
    return _Run(state, lengths, residual, count, status, progress, best)


def _entry(run: _Run, running: Array) -> History:
    entry = History(run.state.value, run.residual, run.state.step_size)
    return jax.tree.map(lambda figure: jnp.where(running, figure, jnp.nan), entry)


def _finish(objective: Objective, stop: Stop, first: State, run: _Run) -> Solution:
    met, stalled = run.status == int(Status.CONVERGED), run.status == int(Status.STALLED)
    last = select(stalled, run.best, _forget(run.state))
    residual = jnp.where(stalled, run.progress.residual, run.residual)
    confirmed = stop.confirms(objective, first, last, run.lengths, met, stalled)
    verdict = _first_that_holds((confirmed, Status.CONVERGED), (~confirmed, Status.STALLED))

    # After a shortened step, only the prox's own output has exact zeros.
    tidy = optimality.without_dust(objective, last, stop.tol)

    def prefer_tidy(answer: tuple[Array, Array]) -> tuple[Array, Array]:
        value = objective.trial(tidy).value
        allowed = jnp.clip(stop.tol, 4 * epsilon(value), optimality.default_tolerance(value.dtype))
        return select(value <= last.value + allowed * last.point.size, (tidy, value), answer)

    x, value = run_if(jnp.any(tidy != last.point.x), prefer_tidy, (last.point.x, last.value))
    status = jnp.where(met | stalled, verdict, run.status)
    return Solution(x, value, status, run.num_steps, residual, None)


def solve(
    objective: Objective,
    method: Method,
    stop: Stop,
    x0: Array,
    valid: Array,
    max_steps: Array,
    history_length: int | None,
    report: Callable[[Array, Array], None] | None = None,
) -> Solution:
    """Runs `method` from the flat vector `x0`, in chunks of steps, until a status is reached.

    Args:
        objective: The problem.
        method: The method.
        stop: The stopping rule.
        x0: The start.
        valid: Whether the input keeps its rules.
        max_steps: The step limit.
        history_length: The same limit as a Python integer, to record a history; else None.
        report: Called with the number of steps and the residual after each chunk.
    """
    chunk_length = min(platform.tuning().chunk_length, method._patience)
    step = functools.partial(_step, objective, method, stop, max_steps)

    def guarded_step(run: _Run, _: None) -> tuple[_Run, History]:
        running = run.status == _RUNNING
        run = run_if(running, step, run)
        return run, _entry(run, running)

    def run_chunk(loop: tuple[_Run, Array, Any]) -> tuple[_Run, Array, Any]:
        run, start, history = loop
        run, entries = lax.scan(guarded_step, run, length=chunk_length)
        if report is not None:
            report(run.num_steps, run.residual)
        if history is not None:
            write = functools.partial(lax.dynamic_update_slice, start_indices=(start,))
            history = jax.tree.map(write, history, entries)
        return run, start + chunk_length, history

    history = None
    if history_length is not None:
        history = History(*[jnp.full(history_length + chunk_length, jnp.nan, x0.dtype)] * 3)
    first = method._start(objective, x0)
    loop = _begin(objective, stop, max_steps, first, valid), jnp.int32(0), history
    run, _, history = lax.while_loop(lambda loop: loop[0].status == _RUNNING, run_chunk, loop)
    history = jax.tree.map(lambda column: column[:history_length], history)
    return _finish(objective, stop, first, run)._replace(history=history)


def unroll(
    objective: Objective, method: Method, stop: Stop, x0: Array, valid: Array, num_steps: int
) -> Solution:
    """Takes exactly `num_steps` steps, in a way that reverse mode can pass through.

    Checkpoints keep about `2 sqrt(num_steps)` states in memory.
    """
    chunk_length = math.isqrt(num_steps) + 1
    limit = jnp.int32(num_steps)

    @jax.checkpoint
    def guarded_step(loop: tuple[_Run, Array], _: None) -> tuple[tuple[_Run, Array], History]:
        run, settled = loop
        running = (run.status < int(Status.NONFINITE)) & (run.num_steps < limit)
        new = _step(objective, method, stop, limit, run, hold=settled)
        # Beyond this, a step size would be fitted to rounding errors, and derivatives diverge.
        x, move = run.state.point.x, jnp.abs(new.state.proposal - run.state.point.x)
        settled |= method._adapts & jnp.all(move <= epsilon(x) ** (2 / 3) * jnp.max(jnp.abs(x)))
        run = select(running, new, run)
        return (run, settled), _entry(run, running)

    @jax.checkpoint
    def run_chunk(loop: tuple[_Run, Array], _: None) -> tuple[tuple[_Run, Array], History]:
        return lax.scan(guarded_step, loop, length=chunk_length)

    first = method._start(objective, x0)
    run = _begin(*lax.stop_gradient((objective, stop, limit, first)), valid)._replace(state=first)
    loop, num_chunks = (run, jnp.array(False)), -(-num_steps // chunk_length)
    (run, _), history = lax.scan(run_chunk, loop, length=num_chunks)
    last = run._replace(best=_forget(run.state))
    solution = _finish(*lax.stop_gradient((objective, stop, first, last)))
    history = jax.tree.map(lambda column: column.ravel()[:num_steps], history)
    return solution._replace(x=run.state.point.x, value=run.state.value, history=history)
