"""Time and extra memory as generated lassos grow, each in a fresh process."""

import concurrent.futures
import multiprocessing
import pickle
import re
import tempfile
import warnings
from pathlib import Path
from typing import NamedTuple

import jax
import numpy as np
import scipy.sparse

import jaxprox as jp
from bench.data import ACCURACY, objective
from bench.measure import begin, best_time, header, ms, once, row

Matrix = np.ndarray | scipy.sparse.csr_array

# Rows, columns and nonzeros. The first of each family is the one that the others multiply.
FAMILIES = (
    [(1000, 2000, None), (10_000, 2000, None), (1000, 20_000, None)],
    [(10_000, 2000, None), (100_000, 2000, None), (10_000, 20_000, None)],  # None fits in a cache.
    [
        (10_000, 100_000, 10**6),
        (100_000, 100_000, 10**6),
        (10_000, 1_000_000, 10**6),
        (10_000, 100_000, 10**7),
        (100_000, 1_000_000, 10**7),
    ],
)


class Result(NamedTuple):
    first: float
    warm: float
    data_bytes: int
    extra_bytes: int
    support: int


def generate(rows: int, columns: int, nonzeros: int | None) -> tuple[Matrix, np.ndarray, float]:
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


def solve(A: Matrix, b: np.ndarray, lam: float, tol: float | None = None) -> jp.Solution:
    return jp.minimize(jp.LeastSquares(A, b), jp.L1(lam), tol=tol)


def lower_bound(A: Matrix, b: np.ndarray, lam: float) -> float:
    """The dual objective, in NumPy, at the scaled residual of a much tighter solve."""
    with warnings.catch_warnings(action="ignore", category=jp.ConvergenceWarning):
        residual = b - A @ np.asarray(solve(A, b, lam, 1e-12).x)
    dual = residual / max(1, abs(residual @ A).max() / len(b) / lam)
    return dual @ (b - dual / 2) / len(b)


def memory(field: str) -> int:
    """Bytes that are resident, by Linux's count: `VmRSS` now, or `VmHWM` at the peak."""
    return 1024 * int(re.findall(rf"{field}:\s*(\d+)", Path("/proc/self/status").read_text())[0])


def measure(problem: Path) -> Result:
    """The data comes from a file: generating it here would leave freed memory to reuse unseen."""
    jax.config.update("jax_enable_x64", True)
    with problem.open("rb") as file:
        A, b, lam = pickle.load(file)
    sparse = scipy.sparse.issparse(A)
    jax.block_until_ready(solve(*generate(50, 200, 500 if sparse else None)))
    Path("/proc/self/clear_refs").write_text("5")  # Resets the peak.
    before = memory("VmRSS")
    first, solution = once(lambda: solve(A, b, lam))
    extra = memory("VmHWM") - before
    warm = best_time(lambda: solve(A, b, lam), 3.0)
    assert solution.converged
    assert objective(A, b, False, lam, solution.x) / lower_bound(A, b, lam) - 1 <= ACCURACY
    arrays = (A.data, A.indices, A.indptr, b) if sparse else (A, b)
    size = sum(array.nbytes for array in arrays)
    return Result(first, warm, size, extra, np.count_nonzero(solution.x))


def in_fresh_process(size: tuple[int, int, int | None]) -> Result:
    context = multiprocessing.get_context("spawn")
    with tempfile.TemporaryDirectory() as folder:
        problem = Path(folder, "problem.pickle")
        problem.write_bytes(pickle.dumps(generate(*size), protocol=5))  # Loads without a copy.
        with concurrent.futures.ProcessPoolExecutor(1, context) as pool:
            return pool.submit(measure, problem).result()


def main() -> None:
    begin("Scaling, at the default tolerance")
    names = "time (ms)", "growth", "data (MB)", "extra memory (MB)", "over data", "first call (ms)"
    header("rows", "columns", "nonzeros", "support", *names)
    for sizes in FAMILIES:
        results = list(map(in_fresh_process, sizes))
        for size, (first, warm, data, extra, support) in zip(sizes, results, strict=True):
            shape = (f"{count:,}" if count else "dense" for count in size)
            time_cells = ms(warm), f"{warm / results[0].warm:.1f}"
            memory_cells = f"{data / 1e6:.1f}", f"{extra / 1e6:.1f}", f"{extra / data:.2f}"
            row(*shape, support, *time_cells, *memory_cells, ms(first))
    print("\nTargets: ten times the rows, columns or nonzeros takes at most 10 times as long,")
    print("and the extra memory is at most twice the data.")


if __name__ == "__main__":
    main()
