"""Many small lassos in one `vmap`, against a loop over each peer."""

import functools
import warnings
from typing import Any

import jax
import numpy as np

import jaxprox as jp
from bench.data import objective
from bench.measure import begin, header, loosest, ms, row
from bench.peer_solvers import estimator

COUNT, ROWS, COLUMNS = 1000, 100, 200
LOOPED = ("scikit-learn", "skglm", "celer")


def generate(shared: bool) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Ten true coefficients, some noise, and `lam` a tenth of `lambda_max`."""
    rng = np.random.default_rng(0)
    A = rng.normal(size=(1 if shared else COUNT, COLUMNS, ROWS)).transpose(0, 2, 1)
    truth = rng.normal(size=(COUNT, COLUMNS, 1)) * (rng.random((COUNT, COLUMNS, 1)) < 0.05)
    b = (A @ truth)[..., 0] + 0.5 * rng.normal(size=(COUNT, ROWS))
    return A, b, abs(b[:, None] @ A).max(axis=(1, 2)) / ROWS / 10


@functools.partial(jax.jit, static_argnames="axis")
def batch(A: Any, b: Any, lams: Any, method: Any, tol: float, axis: int | None) -> Any:
    def solve(A: Any, b: Any, lam: Any) -> Any:
        return jp.minimize(jp.LeastSquares(A, b), jp.L1(lam), method=method, tol=tol).x

    return jax.vmap(solve, (axis, 0, 0))(A, b, lams)


def many_problems(shared: bool) -> None:
    A, b, lams = generate(shared)
    problems = list(zip(np.broadcast_to(A, (COUNT, ROWS, COLUMNS)), b, lams, strict=True))

    def loop(peer: str, tol: float) -> list[np.ndarray]:
        return [
            estimator(peer, False, lam, ROWS, False, tol).fit(A, b).coef_ for A, b, lam in problems
        ]

    def values(xs: Any) -> np.ndarray:
        pairs = zip(problems, np.asarray(xs), strict=True)
        return np.array([objective(A, b, False, lam, x) for (A, b, lam), x in pairs])

    optima = values(loop("scikit-learn", 1e-13))

    def error(xs: Any) -> float:
        return (values(xs) / optima - 1).max()

    with warnings.catch_warnings(action="ignore"):
        theirs = [loosest(functools.partial(loop, peer), error)[1] for peer in LOOPED]
    data, axis = (A[0], None) if shared else (np.ascontiguousarray(A), 0)
    for name, method in (
        ("default", None),
        ("`AdaptiveSR1`", jp.AdaptiveSR1()),
    ):
        first, ours = loosest(functools.partial(batch, data, b, lams, method, axis=axis), error)
        cells = *map(ms, theirs), name, ms(ours), f"{min(theirs) / ours:.2f}", f"{first:.1f}"
        row("shared" if shared else "separate", *cells)


def main() -> None:
    begin("Batches: time to 1e-6 in ms")
    header("`A`", *LOOPED, "method", "jaxprox", "ratio", "first call (s)")
    for shared in (True, False):
        many_problems(shared)


if __name__ == "__main__":
    main()
