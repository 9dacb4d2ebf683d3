"""Batches on the device that JAX finds, beside jaxopt and qpax, and the native engine on the CPU.

Each solver runs at the loosest tolerance at which NumPy finds every member accurate. Each program
has a process of its own. Those compile side by side, and are then timed one at a time.
"""

import dataclasses
import functools
import multiprocessing
import os
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import ProcessPoolExecutor
from typing import NamedTuple

import jax
import jax.numpy as jnp
import jaxopt
import numpy as np
import qpax
from jax import Array

import jaxprox as jp
from bench import workloads
from bench.measure import TOLERANCES, begin, best_time, header, ms, once, row

ACCURACIES = {"float32": 1e-4, "float64": 1e-6}
GRADIENT_ACCURACY = 1e-2
MOST_STEPS = 20_000
MOST_QPAX_COLUMNS = 128  # It factors a matrix of twice as many for each member.
LONGEST_CALL = 2.0  # After an inaccurate call of this many seconds, a solver has missed.


class Member(NamedTuple):
    """One problem of a batch, or all of them along a first axis. They may share one `b`."""

    b: np.ndarray
    lam: np.ndarray
    rho: np.ndarray | None = None


@dataclasses.dataclass(frozen=True)
class Work:
    """L1-penalised problems that share `A`.

    Attributes:
        codes: If given, the work includes the gradient in `A` of the squared distance to them.
    """

    name: str
    A: np.ndarray
    members: Member
    logistic: bool = False
    codes: np.ndarray | None = None

    def suits(self, solver: str) -> bool:
        return solver != "qpax" or not (self.logistic or self.A.shape[1] > MOST_QPAX_COLUMNS)

    def values(self, xs: np.ndarray) -> np.ndarray:
        z, (b, lams, _) = xs @ self.A.T, self.members
        losses = np.logaddexp(0, -b * z) if self.logistic else (z - b) ** 2 / 2
        return losses.mean(axis=1) + lams * abs(xs).sum(axis=1)

    def gradient(self, xs: np.ndarray) -> np.ndarray | None:
        """By the implicit function theorem, on the support of each lasso."""
        if self.codes is None:
            return None
        total = np.zeros_like(self.A)
        for x, b, code in zip(xs, self.members.b, self.codes, strict=True):
            used = x != 0
            A = self.A[:, used]
            w = np.linalg.solve(A.T @ A, (x - code)[used])
            total[:, used] += np.outer(b - A @ x[used], w) - np.outer(A @ w, x[used])
        return total


def wide_logistic() -> Iterator[Work]:
    rng = np.random.default_rng(0)
    A = workloads.correlated_columns(rng, 1000, 5000)
    b = np.sign(A[:, :500:10] @ rng.normal(size=50) + rng.normal(size=1000))
    top = workloads.lams_for(A, b)[0]
    rhos = Member(b, np.full(9, top / 10), np.arange(1, 10) / 10)
    yield Work("nine `rho`, 1,000 x 5,000", A, rhos, logistic=True)
    lams = Member(b, top * np.geomspace(1, 0.01, 64))
    yield Work("64 `lam`, 1,000 x 5,000", A, lams, logistic=True)


def sparse_codes() -> Work:
    atoms, rows = workloads.patches(learned=False)
    lams = np.full(len(rows), workloads.PATCH_LAM)
    return Work("1,000 sparse codes, 64 x 256", atoms, Member(rows, lams))


def small_lassos(correlation: float, share: float) -> Work:
    A = workloads.correlated_columns(np.random.default_rng(0), 100, 50, correlation)
    name = f"1,000 lassos, 100 x 50, correlation {correlation}"
    return Work(name, A, Member(*workloads.planted(A, 1000, share)[:2]))


def training_step() -> Work:
    A = np.random.default_rng(0).normal(size=(64, 128))
    b, lams, codes = workloads.planted(A, 256, 0.1)
    return Work("256 codes and a gradient, 64 x 128", A, Member(b, lams), codes=codes)


