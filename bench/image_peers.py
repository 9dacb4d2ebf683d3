"""PyProximal and scikit-image on a restoration, each at the best of a range of settings."""

import bisect
import functools
from collections.abc import Callable, Iterable

import numpy as np
import pylops
import pyproximal
import scipy.fft
from pyproximal.optimization.primaldual import AdaptivePrimalDual, PrimalDual
from skimage.restoration import denoise_tv_chambolle

from bench.image_problems import ACCURACY, Restoration, Trial

LIMIT = 1500
SQUARED_NORM = 8

Iteration = Callable[..., np.ndarray]
"""Takes a setting, the number of iterations, and a callback."""


class Accurate(Exception):
    """Ends a search for the number of iterations."""


class FourierProx(pyproximal.ProxOperator):
    """The exact prox of the blurred misfit. PyProximal's own `L2` would iterate for it."""

    def __init__(self, problem: Restoration) -> None:
        super().__init__(None, False)
        self.shape, self.power = problem.observed.shape, problem.transfer**2
        self.pull = problem.transfer * scipy.fft.rfft2(problem.observed)

    def __call__(self, x: np.ndarray) -> float:
        return 0.0  # Only printing reads it.

    def prox(self, x: np.ndarray, tau: float) -> np.ndarray:
        spectrum = scipy.fft.rfft2(x.reshape(self.shape)) + tau * self.pull
        return scipy.fft.irfft2(spectrum / (1 + tau * self.power)).ravel()


def best(
    name: str, problem: Restoration, iterate: Iteration, settings: Iterable[float]
) -> list[Trial]:
    """The setting that needs the fewest iterations, if any is accurate within the limit."""
    found, limit = [], LIMIT
    for setting in settings:
        errors: list[float] = []

        def watch(x: np.ndarray, errors: list[float] = errors) -> None:
            errors.append(problem.error(x))
            if errors[-1] <= ACCURACY:
                raise Accurate

        try:
            iterate(setting, limit, watch)
        except Accurate:
            limit = len(errors)
            found = [Trial(name, f"{setting:g}", limit, functools.partial(iterate, setting, limit))]
    return found


def fewest(name: str, problem: Restoration, run: Callable[[int], np.ndarray]) -> list[Trial]:
    """For a solver with no setting and no callback. The count is found to 5%."""
    counts = np.geomspace(40, LIMIT, 75).round().astype(int).tolist()
    place = bisect.bisect_left(
        counts, True, key=lambda count: problem.error(run(count)) <= ACCURACY
    )
    return [Trial(name, "", n, functools.partial(run, n)) for n in counts[place : place + 1]]


def tuned(problem: Restoration) -> list[Trial]:
    start, shape, lam = problem.observed.ravel(), problem.observed.shape, problem.lam
    is_blurred = problem.transfer is not None
    fit = FourierProx(problem) if is_blurred else pyproximal.L2(b=start)
    terms = fit, pyproximal.L21(2, lam), pylops.Gradient(shape, edge=False, kind="forward"), start

    def fixed(tau: float | np.ndarray, count: int, watch: object = None) -> np.ndarray:
        return PrimalDual(*terms, tau, 1 / (SQUARED_NORM * tau), niter=count, callback=watch)

    def adaptive(tau: float, count: int, watch: object = None) -> np.ndarray:
        mu = 1 / (SQUARED_NORM * tau)
        return AdaptivePrimalDual(*terms, tau, mu, niter=count, callback=watch)[0]

    def scheduled(gamma: float, count: int, watch: object = None) -> np.ndarray:
        """Chambolle and Pock's falling steps for strong convexity, passed as an array."""
        return fixed(1 / (1 + gamma * np.arange(count)), count, watch)

    def by_prox(count: int) -> np.ndarray:
        return pyproximal.TV(shape, lam, niter=count, rtol=0).prox(start, 1.0)

    def chambolle(count: int) -> np.ndarray:
        return denoise_tv_chambolle(problem.observed, lam, eps=0, max_num_iter=count)

    steps = np.array([1, 1.5, 0.7, 2, 0.5, 3, 0.3]) * (0.004 / lam)
    trials = best("PyProximal `PrimalDual`, fixed `tau`", problem, fixed, steps.round(4))
    trials += best("PyProximal `AdaptivePrimalDual`", problem, adaptive, steps[[0, 5, 6]].round(4))
    if not is_blurred:
        trials += best(
            "PyProximal `PrimalDual`, falling `tau`", problem, scheduled, [0.35, 0.5, 0.25, 0.7]
        )
        trials += fewest("PyProximal `TV.prox`", problem, by_prox)
        trials += fewest("scikit-image", problem, chambolle)
    return trials
