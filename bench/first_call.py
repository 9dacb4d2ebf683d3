"""The first call of a new process with no cache, beside jaxopt's, on a float32 logistic lasso."""

import os
import subprocess
import sys
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import jaxopt
import numpy as np

import jaxprox as jp
from bench.measure import header, once, row
from bench.workloads import relative_gaps

ROWS, COLUMNS, RUNS = 100, 400, 3
ACCURACY = 1e-4

Solver = Callable[[jax.Array, jax.Array, jax.Array], jax.Array]
"""Maps `lam`, `A` and `b` to the minimiser."""


def logistic(x: jax.Array, A: jax.Array, b: jax.Array) -> jax.Array:
    return jnp.mean(jnp.logaddexp(0, -b * (A @ x)))


def plain(lam: jax.Array, A: jax.Array, b: jax.Array) -> jax.Array:
    return jp.minimize(logistic, jp.L1(lam), np.zeros(COLUMNS, np.float32), args=(A, b)).x


def newton(lam: jax.Array, A: jax.Array, b: jax.Array) -> jax.Array:
    return jp.minimize(jp.Logistic(A, b), jp.L1(lam), method=jp.NewtonSR1(engine="jax")).x


def peer(lam: jax.Array, A: jax.Array, b: jax.Array) -> jax.Array:
    solver = jaxopt.ProximalGradient(logistic, jaxopt.prox.prox_lasso, maxiter=10_000, tol=1e-4)
    return solver.run(np.zeros(COLUMNS, np.float32), lam, A, b).params


def with_gradient(solve: Solver) -> Solver:
    """A batch, with the gradient in each `lam` of the loss at its minimiser."""

    def losses(lams: jax.Array, A: jax.Array, b: jax.Array) -> tuple[jax.Array, jax.Array]:
        xs = batch(solve)(lams, A, b)
        return jax.vmap(logistic, (0, None, None))(xs, A, b).sum(), xs

    return jax.grad(losses, has_aux=True)


def batch(solve: Solver) -> Solver:
    return jax.vmap(solve, (0, None, None))


class Work(NamedTuple):
    ours: Solver
    target: float
    transform: Callable[[Solver], Solver] = lambda solve: solve
    members: int | None = None
    devices: int = 1


WORK = {
    "a plain function": Work(plain, 2.5),
    "a batch of 64, with a gradient": Work(plain, 2.5, with_gradient, 64),
    '`NewtonSR1(engine="jax")`': Work(newton, 7),
    "its batch of 32 `lam`, on two devices": Work(newton, 6, batch, 32, devices=2),
}


def problem(members: int | None) -> tuple[np.ndarray, ...]:
    rng = np.random.default_rng(0)
    A = rng.normal(size=(ROWS, COLUMNS))
    b = np.sign(A[:, :10] @ rng.normal(size=10) + rng.normal(size=ROWS))
    shares = 0.2 if members is None else np.geomspace(0.9, 0.1, members)
    lams = shares * abs(b @ A).max() / (2 * ROWS)
    return tuple(np.asarray(part, np.float32) for part in (lams, A, b))


def check(xs: np.ndarray, lams: np.ndarray, A: np.ndarray, b: np.ndarray) -> None:
    """Holds each value against that of a float64 solve, whose duality gap is found in NumPy."""
    lams, A, b = np.ravel(lams).astype(float), A.astype(float), b.astype(float)
    with jax.enable_x64(True):
        best = np.array([jp.minimize(jp.Logistic(A, b), jp.L1(lam)).x for lam in lams])
    assert relative_gaps(A, b, lams, best, logistic=True).max() <= ACCURACY / 100
    found, least = (
        np.logaddexp(0, -b * (x @ A.T)).mean(axis=1) + lams * abs(x).sum(axis=1)
        for x in (np.atleast_2d(xs), best)
    )
    assert (found / least - 1).max() <= ACCURACY


def first_call(name: str, side: str) -> float:
    """Tracing, compiling and running, under `jit`."""
    work = WORK[name]
    jax.config.update("jax_num_cpu_devices", work.devices)
    data = problem(work.members)
    arguments = jax.device_put(data)
    program = jax.jit(work.transform(work.ours if side == "ours" else peer))
    seconds, result = once(lambda: program(*arguments))
    results = jax.device_get(jax.tree.leaves(result))
    assert all(np.isfinite(part).all() for part in results)
    check(results[-1], *data)
    return seconds


def in_a_new_process(name: str, side: str) -> float:
    command = [sys.executable, "-m", "bench.first_call", name, side]
    environment = os.environ | {"JAX_COMPILATION_CACHE_DIR": ""}
    return float(subprocess.check_output(command, env=environment))


def main() -> None:
    print(f"\n## The first call, in seconds\n\nJAX {jax.__version__}, {os.cpu_count()} cores.")
    header("program", "jaxprox", "jaxopt", "over jaxopt", "target")
    for name, work in WORK.items():
        runs = [[in_a_new_process(name, side) for side in ("ours", "theirs")] for _ in range(RUNS)]
        ours, theirs = np.min(runs, axis=0)
        row(name, f"{ours:.2f}", f"{theirs:.2f}", f"{ours / theirs:.1f}", work.target)


if __name__ == "__main__":
    print(first_call(*sys.argv[1:])) if sys.argv[1:] else main()
