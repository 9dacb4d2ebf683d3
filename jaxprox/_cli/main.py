"""Parses the command line and runs a subcommand."""

import argparse
import sys
import time
import warnings
from typing import Any

import jax
import numpy as np

import jaxprox as jp
from jaxprox._src.extras import require
from jaxprox.datasets import load_libsvm


def _loss(file: str | None, intercept: bool) -> jp.Loss:
    A: Any
    if file is None:
        A, b = require("sklearn.datasets", "sklearn").load_breast_cancer(return_X_y=True)
        A = (A - A.mean(axis=0)) / A.std(axis=0)
    else:
        A, b = load_libsvm(file)
    if np.unique(b).size == 2:
        return jp.Logistic(A, b == b.max(), intercept=intercept)
    return jp.LeastSquares(A, b, intercept=intercept)


def _fit(options: argparse.Namespace) -> int:
    loss = _loss(options.file, options.intercept)
    start = time.perf_counter()
    solution = jp.minimize(loss, jp.L1(options.lam))
    nonzeros = np.count_nonzero(solution.x.coef if loss.intercept else solution.x)
    print(f"objective  {solution.value:#.10g}\nnonzeros   {nonzeros}")
    print(f"steps      {solution.num_steps}\nstatus     {jp.Status(int(solution.status)).name}")
    print(f"time       {time.perf_counter() - start:.3f} s")
    return int(not solution.converged)


def _sweep(options: argparse.Namespace) -> int:
    def published(loss: jp.Loss, penalty: jp.L1, rho: Any) -> jp.Solution:
        method = jp.MemorylessSR1(rho)
        return jp.minimize(loss, penalty, method=method, stop="step", tol=1e-6, max_steps=30_000)

    rhos = np.arange(1, 10) / 10
    loss = _loss(options.file, options.intercept)
    sweep = jax.jit(jax.vmap(published, (None, None, 0)))(loss, jp.L1(options.lam), rhos)
    print("rho  steps  objective  status")
    for row in zip(rhos, sweep.num_steps, sweep.value, sweep.status, strict=True):
        print(f"{row[0]}  {row[1]:5}  {row[2]:#.10g}  {jp.Status(int(row[3])).name}")
    return int(not sweep.converged.all())


def main(argv: list[str] | None = None) -> int:
    parser = argparse.ArgumentParser(prog="jaxprox")
    commands = parser.add_subparsers(required=True)
    for name, run in (("fit", _fit), ("sweep", _sweep)):
        command = commands.add_parser(name)
        command.add_argument("file", nargs="?" if name == "sweep" else None)
        command.add_argument("--lam", type=float, default=1e-3, required=name == "fit")
        command.add_argument("--intercept", action="store_true")
        command.set_defaults(run=run)
    options = parser.parse_args(argv)
    jax.config.update("jax_enable_x64", True)
    warnings.simplefilter("ignore", jp.ConvergenceWarning)
    try:
        return options.run(options)
    except (ValueError, OSError, ImportError) as error:
        print(f"jaxprox: {error}", file=sys.stderr)
        return 2
