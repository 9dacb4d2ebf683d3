"""The subcommands that fit."""

import argparse
import contextlib
import functools
import importlib.util
import sys
import time
import warnings
from collections.abc import Callable, Iterator
from typing import TYPE_CHECKING, NamedTuple, NotRequired, TypeVar

import chex
import jax
import numpy as np

import jaxprox as jp
from jaxprox import plot
from jaxprox._cli import combinations, named, output
from jaxprox._cli.coefficients import Coefficients, write_coefficients
from jaxprox._cli.task import SolverOptions, Task
from jaxprox._src.data.linear_model import Variable
from jaxprox._src.support import platform
from jaxprox._src.support.node import replace
from jaxprox._src.support.progress import progress_bar
from jaxprox._src.support.transfer import results_in_numpy

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_WITH_PATHS = (jp.L1, jp.MCP, jp.SCAD)
_LONG_WORK = 2e7  # Entries of the matrix, times the passes over them that are expected.


Batch = TypeVar("Batch", bound=jp.Solution)


class _PathOptions(SolverOptions):
    num_lams: int
    min_ratio: NotRequired[float]


class _Outcome(NamedTuple):
    rows: list[output.Row]
    summary: output.Row
    statuses: chex.Array
    draw: output.Drawing
    fits: tuple[tuple[float, Variable], ...] = ()


@contextlib.contextmanager
def _progress(work: float) -> Iterator[bool]:
    """On a terminal, yields True for long work, and shows a plain bar around short work.

    JAX cannot cache a program that reports its progress, and short work is mostly compiling.
    Nor can a program report without a CPU back end.
    """
    visible = sys.stderr.isatty() and importlib.util.find_spec("tqdm") is not None
    is_plain = work < _LONG_WORK or not platform.has_cpu_backend()
    with progress_bar(visible and is_plain, "solve", total=1) as bar:
        yield visible and bar is None
        if bar is not None:
            bar.show(1)


def _work(task: Task) -> float:
    return task.num_entries * task.options.num_lams * (1 if task.options.method is None else 1000)


def _members(batch: Batch) -> list[Batch]:
    batch = jax.device_get(batch)
    return [jax.tree.map(lambda leaf, i=i: leaf[i], batch) for i in range(len(batch.status))]


def _describe(task: Task, solution: jp.Solution) -> output.Row:
    return {
        "objective": float(solution.value),
        "nonzeros": int(np.count_nonzero(task.parts(solution.x)[0])),
        "steps": int(solution.num_steps),
        "status": jp.Status(int(solution.status)).name,
        **task.scores(solution.x),
    }


def _fit(task: Task) -> _Outcome:
    history = task.options.plot is not None
    with _progress(_work(task)) as progress:
        solution = jax.device_get(
            jp.minimize(
                task.loss, task.penalty, **task.solver_options, history=history, progress=progress
            )
        )
    summary, lam = _describe(task, solution), task.options.lam
    if summary["nonzeros"] == 0 and solution.converged and isinstance(task.penalty, _WITH_PATHS):
        largest = float(jp.lambda_max(task.loss, task.penalty))
        output.note(
            f"lam is too large: every coefficient is zero from lambda_max = {largest:.6g} up"
        )
    draw = functools.partial(plot.convergence, solution)
    return _Outcome([], summary, solution.status, draw, ((lam, solution.x),))


def _grid(task: Task) -> _PathOptions:
    if not isinstance(task.penalty, _WITH_PATHS):
        raise ValueError(f"{task.options.command} needs --penalty l1, elastic-net, mcp or scad")
    if task.options.l1_ratio == 0:
        raise ValueError(f"{task.options.command} needs --l1-ratio above 0: a ridge gives no zeros")
    grid: _PathOptions = {"num_lams": task.options.num_lams, **task.solver_options}
    if task.options.min_ratio is not None:
        grid["min_ratio"] = task.options.min_ratio
    return grid


def _path(task: Task) -> _Outcome:
    with _progress(_work(task)) as progress:
        path = jp.path(task.loss, task.penalty, **_grid(task), progress=progress)
        members = _members(path)
    rows: list[output.Row] = [{"lam": float(fit.lams), **_describe(task, fit)} for fit in members]
    fits = tuple((float(fit.lams), fit.x) for fit in members)

    def draw(ax: "Axes") -> None:
        plot.path(replace(path, x=task.coefficients(fits).coef.swapaxes(0, 1)), ax)

    return _Outcome(rows, {}, path.status, draw, fits)


def _refit(task: Task, lam: float, lams: np.ndarray) -> jp.Solution:
    if isinstance(task.penalty, jp.L1):
        return jp.minimize(task.loss, replace(task.penalty, lam=lam), **task.solver_options)
    # The folds scored the local minima along a path, and a cold start may find another.
    return _members(jp.path(task.loss, task.penalty, lams[lams >= lam], **task.solver_options))[-1]


