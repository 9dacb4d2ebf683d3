"""Timing and reporting."""

import functools
import os
import platform
import time
import warnings
from collections.abc import Callable, Iterable, Sequence
from pathlib import Path
from typing import Any, TypeVar

import jax
import numpy as np

import jaxprox as jp
from bench.data import ACCURACY

TOLERANCES = 10.0 ** -np.arange(1, 12.5, 0.5)

Answer = TypeVar("Answer")


def begin(title: str) -> None:
    """Switches to float64, and names the benchmark and the device."""
    jax.config.update("jax_enable_x64", True)
    warnings.simplefilter("ignore", jp.ConvergenceWarning)  # Accuracy is checked in NumPy.
    device = jax.devices()[0]
    print(f"\n## {title}\n")
    print(f"Device: {device.device_kind}, {os.cpu_count()} {platform.machine()} cores.", end=" ")
    print(f"JAX {jax.__version__}.", flush=True)


def once(call: Callable[[], Any]) -> tuple[float, Any]:
    start = time.perf_counter()
    result = jax.block_until_ready(call())
    return time.perf_counter() - start, result


def best_time(call: Callable[[], Any], budget: float = 1.0) -> float:
    """The least time, in seconds, over the repeats that fit in `budget` seconds."""
    times = [once(call)[0]]
    while sum(times) < budget and len(times) < 200:
        times.append(once(call)[0])
    return min(times)


def in_turns(*calls: Callable[[], Any], rounds: int = 5, budget: float = 0.3) -> list[float]:
    """The least time of each. They alternate, so that a slow spell of the machine hits all."""
    return least_in_turns([functools.partial(best_time, call, budget) for call in calls], rounds)


def least_in_turns(timers: Sequence[Callable[[], float]], rounds: int) -> list[float]:
    """`in_turns` for functions that report a time, such as one taken in another process."""
    return list(np.min([[timer() for timer in timers] for _ in range(rounds)], axis=0))


def cold_and_warm(call: Callable[[], object]) -> tuple[float, float]:
    """The time of a call with nothing compiled, and the least time after it."""
    jax.clear_caches()
    return once(call)[0], best_time(call)


def loosest(
    solve: Callable[[float], Any], error: Callable[[Any], float], cap: float = np.inf
) -> tuple[float, float]:
    """The time of the first call, and the warm time at the loosest tolerance that is accurate."""
    first = None
    for tol in TOLERANCES:
        seconds, answer = once(functools.partial(solve, tol))
        first = first or seconds
        if error(answer) <= ACCURACY:
            return first, best_time(functools.partial(solve, tol))
        if seconds > cap:
            break
    return first, np.inf


def sufficient(solve: Callable[[float], Answer], error: Callable[[Answer], float]) -> float | None:
    """The loosest tolerance that is accurate, if any is."""
    return next((float(tol) for tol in TOLERANCES if error(solve(tol)) <= ACCURACY), None)


def first_and_warm(
    solve: Callable[[float], Answer], error: Callable[[Answer], float]
) -> tuple[float, float]:
    """Like `loosest`, but the first call is at the accurate tolerance, with nothing compiled."""
    tol = sufficient(solve, error)
    return (np.inf, np.inf) if tol is None else cold_and_warm(functools.partial(solve, tol))


def geometric_mean(values: Iterable[float]) -> float:
    return float(np.exp(np.mean(np.log(list(values)))))


def ms(seconds: float) -> str:
    if not np.isfinite(seconds):
        return "-"
    return f"{1e3 * seconds:.0f}" if seconds >= 0.1 else f"{1e3 * seconds:.3g}"


def header(*names: Any) -> None:
    print()
    row(*names)
    row(*["---"] * len(names))


def row(*cells: Any) -> None:
    print("| " + " | ".join(map(str, cells)) + " |", flush=True)


def save(figure: Any, name: str) -> None:
    figure.savefig(Path(__file__).parents[1] / "docs" / f"{name}.png", dpi=90)
