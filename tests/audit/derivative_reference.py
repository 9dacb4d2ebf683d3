"""The derivatives of an elastic net's minimiser, by Newton's method and QR in NumPy."""

from typing import NamedTuple

import numpy as np
from scipy.linalg import solve_triangular
from scipy.special import expit


class Inputs(NamedTuple):
    """What is differentiated. `strengths` holds the penalty's for each column."""

    A: np.ndarray
    offset: np.ndarray
    row_weights: np.ndarray
    strengths: np.ndarray


class Minimiser:
    """The last column of `A` is the intercept's, if the start has an entry for it.

    Attributes:
        is_certain: Whether the conditions for a minimum hold, with no kink within rounding.
    """

    def __init__(self, loss, inputs, b, l1_ratio, start):
        A, self.offset, weights, strengths = (np.asarray(part, float) for part in inputs)
        self.loss, self.b, self.ratio, self.n = loss, np.asarray(b, float), l1_ratio, A.shape[1]
        extra = len(start) - self.n
        self.A = np.pad(A, [(0, 0), (0, extra)], constant_values=1)
        self.total, self.weights = weights.sum(), weights / weights.sum()
        self.thresholds, self.ridges = np.outer(
            [l1_ratio, 1 - l1_ratio], np.pad(strengths, (0, extra))
        )
        self.x, self.is_certain = np.asarray(start, float), False
        self.signs = np.sign(self.x)
        for _ in range(300):
            if self._step():
                break

    def _linearise(self):
        z = self.A.astype(np.longdouble) @ self.x + self.offset
        self.slopes, curvatures = {
            "LeastSquares": lambda: (z - self.b, 1 + 0 * z),
            "Logistic": lambda: (-self.b * expit(-self.b * z), expit(z) * expit(-z)),
            "Poisson": lambda: (np.exp(z) - self.b, np.exp(z)),
        }[self.loss]()
        self.curvatures = self.weights * curvatures.astype(float)
        self.used = (self.signs != 0) | (self.thresholds == 0)
        # With more columns than rows, the trace gives a long step, which ends at a change of sign.
        ridges = self.ridges + 1e-32 * self.curvatures @ self.A**2
        rows = np.vstack([self.curvatures[:, None] ** 0.5 * self.A, np.diag(ridges**0.5 + 1e-100)])
        self.Q, self.R = np.linalg.qr(rows[:, self.used])

    def _solve(self, force, dual=0.0):
        """The move that a force and a dual cause, and the dual's change with it."""
        roots, move = self.curvatures**0.5, np.zeros(len(self.x))
        top, dual = self.Q[: len(roots)], np.asarray(dual + 0 * roots, float)
        half = solve_triangular(self.R, np.float64(force[self.used]), trans="T", check_finite=False)
        half -= (dual / roots) @ top
        move[self.used] = solve_triangular(self.R, half, check_finite=False)
        return move, dual + roots * (top @ half)

    def _step(self):
        """Newton's step, cut at the first change of sign. After a short one, a column may enter."""
        self._linearise()
        pull = self.thresholds * self.signs + self.ridges * self.x
        move, self.dual = self._solve(-pull, self.weights * self.slopes)
        if not np.isfinite(move).all():
            return True
        crosses = (self.thresholds > 0) & (self.signs * (self.x + move) < 0)
        shares = np.where(crosses, -self.x / np.where(crosses, move, 1), 1)
        self.x = self.x + shares.min() * move
        if crosses.any():
            self.x[shares.argmin()] = self.signs[shares.argmin()] = 0
            return False
        lengths = np.linalg.norm(self.A, axis=0)
        if np.linalg.norm(lengths * move) > 1e-5 * np.linalg.norm(lengths * self.x):
            return False
        gradient = self.dual @ self.A
        excess = np.where(
            self.used, -1, abs(gradient) / np.where(self.used, 1, self.thresholds) - 1
        )
        if excess.max() > 0:
            self.signs[excess.argmax()] = -np.sign(gradient[excess.argmax()])
            return False
        self.is_certain = excess.max() < -1e-9
        return True

    def _by_strength(self):
        return (self.ratio * np.sign(self.x) + (1 - self.ratio) * self.x)[: self.n]

    def forward(self, change):
        A, offset, weights, strengths = (np.asarray(part, float) for part in change)
        force = np.zeros(len(self.x))
        force[: self.n] = -self.dual @ A - strengths * self._by_strength()
        dual = self.curvatures * (A @ self.x[: self.n] + offset)
        dual += self.dual * (weights / self.weights - weights.sum()) / self.total
        return self._solve(force, dual)[0]

    def reverse(self, cotangent):
        move, dual = self._solve(-np.asarray(cotangent, float))
        by_row = dual / self.curvatures * self.dual
        return Inputs(
            (np.outer(self.dual, move) + np.outer(dual, self.x))[:, : self.n],
            dual,
            (by_row / self.weights - by_row.sum()) / self.total,
            move[: self.n] * self._by_strength(),
        )