def _cv(task: Task) -> _Outcome:
    folds = {"folds": task.options.folds, "seed": task.options.seed}
    with _progress(np.inf) as progress:
        result = jp.cross_validate(
            task.loss, task.penalty, **folds, **_grid(task), progress=progress
        )
    lam = float(result.best_lam)
    solution = _refit(task, lam, np.asarray(result.lams))
    curve = np.transpose([result.lams, result.mean, result.standard_error]).tolist()
    rows: list[output.Row] = [
        dict(zip(("lam", "cv_loss", "standard_error"), row, strict=True)) for row in curve
    ]
    summary: output.Row = {
        "best_lam": lam,
        "one_se_lam": float(result.one_se_lam),
        **_describe(task, solution),
    }
    draw = functools.partial(plot.cross_validation, result)
    return _Outcome(
        rows, summary, np.append(result.status, solution.status), draw, ((lam, solution.x),)
    )


def _sweep(task: Task) -> _Outcome:
    tol = 1e-6 if task.options.tol is None else task.options.tol
    max_steps = 30_000 if task.options.max_steps is None else task.options.max_steps

    def published(rho: jax.Array, loss: jp.Loss, penalty: jp.Penalty) -> jp.Solution:
        method = jp.MemorylessSR1(rho)
        return jp.minimize(loss, penalty, method=method, stop="step", tol=tol, max_steps=max_steps)

    rhos = np.arange(1, 10) / 10
    with _progress(0):  # A batch has no one count of steps to show.
        batch = jp.sweep(published, rhos, args=(task.loss, task.penalty))
        members = zip(rhos.tolist(), _members(batch), strict=True)
    rows: list[output.Row] = [
        {"rho": rho, **_describe(task, solution)} for rho, solution in members
    ]
    return _Outcome(rows, {}, batch.status, functools.partial(plot.rho_sweep, rhos, batch))


def _report(
    outcome: _Outcome, summary: output.Row, model: Coefficients | None, as_json: bool
) -> None:
    if not as_json:
        lines = output.summary_lines(summary)
        if model is not None and model.names is not None:
            lines += named.as_lines(model, model.names)
        print(*lines, *output.table_lines(outcome.rows), sep="\n")
        return
    fields: dict[str, object] = dict(summary)
    rows: list[dict[str, object]] = [dict(row) for row in outcome.rows]
    if model is not None and model.names is not None:
        for index, fit in enumerate([fields] if outcome.summary else rows):
            fit.update(named.as_fields(model, model.names, index))
        if model.labels is not None:
            fields["labels"] = model.labels
    print(output.as_json({**fields, "rows": rows} if rows else fields))


def _note_advice(
    show: Callable[..., None], message: Warning | str, kind: type, file: str, *place: object
) -> None:
    """A warning about one of this file's calls is advice for the user. `show` gets any other."""
    if file == __file__:
        output.note(str(message).replace("min_ratio", "--min-ratio"))
    else:
        show(message, kind, file, *place)


def run(options: argparse.Namespace) -> bool:
    """Runs a subcommand, and returns whether every solve in it converged."""
    combinations.settle(options)
    output.check_destinations(options.out, options.plot, [options.file, options.test])
    command = {"fit": _fit, "path": _path, "cv": _cv, "sweep": _sweep}[options.command]
    with jax.enable_x64(True), results_in_numpy(), warnings.catch_warnings():
        warnings.showwarning = functools.partial(_note_advice, warnings.showwarning)
        warnings.simplefilter("default", UserWarning)
        warnings.simplefilter("ignore", jp.ConvergenceWarning)
        # A sweep runs on the default device, so its data is laid out for that.
        with platform.beside(jax.device_put(0) if command is _sweep else None):
            task = Task(options)
        start = time.perf_counter()
        outcome = command(task)
        seconds = time.perf_counter() - start
    summary: output.Row = {"loss": task.kind, **outcome.summary, "time": seconds}
    is_wanted = outcome.fits and (options.out is not None or task.names is not None)
    model = task.coefficients(outcome.fits) if is_wanted else None
    if model is not None and options.out is not None:
        write_coefficients(options.out, model)
    if options.plot is not None:
        output.write_plot(options.plot, outcome.draw)
    _report(outcome, summary, model, options.json)
    statuses = map(jp.Status, np.unique(np.asarray(outcome.statuses)).tolist())
    failures = [status for status in statuses if status is not jp.Status.CONVERGED]
    for status in failures:
        output.note(f"{status.name}: {status.message}")
    return not failures
