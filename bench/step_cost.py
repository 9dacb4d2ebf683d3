"""The cost of a published SR1 step, against two bare products and against a batch of nine."""

import functools
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

import jaxprox as jp
from bench.data import Case, paper_cases
from bench.measure import begin, header, ms, once, row

STEPS = 96
ROUNDS = 7


@jax.jit
def bare_products(A: jax.Array, x: jax.Array) -> jax.Array:
    return jax.lax.fori_loop(0, STEPS, lambda _, x: jnp.sign((A @ x) @ A), x)


def steps(loss: jp.Loss, lam: Any, rho: Any) -> jp.Solution:
    method = jp.MemorylessSR1(rho)
    return jp.minimize(loss, jp.L1(lam), method=method, stop="step", tol=0, max_steps=STEPS)


def measure(case: Case) -> None:
    loss, A = case.loss(), jnp.asarray(case.dense)
    calls = [
        functools.partial(bare_products, A, jnp.ones(A.shape[1])),
        functools.partial(bare_products, A.T, jnp.ones(A.shape[0])),
        functools.partial(jax.jit(steps), loss, case.lam, 0.5),
        functools.partial(
            jax.jit(jax.vmap(steps, (None, None, 0))), loss, case.lam, np.arange(1, 10) / 10
        ),
    ]
    first, results = zip(*map(once, calls), strict=True)
    assert all(np.all(solution.num_steps == STEPS) for solution in results[2:])
    # Rounds alternate between the calls, so that a busy moment slows all of them alike.
    warm = np.min([[once(call)[0] for call in calls] for _ in range(ROUNDS)], axis=0)
    pair, one, nine = min(warm[:2]), warm[2], warm[3]
    times = (ms(seconds / STEPS) for seconds in (pair, one, nine))
    compile_times = f"{first[2] - one:.1f} / {first[3] - nine:.1f}"
    row(case, *times, f"{one / pair:.2f}", f"{nine / one:.2f}", compile_times)


def main() -> None:
    begin("The cost of a step")
    times = "two products (ms)", "one step (ms)", "nine `rho` (ms)"
    header("data", *times, "step / products", "nine / one", "compile, one / nine (s)")
    for case in paper_cases():
        measure(case)


if __name__ == "__main__":
    main()
