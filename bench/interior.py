"""Small problems in float64 under default settings, and the sizes at which the default changes."""

import csv
import functools
import time
from collections.abc import Callable

import cvxpy as cp
import jax
import jax.numpy as jnp
import numpy as np
import scipy.io

import jaxprox as jp
from bench.data import ACCURACY, folder
from bench.measure import begin, best_time, cold_and_warm, header, least_in_turns, ms, row

Solve = Callable[..., jp.Solution]


def quadratic(x: jax.Array, P: jax.Array, q: jax.Array, r: jax.Array) -> jax.Array:
    return x @ P @ x / 2 + q @ x + r


def standard_programs() -> None:
    """Errors are relative, but for the two whose minimum is zero."""
    header("program", "unknowns", "rows", "status", "steps", "error", "violation", "ms")
    with (folder() / "qp" / "optima.csv").open() as file:
        optima = {line["name"]: float(line["objective"]) for line in csv.DictReader(file)}
    solved = 0
    for name, optimum in optima.items():
        data = scipy.io.loadmat(folder() / "qp" / f"{name}.mat")
        P, A = (data[key].toarray().astype(float) for key in "PA")
        q, r, *bounds = (data[key].ravel().astype(float) for key in "qrlu")
        lower, upper = (np.where(abs(b) < 1e20, b, np.copysign(np.inf, b)) for b in bounds)
        rules, args = jp.Composed(jp.Box(lower, upper), A), (P, q, r[0])
        solve = functools.partial(jp.minimize, quadratic, rules, 0 * q, args=args)
        x, fit = np.asarray(solve().x), solve()
        error = abs(quadratic(x, *args) - optimum) / (abs(optimum) if abs(optimum) > 1e-9 else 1)
        broken = np.max(np.maximum(lower - A @ x, A @ x - upper), initial=0) / abs(A @ x).max()
        assert max(error, broken) <= ACCURACY or not fit.converged, f"{name}: a false status"
        solved += bool(fit.converged)
        found = jp.Status(int(fit.status)).name, fit.num_steps, f"{error:.0e}", f"{broken:.0e}"
        row(name, *A.shape[::-1], *found, ms(best_time(solve, 0.3)))
    print(f"\n{solved} of {len(optima)} are solved.")


def beside_clarabel(name: str, solve: Solve, value: cp.Expression, x: cp.Variable) -> None:
    problem = cp.Problem(cp.Minimize(value))
    first, _ = cold_and_warm(solve)

    def own_time() -> float:
        problem.solve("CLARABEL", warm_start=False)
        return problem.solver_stats.solve_time

    ours, theirs = least_in_turns([functools.partial(best_time, solve, 0.3), own_time], rounds=5)
    fit, optimum = solve(), problem.value
    x.value = np.asarray(fit.x)
    assert fit.converged and value.value <= optimum * (1 + ACCURACY), name
    row(name, fit.num_steps, ms(ours), ms(theirs), f"{theirs / ours:.2f}", f"{first:.1f}")


def regression(rows: int, columns: int, quantile: float) -> None:
    rng, x = np.random.default_rng(0), cp.Variable(columns)
    A = rng.normal(size=(rows, columns))
    b = A @ rng.normal(size=columns) + rng.standard_t(2, rows)
    solve = functools.partial(jp.minimize, None, jp.Composed(jp.Pinball(1.0, quantile), A, b))
    value = cp.norm1(A @ x - b) / 2 + (0.5 - quantile) * cp.sum(A @ x - b)
    beside_clarabel(f"quantile {quantile}, {rows:,} x {columns}", solve, value, x)


def misfit(x: jax.Array, y: jax.Array) -> jax.Array:
    return jnp.sum((x - y) ** 2) / 2


