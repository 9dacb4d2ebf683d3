"""Total variation on a 512 x 512 photograph, beside PyProximal and scikit-image."""

import functools
from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
import skimage.data
from jax import Array

import jaxprox as jp
from bench import image_peers
from bench.image_problems import ACCURACY, Restoration, Trial
from bench.measure import begin, geometric_mean, header, in_turns, ms, once, row

# The photograph, the noise, and `lam`.
DENOISING = [("camera", 0.1, 0.1), ("astronaut", 0.05, 0.04), ("brick", 0.1, 0.15)]
DEBLURRING = [("camera", 0.01, 1e-3), ("astronaut", 0.02, 4e-3)]


def photograph(name: str) -> np.ndarray:
    image = getattr(skimage.data, name)() / 255
    return image.mean(axis=2) if image.ndim == 3 else image


def misfit(x: Array, observed: Array, transfer: Array | None) -> Array:
    blurred = x if transfer is None else jnp.fft.irfft2(transfer * jnp.fft.rfft2(x))
    return jnp.sum((blurred - observed) ** 2) / 2


def our_solver(problem: Restoration, engine: str = "auto") -> Callable[..., jp.Solution]:
    args = jax.device_put((problem.observed, problem.transfer))
    penalty, method = jp.TotalVariation(problem.lam), jp.PrimalDual(engine)
    return functools.partial(jp.minimize, misfit, penalty, args[0], args=args, method=method)


def ours(problem: Restoration, engine: str) -> Trial:
    """Stopped like the peers, at the first step that is accurate enough."""
    solve = our_solver(problem, engine)
    values = np.asarray(solve(max_steps=100, tol=ACCURACY / 10, history=True).history.value)
    steps = 1 + int(np.argmax(values <= (1 + ACCURACY) * problem.optimum))
    return Trial("jaxprox", f"`{engine=}`", 16 * steps, lambda: solve(max_steps=steps).x)


def compare(name: str, problem: Restoration, peers: list[Trial]) -> float:
    engines = ["auto", "jax"] if problem.transfer is None else ["auto"]  # A blur runs in JAX.
    trials = [*(ours(problem, engine) for engine in engines), *peers]
    jax.clear_caches()
    firsts, answers = zip(*(once(trial.run) for trial in trials), strict=True)
    assert all(problem.error(np.asarray(answer)) <= ACCURACY for answer in answers)
    alone = functools.partial(our_solver(problem), tol=ACCURACY)
    assert problem.error(np.asarray(alone().x)) <= ACCURACY
    *times, by_itself = in_turns(*(trial.run for trial in trials), alone, rounds=3)
    for trial, seconds, first in zip(trials, times, firsts, strict=True):
        row(
            name,
            trial.name,
            trial.setting,
            trial.iterations,
            ms(seconds),
            ms(first),
            f"{seconds / times[0]:.1f}",
        )
    row(
        name,
        "jaxprox",
        f"`tol={ACCURACY}`",
        16 * alone().num_steps,
        ms(by_itself),
        "",
        f"{by_itself / times[0]:.1f}",
    )
    return min(times[len(engines) :]) / times[0]


def main() -> None:
    begin("Images: time to 1e-4")
    for cases, width in ((DENOISING, None), (DEBLURRING, 1.5)):
        header(
            "image",
            "solver",
            "best setting",
            "iterations",
            "time (ms)",
            "first call (ms)",
            "over jaxprox",
        )
        ratios = []
        for name, noise, lam in cases:
            problem = Restoration.of(photograph(name), noise, lam, width)
            problem = problem.with_optimum(our_solver(problem)(tol=1e-6, max_steps=250))
            ratios.append(compare(name, problem, image_peers.tuned(problem)))
        print(f"\nOver the fastest peer: {np.round(ratios, 1)}, mean {geometric_mean(ratios):.1f}.")
    print("\nTarget: denoising is 5 times as fast as the fastest peer.")


if __name__ == "__main__":
    main()
