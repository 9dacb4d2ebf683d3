"""How often a solve would wait for the host on a GPU: at each test of a loop, and each branch.

A loop whose length is known when compiling needs no test. The counts come from running an
accelerator's program on the CPU.
"""

import contextlib
import functools
from collections.abc import Callable, Iterator
from unittest import mock

import jax
import numpy as np
from jax import lax

import jaxprox as jp
from bench import workloads
from bench.data import paper_cases
from bench.measure import begin, header, row
from jaxprox._src.support import platform
from jaxprox._src.support.types import PyTree

METHODS = {"AdaptiveSR1": jp.AdaptiveSR1(), "NewtonSR1": jp.NewtonSR1(engine="jax")}
# Correlations, each with a share of `lambda_max`.
LASSOS = (0, 0.1), (0.9, 0.01), (0.99, 0.01), (0.99, 0.001), (0.999, 0.001), (0.999, 0.0001)


@contextlib.contextmanager
def _counting(events: list[None]) -> Iterator[None]:
    """Code traced inside is an accelerator's, and reports every wait as it runs."""
    while_loop, fori_loop = lax.while_loop, lax.fori_loop

    def counted(function: Callable[..., PyTree]) -> Callable[..., PyTree]:
        def call(*args: PyTree) -> PyTree:
            jax.debug.callback(lambda: events.append(None))
            return function(*args)

        return call

    def counted_while(test: PyTree, body: PyTree, start: PyTree) -> PyTree:
        return counted(while_loop)(test, counted(body), start)

    def counted_fori(lower: PyTree, upper: PyTree, body: PyTree, start: PyTree) -> PyTree:
        if not isinstance(upper, jax.core.Tracer):
            return fori_loop(lower, upper, body, start)
        return counted(fori_loop)(lower, upper, counted(body), start)

    patched = mock.patch.multiple(
        lax,
        while_loop=counted_while,
        fori_loop=counted_fori,
        cond=counted(lax.cond),
        switch=counted(lax.switch),
        platform_dependent=lambda *args, default, **_: default(*args),
    )
    jax.clear_caches()
    with patched, platform.compiling_for("cuda"):
        yield
    jax.clear_caches()


@contextlib.contextmanager
def with_waits(
    solve: Callable[..., jp.Solution],
) -> Iterator[Callable[..., tuple[jp.Solution, int]]]:
    """The same function, which also returns its waits. Its start and examination count too."""
    events: list[None] = []
    program = jax.jit(solve)

    def run(*args: PyTree) -> tuple[jp.Solution, int]:
        events.clear()
        solution = jax.block_until_ready(program(*args))
        jax.effects_barrier()
        return solution, len(events)

    with _counting(events):
        yield run


def lasso(A: jax.Array, b: jax.Array, lam: jax.Array) -> jp.Solution:
    return jp.minimize(jp.LeastSquares(A, b), jp.L1(lam), method=METHODS["NewtonSR1"])


def lasso_batches() -> None:
    """1,000 targets on one 100 x 50 matrix in float32, each checked against a float64 solve."""
    header("correlation", "`lam` over `lambda_max`", "waits", "converged", "their worst error")
    with with_waits(jax.vmap(lasso, (None, 0, 0))) as solve:
        for correlation, share in LASSOS:
            A = workloads.correlated_columns(np.random.default_rng(0), 100, 50, correlation)
            given = [np.float32(a) for a in (A, *workloads.planted(A, 1000, share)[:2])]
            found, waits = solve(*given)
            errors = workloads.lasso_errors(*given, found.x)[np.asarray(found.converged)]
            row(correlation, share, waits, len(errors), f"{errors.max():.0e}")


def single_solves() -> None:
    header("data", "method", "waits", "steps", "waits a step")
    for name, method in METHODS.items():
        with with_waits(functools.partial(jp.minimize, method=method)) as solve:
            for case in paper_cases():
                found, waits = solve(jp.Logistic(case.dense, case.b), jp.L1(case.lam))
                assert found.converged
                steps = int(found.num_steps)
                row(case, f"`{name}`", waits, steps, f"{waits / steps:.1f}")


if __name__ == "__main__":
    begin("Waits for the host, in an accelerator's program")
    lasso_batches()
    single_solves()
