"""A fit or a path beside several peers, each at the loosest tolerance that is accurate."""

import functools
from collections.abc import Callable
from typing import Self

import numpy as np

import jaxprox as jp
from bench.data import ACCURACY
from bench.measure import TOLERANCES, geometric_mean, header, in_turns, ms, once, row

Solver = Callable[[float], np.ndarray]
"""From a tolerance to the coefficients, one row a `lam`."""

LONGEST_CALL = 5.0


class Contest:
    """The values of `lam`, and their optima as certified by the duality gap.

    One value is a single fit, at `min_ratio` of `lambda_max`.
    """

    def __init__(
        self,
        loss: Callable[[], jp.Loss],
        penalty: jp.Penalty,
        objectives: Callable[[np.ndarray, np.ndarray], np.ndarray],
        num_lams: int,
        min_ratio: float,
    ) -> None:
        self._loss, self._penalty, self._objectives = loss, penalty, objectives
        largest = float(jp.lambda_max(loss(), penalty))
        self.lams = largest * np.geomspace(min_ratio, 1, num_lams)[::-1]
        self.first_call = once(lambda: jp.path(loss(), penalty, self.lams))[0]
        exact = jp.path(loss(), penalty, self.lams, stop="gap", tol=1e-9)
        assert exact.converged.all()
        self._optima = objectives(self.lams, np.asarray(exact.x))

    def ours(self, tol: float) -> np.ndarray:
        return np.asarray(jp.path(self._loss(), self._penalty, self.lams, tol=tol).x)

    def error(self, xs: np.ndarray) -> float:
        if len(xs) < len(self.lams):
            return np.inf
        return (self._objectives(self.lams, xs) / self._optima - 1).max()

    def accurate_call(self, solve: Solver) -> Callable[[], np.ndarray] | None:
        """None if a call, but for the first, grows too long before one is accurate."""
        for tol in TOLERANCES:
            call = functools.partial(solve, float(tol))
            seconds, xs = once(call)
            if self.error(xs) <= ACCURACY:
                return call
            if seconds > LONGEST_CALL and tol < TOLERANCES[0]:
                break
        return None


class Table:
    """Prints a row for each contest. The last peer is adelie, which is timed in its own process."""

    def __init__(self, *peers: str) -> None:
        header("data", *peers, "adelie", "jaxprox", "ratio", "first call")
        self._blanks = [""] * (len(peers) + 2)
        self._ratios: list[float] = []

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        row("geometric mean", *self._blanks, f"{geometric_mean(self._ratios):.1f}", "")
        print("\nTarget: a ratio of 2.")

    def add(
        self, name: str, A: np.ndarray, contest: Contest, peers: list[Solver], adelie: float
    ) -> None:
        calls = [contest.accurate_call(solve) for solve in (*peers, contest.ours)]
        times = iter(in_turns(*filter(None, calls), rounds=2))
        *theirs, ours = (next(times) if call else np.inf for call in calls)
        self._ratios.append(np.nanmin([*theirs, adelie]) / ours)
        cells = *map(ms, (*theirs, adelie, ours)), f"{self._ratios[-1]:.1f}", ms(contest.first_call)
        row("{}, {:,} x {:,}".format(name, *A.shape), *cells)