def works() -> list[Work]:
    lassos = small_lassos(0, 0.1), small_lassos(0.99, 0.01)
    return [*wide_logistic(), sparse_codes(), *lassos, training_step()]


def ours(work: Work, A: Array, member: Member, tol: Array, natively: bool = False) -> Array:
    loss = (jp.Logistic if work.logistic else jp.LeastSquares)(A, member.b)
    method: jp.Method = jp.NewtonSR1(engine="auto" if natively else "jax")
    if member.rho is not None and not natively:
        method = jp.MemorylessSR1(member.rho)
    return jp.minimize(loss, jp.L1(member.lam), method=method, tol=tol, max_steps=MOST_STEPS).x


def by_jaxopt(work: Work, A: Array, member: Member, tol: Array, searches: bool) -> Array:
    """FISTA, with a line search, or with a safe step that it is given for nothing."""

    def loss(x: Array, A: Array, b: Array) -> Array:
        z = jnp.matmul(A, x, precision="highest")
        return jnp.mean(jnp.logaddexp(0, -b * z) if work.logistic else (z - b) ** 2 / 2)

    curvature = np.linalg.eigvalsh(work.A @ work.A.T)[-1] / len(A) / (4 if work.logistic else 1)
    step = 0.0 if searches else float(1 / curvature)
    solver = jaxopt.ProximalGradient(
        loss, jaxopt.prox.prox_lasso, stepsize=step, maxiter=MOST_STEPS, tol=tol
    )
    return solver.run(jnp.zeros(A.shape[1], A.dtype), member.lam, A, member.b).params


def by_qpax(work: Work, A: Array, member: Member, tol: Array) -> Array:
    """A lasso is a quadratic program in the positive and the negative part of `x`."""
    both, size = jnp.hstack([A, -A]), 2 * A.shape[1]
    equalities = jnp.zeros((0, size), A.dtype), jnp.zeros(0, A.dtype)
    bounds = -jnp.eye(size, dtype=A.dtype), jnp.zeros(size, A.dtype)
    with jax.default_matmul_precision("highest"):
        objective = both.T @ both / len(A), member.lam - member.b @ both / len(A)
        parts = qpax.solve_qp_primal(
            *objective, *equalities, *bounds, solver_tol=tol, target_kappa=tol
        )
    return jnp.subtract(*jnp.split(parts, 2))


Solve = Callable[[Work, Array, Member, Array], Array]
SOLVERS: dict[str, Solve] = {
    "jaxprox": ours,
    "jaxopt, line search": functools.partial(by_jaxopt, searches=True),
    "jaxopt, fixed step": functools.partial(by_jaxopt, searches=False),
    "qpax": by_qpax,
    "native": functools.partial(ours, natively=True),
}


def whole_batch(
    solve: Solve, work: Work, A: Array, members: Member, tol: Array
) -> tuple[Array, Array | None]:
    """The solutions, and the gradient if the work has one."""

    def solve_all(A: Array) -> Array:
        axes = Member._make([0 if members.b.ndim == 2 else None, 0, 0])
        return jax.vmap(lambda member: solve(work, A, member, tol), (axes,))(members)

    if work.codes is None:
        return solve_all(A), None
    xs, pull_back = jax.vjp(solve_all, A)
    return xs, pull_back(xs - work.codes.astype(A.dtype))[0]


def exact_solutions(work: Work) -> np.ndarray:
    inputs = jax.device_put((work.A, work.members, 1e-12), jax.devices("cpu")[0])
    plain = dataclasses.replace(work, codes=None)
    xs = np.asarray(jax.jit(functools.partial(whole_batch, SOLVERS["native"], plain))(*inputs)[0])
    gaps = workloads.relative_gaps(work.A, *work.members[:2], xs, work.logistic)
    assert gaps.max() <= 1e-8, f"{work.name}: a duality gap is {gaps.max():.1e}"
    return xs


