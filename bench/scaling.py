"""Time and peak memory as generated lassos grow, each in a fresh process."""

import concurrent.futures
import multiprocessing
import resource
from typing import Any

import jax
import numpy as np
import scipy.sparse

import jaxprox as jp
from bench.measure import begin, best_time, header, ms, once, row

# Rows, columns and nonzeros. The first of each family is the one that the others multiply.
FAMILIES = (
    [(1000, 2000, None), (10_000, 2000, None), (1000, 20_000, None)],
    [
        (10_000, 100_000, 10**6),
        (100_000, 100_000, 10**6),
        (10_000, 1_000_000, 10**6),
        (10_000, 100_000, 10**7),
        (100_000, 1_000_000, 10**7),
    ],
)


def generate(rows: int, columns: int, nonzeros: int | None) -> tuple[Any, np.ndarray, float]:
    """100 true coefficients, some noise, and `lam` a tenth of `lambda_max`."""
    rng = np.random.default_rng(0)
    if nonzeros is None:
        A = rng.normal(size=(rows, columns))
    else:
        places = rng.integers(0, (rows, columns), (nonzeros, 2), np.int32).T
        A = scipy.sparse.csr_array((rng.normal(size=nonzeros), places), (rows, columns))
    signal = A[:, :100] @ rng.normal(size=100)
    b = signal + 0.1 * signal.std() * rng.normal(size=rows)
    return A, b, abs(b @ A).max() / rows / 10


def measure(size: tuple[int, int, int | None]) -> tuple[float, float, float, int]:
    jax.config.update("jax_enable_x64", True)
    A, b, lam = generate(*size)

    def solve() -> jp.Solution:
        return jp.minimize(jp.LeastSquares(A, b), jp.L1(lam))

    first, solution = once(solve)
    assert solution.converged
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1e6
    return first, best_time(solve, 3.0), peak, np.count_nonzero(solution.x)


def main() -> None:
    begin("Scaling, at the default tolerance")
    names = "support", "time (ms)", "growth", "peak memory (GB)", "growth", "first call (s)"
    header("rows", "columns", "nonzeros", *names)
    context = multiprocessing.get_context("spawn")
    with concurrent.futures.ProcessPoolExecutor(1, context, max_tasks_per_child=1) as pool:
        for sizes in FAMILIES:
            results = list(pool.map(measure, sizes))
            for size, (first, warm, peak, support) in zip(sizes, results, strict=True):
                shape = (f"{count:,}" if count else "dense" for count in size)
                time_cells = ms(warm), f"{warm / results[0][1]:.1f}"
                memory_cells = f"{peak:.2f}", f"{peak / results[0][2]:.1f}"
                row(*shape, support, *time_cells, *memory_cells, f"{first:.1f}")


if __name__ == "__main__":
    main()
