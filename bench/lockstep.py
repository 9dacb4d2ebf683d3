"""Batches on the device that JAX finds, against the same members solved one by one.

A CPU is split into two virtual devices, on which members step side by side in lanes.
Every answer is checked in NumPy. The real data sets are used if `JAXPROX_DATA` is set.
"""

import functools
import math
import os
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

import jaxprox as jp
from bench import workloads
from bench.data import ACCURACY, PAPER_SETS, cases
from bench.measure import begin, geometric_mean, header, in_turns, ms, once, row
from bench.workloads import Matrix, relative_gaps

METHOD = jp.NewtonSR1(engine="jax")
WIDE_SETS = "colon-cancer", "riboflavin"  # The second is uncentred, and strongly correlated.
NUM_FUNCTIONS, FUNCTION_SIZE = 256, 50


def compiled(function: Callable[..., Any], *args: Any) -> tuple[float, Any]:
    """The seconds that tracing and compiling take, and the program."""
    return once(lambda: jax.jit(function).lower(*args).compile())


def compare(
    name: str,
    fit: Callable[[Any, Any], jp.Solution],
    shared: Any,
    values: np.ndarray,
    gaps: Callable[[np.ndarray], np.ndarray],
    shape: tuple[int, int],
    matrix_bytes: int,
) -> float:
    """Prints one row, and returns the batch's time over that of its members one by one."""
    shared, members, values = jax.device_put((shared, list(values), values))
    first_alone, alone = compiled(fit, shared, members[0])
    first, batch = compiled(jax.vmap(fit, (None, 0)), shared, values)

    def one_by_one() -> list[jp.Solution]:
        return [alone(shared, member) for member in members]

    together, apart = batch(shared, values), one_by_one()
    assert together.converged.all(), f"{name}: {together}"
    assert all(solution.converged for solution in apart)
    worst = max(gaps(together.x).max(), gaps(np.array([s.x for s in apart])).max())
    assert worst <= ACCURACY, f"{name}: a duality gap is {worst:.1e}"
    ours, theirs = in_turns(lambda: batch(shared, values), one_by_one, rounds=3)
    allowed = 4 * matrix_bytes + len(members) * 8 * sum(shape) * 8
    memory = batch.memory_analysis().temp_size_in_bytes
    times = ms(theirs), ms(ours), f"{ours / theirs:.2f}"
    sizes = f"{memory / 1e6:.1f}", f"{memory / allowed:.2f}"
    row(name, *times, *sizes, f"{worst:.0e}", f"{first_alone:.1f} / {first:.1f}")
    return ours / theirs


def over_lam(name: str, A: Matrix, b: np.ndarray) -> float:
    def fit(loss: jp.Loss, lam: Any) -> jp.Solution:
        return jp.minimize(loss, jp.L1(lam), method=METHOD)

    lams = workloads.lams_for(A, b)
    gaps = functools.partial(relative_gaps, A, b, lams, logistic=True)
    size = A.nbytes if isinstance(A, np.ndarray) else A.data.nbytes + A.indices.nbytes
    return compare(f"32 `lam`, {name}", fit, jp.Logistic(A, b), lams, gaps, A.shape, size)


def labelled(name: str) -> tuple[np.ndarray, np.ndarray]:
    """A real data set. The targets of a regression become labels, by their median."""
    case = next(case for case in cases() if case.name == name)
    return case.dense, case.b if case.logistic else np.where(case.b > np.median(case.b), 1.0, -1.0)


def bootstrap() -> None:
    rng = np.random.default_rng(0)
    A = rng.normal(size=(5000, 500))
    b = np.sign(A[:, :20] @ rng.normal(size=20) + 2 * rng.normal(size=5000))
    counts = rng.multinomial(5000, np.full(5000, 1 / 5000), size=64).astype(float)
    lam = workloads.lams_for(A, b)[0] / 10

    def fit(A: Any, weights: Any) -> jp.Solution:
        return jp.minimize(jp.Logistic(A, b, sample_weight=weights), jp.L1(lam), method=METHOD)

    gaps = functools.partial(relative_gaps, A, b, lam, logistic=True, weights=counts)
    compare("64 resamples, generated 5,000 x 500", fit, A, counts, gaps, A.shape, A.nbytes)