def trend(size: int, lam: float) -> None:
    times, x = np.linspace(0, 1, size), cp.Variable(size)
    y = 10 * abs(times % 0.4 - 0.2) + 0.2 * np.random.default_rng(0).normal(size=size)
    kinks = jp.Composed(jp.L1(lam), functools.partial(jnp.diff, n=2))
    solve = functools.partial(jp.minimize, misfit, kinks, np.zeros(size), args=(y,))
    value = cp.sum_squares(x - y) / 2 + lam * cp.norm1(cp.diff(x, 2))
    beside_clarabel(f"trend filter, {size} points, `lam` {lam:g}", solve, value, x)


def growth_with_rows() -> None:
    header("rows of 10 columns", "steps", "ms", "ns a row and step", "temporary bytes a row")
    for rows in (10**4, 10**5, 10**6):
        rng = np.random.default_rng(0)
        A = rng.normal(size=(rows, 10))
        penalty = jp.Composed(jp.Pinball(1.0, 0.9), A, A[:, 0] + rng.standard_t(2, rows))
        solve = jax.jit(functools.partial(jp.minimize, None)).lower(penalty).compile()
        fit, seconds = solve(penalty), best_time(functools.partial(solve, penalty))
        assert fit.converged
        each = seconds / rows / fit.num_steps, solve.memory_analysis().temp_size_in_bytes / rows
        row(f"{rows:,}", fit.num_steps, ms(seconds), f"{1e9 * each[0]:.0f}", f"{each[1]:.0f}")


def logistic(x: jax.Array, A: jax.Array, b: jax.Array) -> jax.Array:
    return jnp.mean(jnp.logaddexp(0, -b * (A @ x)))


def crossover(sizes: tuple[int, ...], is_split: bool) -> None:
    """A logistic lasso as a plain function, alone or under inequalities."""
    other = jp.PrimalDual() if is_split else jp.AdaptiveSR1()
    correlations = 0.0, 0.99
    names = (
        f"correlation {c:g}: ms, `InteriorPoint` / `{type(other).__name__}`" for c in correlations
    )
    header("unknowns", *names, "first call (s)")
    for size in sizes:
        cells, firsts = [], []
        for correlation in correlations:
            rng = np.random.default_rng(0)
            shared, own = rng.normal(size=(4 * size, 1)), rng.normal(size=(4 * size, size))
            A = correlation**0.5 * shared + (1 - correlation) ** 0.5 * own
            b = np.sign(own @ rng.normal(size=size) / size**0.5 + rng.logistic(size=len(A)))
            penalty = jp.L1(0.02 * (1 - correlation))
            if is_split:
                penalty += jp.Composed(jp.Box(-np.inf, 0.1), rng.normal(size=(size // 2, size)))
            solve = jax.jit(
                lambda h, A, b, m: jp.minimize(logistic, h, 0 * A[0], args=(A, b), method=m)
            )
            arguments = [jax.device_put((penalty, A, b, m)) for m in (jp.InteriorPoint(), other)]
            fits = []
            for given in arguments:
                began = time.perf_counter()
                fits.append(jax.block_until_ready(solve(*given)))
                firsts.append(time.perf_counter() - began)
            assert fits[0].converged and fits[0].value <= fits[1].value * (1 + ACCURACY)
            times = (best_time(functools.partial(solve, *given), 0.5) for given in arguments)
            cells.append(
                " / ".join(map(ms, times)) + ("" if fits[1].converged else ", unconverged")
            )
        row(size, *cells, f"{firsts[0]:.1f} / {firsts[1]:.1f}")
        jax.clear_caches()


if __name__ == "__main__":
    begin("Interior points")
    header("problem", "steps", "ms", "Clarabel's own ms", "our speed", "first call (s)")
    regression(5000, 10, 0.5)
    regression(20_000, 30, 0.9)
    regression(300, 5, 0.25)
    trend(200, 5.0)
    trend(200, 500.0)
    trend(80, 1.0)
    growth_with_rows()
    crossover((8, 32, 64, 128, 256), is_split=False)
    crossover((32, 128, 400, 800), is_split=True)
    standard_programs()
