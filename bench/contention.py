"""A logistic fit alone, and beside the same fit looping in one more process a core."""

import contextlib
import functools
import multiprocessing
import os
import statistics
import time
from collections.abc import Callable, Iterator
from multiprocessing.synchronize import Event

import jax
import numpy as np
import scipy.sparse

import jaxprox as jp
from bench.data import ACCURACY, cases
from bench.measure import begin, header, ms, once, row

RUNS = (("gisette", "native"), ("a9a", "native"), ("news20", "native"), ("gisette", "jax"))
RIVALS = os.cpu_count() or 1
SECONDS = 4.0


def solve(
    A: np.ndarray | scipy.sparse.csr_array, b: np.ndarray, lam: float, engine: str
) -> jax.Array:
    return jp.minimize(jp.Logistic(A, b), jp.L1(lam), method=jp.NewtonSR1(engine=engine)).x


def loop(fit: Callable[[], jax.Array], warm: Event) -> None:
    jax.config.update("jax_enable_x64", True)
    once(fit)
    warm.set()
    while multiprocessing.parent_process().is_alive():
        once(fit)


@contextlib.contextmanager
def rivals(fit: Callable[[], jax.Array]) -> Iterator[None]:
    """Enters once every rival has finished its first fit."""
    context = multiprocessing.get_context("spawn")
    events = [context.Event() for _ in range(RIVALS)]
    processes = [context.Process(target=loop, args=(fit, event)) for event in events]
    with contextlib.ExitStack() as stack:
        for process in processes:
            process.start()
            stack.callback(process.join)
            stack.callback(process.terminate)
        for process, event in zip(processes, events, strict=True):
            while not event.wait(0.1):
                assert process.is_alive(), "a rival failed"
        yield
        assert all(process.is_alive() for process in processes), "a rival failed"


def median_time(fit: Callable[[], jax.Array], error: Callable[[jax.Array], float]) -> float:
    times, end = [], time.perf_counter() + SECONDS
    while time.perf_counter() < end or len(times) < 5:
        seconds, x = once(fit)
        times.append(seconds)
    assert error(x) <= ACCURACY  # Only now, since NumPy's threads would be rivals too.
    return statistics.median(times)


def main() -> None:
    begin("Busy cores: median time in ms, at the default tolerance")
    header("data", "engine", "alone", f"beside {RIVALS} more", "ratio", "first call")
    named = {str(case): case for case in cases()}
    for name, engine in RUNS:
        case = named[name]
        fit = functools.partial(solve, case.A, case.b, case.lam, engine)
        jax.clear_caches()
        first, alone = once(fit)[0], median_time(fit, case.error)
        with rivals(fit):
            beside = median_time(fit, case.error)
        row(name, engine, ms(alone), ms(beside), f"{beside / alone:.2f}", ms(first))
    print("\nTarget: a ratio of at most 4.")


if __name__ == "__main__":
    main()