class Trial:
    """One solver on one piece of work, in one dtype. Its process must not have used JAX yet."""

    def __init__(self, solver: str, work: Work, exact: np.ndarray, dtype: str) -> None:
        jax.config.update("jax_enable_x64", dtype == "float64")
        if solver == "native":
            jax.config.update("jax_platforms", "cpu")
        self.work, self.accuracy, self.optima = work, ACCURACIES[dtype], work.values(exact)
        self.gradient = work.gradient(exact)
        self.inputs = jax.tree.map(lambda x: jnp.asarray(x, dtype), (work.A, work.members))
        self.program = jax.jit(functools.partial(whole_batch, SOLVERS[solver], work))
        self.first_call = once(self.at(TOLERANCES[0]))[0]

    def at(self, tol: float) -> Callable[[], tuple[Array, Array | None]]:
        on_device = jnp.asarray(tol, self.inputs[0].dtype)
        return functools.partial(self.program, *self.inputs, on_device)

    def is_accurate(self, xs: Array, gradient: Array | None) -> bool:
        if self.gradient is not None:
            error = np.linalg.norm(np.asarray(gradient) - self.gradient)
            if not error <= GRADIENT_ACCURACY * np.linalg.norm(self.gradient):
                return False
        values = self.work.values(np.asarray(xs, np.float64))
        return bool((values / self.optima - 1).max() <= self.accuracy)

    def loosest(self) -> float | None:
        for tol in TOLERANCES[np.finfo(self.inputs[0].dtype).eps / 10 < TOLERANCES]:
            seconds, answer = once(self.at(tol))
            if self.is_accurate(*answer):
                return tol
            if seconds > LONGEST_CALL:
                break
        return None


class Times(NamedTuple):
    """In seconds. A solver that is never accurate is infinitely slow."""

    warm: float
    first_call: float


_trial: Trial  # That of this process.


def _prepare(solver: str, work: Work, exact: np.ndarray, dtype: str) -> None:
    global _trial
    _trial = Trial(solver, work, exact, dtype)


def _time() -> Times:
    tol = _trial.loosest()
    return Times(np.inf if tol is None else best_time(_trial.at(tol), 0.4), _trial.first_call)


def measure(trials: Sequence[tuple[str, Work, np.ndarray, str]]) -> Iterator[Times]:
    context, cores = multiprocessing.get_context("spawn"), os.cpu_count() or 1
    for start in range(0, len(trials), cores):
        wave = trials[start : start + cores]
        pools = [ProcessPoolExecutor(1, context) for _ in wave]
        for job in [pool.submit(_prepare, *trial) for pool, trial in zip(pools, wave, strict=True)]:
            job.result()
        for pool in pools:
            yield pool.submit(_time).result()
        for pool in pools:
            pool.shutdown()


def main() -> None:
    os.environ["XLA_PYTHON_CLIENT_PREALLOCATE"] = "false"  # The processes share the device.
    os.environ["OPENBLAS_NUM_THREADS"] = "1"  # After a check, others would spin during the timing.
    # With XLA's tuning of matrix products, a wave of programs compiles for minutes.
    os.environ.setdefault(
        "XLA_FLAGS", "--xla_gpu_autotune_level=0 --xla_gpu_enable_triton_gemm=false"
    )
    begin("Batches on this device: time in ms, and the first call in s")
    solved = [(work, exact_solutions(work)) for work in works()]
    cases = [(work, exact, dtype) for dtype in ACCURACIES for work, exact in solved]
    header("work", "dtype", *SOLVERS, "the fastest peer over jaxprox", "native over jaxprox")
    trials = [(solver, *case) for solver in SOLVERS for case in cases if case[0].suits(solver)]
    results = {
        (solver, work.name, dtype): times
        for (solver, work, _, dtype), times in zip(trials, list(measure(trials)), strict=True)
    }
    for work, _, dtype in cases:
        own, *peers, native = times = [results.get((s, work.name, dtype)) for s in SOLVERS]
        cells = ("" if t is None else f"{ms(t.warm)} ({t.first_call:.1f})" for t in times)
        ratios = min(filter(None, peers)).warm / own.warm, native.warm / own.warm
        row(work.name, dtype, *cells, *(f"{r:.2g}" if 0 < r < np.inf else "-" for r in ratios))


if __name__ == "__main__":
    main()
