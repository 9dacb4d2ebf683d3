"""Many small lassos in one `vmap`, against a loop over each peer."""

import functools
import warnings
from typing import Any

import jax
import numpy as np
from sklearn.linear_model import Lasso

import jaxprox as jp
from bench.data import ACCURACY, objective
from bench.measure import begin, header, in_turns, loosest, ms, once, row, sufficient
from bench.peer_solvers import estimator
from bench.workloads import PATCH_LAM, patches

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
def batch(A: Any, b: Any, lams: Any, method: Any, tol: float | None, axis: int | None) -> Any:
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


def sparse_codes(learned: bool) -> None:
    """scikit-learn takes all the patches in one fit, and so shares its Gram matrix too."""
    atoms, rows = patches(learned)

    def peer(tol: float) -> np.ndarray:
        model = Lasso(PATCH_LAM, fit_intercept=False, precompute=True, tol=tol, max_iter=10**6)
        return model.fit(atoms, rows.T).coef_

    def values(xs: Any) -> np.ndarray:
        return ((xs @ atoms.T - rows) ** 2).mean(axis=1) / 2 + PATCH_LAM * abs(xs).sum(axis=1)

    optima = values(peer(1e-12))

    def error(xs: Any) -> float:
        return (values(np.asarray(xs)) / optima - 1).max()

    tol = sufficient(peer, error)
    arguments = jax.device_put((atoms, rows, np.full(len(rows), PATCH_LAM)))
    for name, method in (("default", None), ('`engine="jax"`', jp.NewtonSR1(engine="jax"))):
        ours = functools.partial(batch, *arguments, method, None, axis=None)
        first, xs = once(ours)
        assert error(xs) <= ACCURACY
        own, theirs = in_turns(ours, functools.partial(peer, tol), rounds=15)
        cells = ms(theirs), name, ms(own), f"{theirs / own:.1f}", f"{first:.1f}"
        row("learned" if learned else "other patches", *cells)


def main() -> None:
    begin("Batches: time to 1e-6 in ms")
    header("`A`", *LOOPED, "method", "jaxprox", "ratio", "first call (s)")
    for shared in (True, False):
        many_problems(shared)
    header("atoms", "scikit-learn", "method", "jaxprox", "ratio", "first call (s)")
    for learned in (True, False):
        sparse_codes(learned)


if __name__ == "__main__":
    main()
