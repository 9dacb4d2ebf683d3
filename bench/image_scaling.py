"""How the time of a step and the memory of a denoising solve grow with the pixels."""

import concurrent.futures
import ctypes
import functools
import multiprocessing
import warnings
from pathlib import Path

import jax
import numpy as np

import jaxprox as jp
from bench.image_problems import Restoration
from bench.images import our_solver, photograph
from bench.measure import begin, header, in_turns, ms, row
from bench.scaling import memory

SIDES = (162, 512, 1619, 5120)  # In JAX, the last needs 10 GB.
STEPS = 20  # Those of the opening, and some that average and restart.


def measure(engine: str, side: int) -> tuple[float, int]:
    """A step's time, without that of the start and the end, and the bytes that a solve adds."""
    jax.config.update("jax_enable_x64", True)
    warnings.simplefilter("ignore", jp.ConvergenceWarning)
    image = np.pad(photograph("camera"), (0, max(side - 512, 0)), "reflect")[:side, :side]
    solve = our_solver(Restoration.of(image, 0.1, 0.1, None), engine)
    short, long = (functools.partial(solve, max_steps=count) for count in (1, 1 + STEPS))
    jax.block_until_ready(short())
    ctypes.CDLL(None).malloc_trim(0)  # Otherwise the solve would reuse freed memory, unseen.
    Path("/proc/self/clear_refs").write_text("5")  # Resets the peak.
    before = memory("VmRSS")
    jax.block_until_ready(long())
    extra = memory("VmHWM") - before
    times = in_turns(short, long, rounds=1 if side > 2000 and engine == "jax" else 5)
    return (times[1] - times[0]) / STEPS, extra


def report(engine: str) -> None:
    last = np.full(2, np.nan)
    for side in SIDES:
        with concurrent.futures.ProcessPoolExecutor(
            1, multiprocessing.get_context("spawn")
        ) as pool:
            step, extra = figures = np.array(pool.submit(measure, engine, side).result())
        growth, last = [f"{g:.1f}".replace("nan", "") for g in figures / last], figures
        sizes = f"{extra / 1e6:.0f}", growth[1], f"{extra / 8 / side**2:.0f}"
        row(engine, f"{side} x {side}", ms(step), growth[0], *sizes)


def main() -> None:
    begin("Images: growth with the pixels")
    header(
        "engine", "pixels", "a step (ms)", "growth", "extra memory (MB)", "growth", "over the image"
    )
    for engine in ("auto", "jax"):
        report(engine)
    print("\nTarget: at ten times the pixels, each grows at most 12 times.")


if __name__ == "__main__":
    main()
