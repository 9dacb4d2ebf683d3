"""The gradient of a validation loss in `lam`, beside jaxopt's, against the closed form."""

import functools
from typing import Any

import jax
import jax.numpy as jnp
import jaxopt
import numpy as np
import scipy.special

import jaxprox as jp
from bench.data import Case, paper_cases
from bench.measure import begin, best_time, header, ms, once, row
from bench.plain_function import logistic


def ours(lam: Any, loss: jp.Loss, held_out: Any) -> Any:
    return logistic(jp.minimize(loss, jp.L1(lam)).x, *held_out)


def theirs(lam: Any, training: Any, held_out: Any) -> Any:
    solver = jaxopt.ProximalGradient(logistic, jaxopt.prox.prox_lasso, maxiter=5000, tol=1e-7)
    return logistic(solver.run(jnp.zeros(training[0].shape[1]), lam, *training).params, *held_out)


def closed_form(lam: float, training: Any, held_out: Any) -> float:
    """Newton's method on the support, in NumPy, and then the implicit function theorem."""
    x = np.asarray(jp.minimize(jp.Logistic(*training), jp.L1(lam)).x)
    used = x != 0
    (A, b), x = (training[0][:, used], training[1]), x[used]
    for _ in range(5):
        miss = scipy.special.expit(-b * (A @ x))
        # Some of gisette's columns are copies of others.
        inverse = np.linalg.pinv(A.T * (miss * (1 - miss)) @ A / len(b), rtol=1e-12)
        x = x - inverse @ (lam * np.sign(x) - (b * miss) @ A / len(b))
    assert abs((b * miss) @ training[0]).max() / len(b) <= lam * (1 + 1e-9)
    A, b = held_out[0][:, used], held_out[1]
    gradient = -(b * scipy.special.expit(-b * (A @ x))) @ A / len(b)
    return -gradient @ inverse @ np.sign(x)


def measure(case: Case) -> None:
    held = np.arange(len(case.b)) % 4 == 0
    training, held_out = ((case.dense[rows], case.b[rows]) for rows in (~held, held))
    exact = closed_form(case.lam, training, held_out)
    entries = ("jaxprox", ours, jp.Logistic(*training)), ("jaxopt", theirs, training)
    for name, function, data in entries:
        args = case.lam, *jax.device_put((data, held_out))
        solve = functools.partial(jax.jit(function), *args)
        both = functools.partial(jax.jit(jax.value_and_grad(function)), *args)
        once(solve)
        first, (_, slope) = once(both)
        alone, together = best_time(solve, 2.0), best_time(both, 2.0)
        cells = ms(alone), ms(together), f"{together / alone:.2f}", f"{abs(slope / exact - 1):.0e}"
        row(case, name, *cells, f"{first:.1f}")


def main() -> None:
    begin("Gradients in lam")
    header(
        "data", "library", "solve (ms)", "with gradient (ms)", "ratio", "error", "first call (s)"
    )
    for case in paper_cases():
        if case.name != "a9a":
            measure(case)


if __name__ == "__main__":
    main()