def sparse_codes() -> None:
    def fit(atoms: Any, patch: Any) -> jp.Solution:
        return jp.minimize(jp.LeastSquares(atoms, patch), jp.L1(workloads.PATCH_LAM), method=METHOD)

    atoms, rows = workloads.patches(learned=True)
    gaps = functools.partial(relative_gaps, atoms, rows, workloads.PATCH_LAM, logistic=False)
    compare("1,000 patches, 256 atoms", fit, atoms, rows, gaps, atoms.shape, atoms.nbytes)


def hard_member(method: jp.Method) -> None:
    """Separable quadratics, whose lasso has a closed form. One has curvatures from 1e-3 to 1e3."""
    rng, lam = np.random.default_rng(0), 0.01
    centres = rng.normal(size=(NUM_FUNCTIONS, FUNCTION_SIZE))
    easy = rng.uniform(1, 3, size=centres.shape)
    mixed = np.vstack([np.logspace(-3, 3, FUNCTION_SIZE), easy[1:]])

    def quadratic(x: Any, curvatures: Any, centre: Any) -> Any:
        return jnp.sum(curvatures * (x - centre) ** 2) / 2

    def fit(*args: Any) -> jp.Solution:
        return jp.minimize(
            quadratic, jp.L1(lam), jnp.zeros(FUNCTION_SIZE), args=args, method=method
        )

    def values(x: np.ndarray, curvatures: np.ndarray, centre: np.ndarray) -> np.ndarray:
        return (curvatures * (x - centre) ** 2 / 2 + lam * abs(x)).sum(axis=-1)

    (first, batch), alone = compiled(jax.vmap(fit), easy, centres), jax.jit(fit)
    runs = (batch, (easy, centres)), (alone, (mixed[0], centres[0])), (batch, (mixed, centres))
    for solve, (curvatures, centre) in runs:
        solution = solve(curvatures, centre)
        exact = np.sign(centre) * np.maximum(abs(centre) - lam / curvatures, 0)
        errors = values(np.asarray(solution.x), curvatures, centre) / values(
            exact, curvatures, centre
        )
        assert solution.converged.all()
        assert errors.max() - 1 <= ACCURACY
    times = in_turns(*(functools.partial(solve, *jax.device_put(args)) for solve, args in runs))
    ratio = times[2] / math.fsum(times[:2])
    name, steps = f"`{type(method).__name__}`", int(solution.num_steps.max())
    row(name, *map(ms, times), steps, f"{ratio:.2f}", f"{first:.1f}")


def main() -> None:
    jax.config.update("jax_num_cpu_devices", 2)
    begin("Batches in lockstep: time in ms, where a lower ratio is better")
    columns = "one by one", "batch", "ratio", "temporary MB", "over the allowance", "worst gap"
    header("work", *columns, "compiling, one / batch (s)")
    if "JAXPROX_DATA" in os.environ:
        ratios = [over_lam(name, *labelled(name)) for name in (*PAPER_SETS, *WIDE_SETS)]
        row("geometric mean", "", "", f"{geometric_mean(ratios):.2f}", *[""] * 4)
    over_lam("generated wide and unscaled", *workloads.wide_unscaled())
    over_lam("generated sparse", *workloads.sparse_words())
    bootstrap()
    sparse_codes()
    columns = "easy batch", "hard member alone", "batch with it", "its steps"
    header("method", *columns, "over their sum", "compiling (s)")
    for method in (jp.AdaptiveSR1(), jp.FISTA(), jp.ProximalLBFGS()):
        hard_member(method)


if __name__ == "__main__":
    main()
