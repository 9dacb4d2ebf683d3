"""Seeded problems with outliers, nearly parallel columns, wild scales and separable labels."""

from typing import NamedTuple

import numpy as np

LOSSES = ("LeastSquares", "Huber", "Logistic", "Poisson", "Multinomial")
MODELS = ("Gamma", "Tweedie", "NegativeBinomial", "Cox", "LateCox")
CLASSES, POWER, THETA = 3, 1.3, 2.5


class Cell(NamedTuple):
    """What one compiled program is: all its problems have the same shapes."""

    loss: str
    method: str
    dtype: str
    penalty: str = "ElasticNet"
    intercept: bool = True
    shape: tuple = (30, 6)
    form: str = "dense"  # Or "sparse", a plain "function", or "split" for a `Composed` penalty.
    in_jax: bool = False  # Whether `NewtonSR1` is kept from the native engine.

    def __str__(self):
        rows, columns = self.shape
        data = f"{rows}x{columns}-{self.form}" + "-intercept" * self.intercept
        return (
            "-".join([self.loss, self.method, self.dtype, self.penalty, data])
            + "-jax" * self.in_jax
        )

    @property
    def outputs(self):
        return CLASSES if self.loss == "Multinomial" else 1


class Case(NamedTuple):
    """One problem. Every number is exact in the dtype of its cell."""

    A: np.ndarray
    b: np.ndarray
    row_weights: np.ndarray
    lam: float
    l1_ratio: float
    factors: np.ndarray  # On the penalty, one a column. A pair of columns is a group.
    delta: float
    traits: str


def survival_arguments(cell, b):
    """`b` is the time, with a minus if it is censored."""
    places, options = np.arange(len(b)), {"time": abs(b), "event": b > 0}
    if cell.loss == "LateCox":
        options |= {"start": abs(b) / 2 * (places % 3 == 0), "strata": places % 2}
    return options


def _targets(rng, loss, signal):
    if loss == "Multinomial":
        return (signal + rng.gumbel(size=signal.shape)).argmax(axis=1).astype(float)
    signal = signal[:, 0]
    if loss == "Logistic":
        return np.sign(signal + rng.logistic(size=len(signal)))
    if "Cox" in loss:
        is_event = (rng.random(len(signal)) < 0.7) | (np.arange(len(signal)) == 0)
        return np.ceil(20 * rng.exponential(np.exp(-signal / 2))) * (2.0 * is_event - 1)
    if loss == "Gamma":
        return rng.gamma(0.7, np.exp(signal / 2 + 4 * rng.normal()))
    if loss in ("Poisson", *MODELS):
        return rng.poisson(np.exp(np.clip(signal / 2 + rng.normal(), -5, 5))).astype(float)
    return signal + rng.normal() + 10 ** rng.uniform(-2, 0.5) * rng.normal(size=len(signal))


def draw(cell, seed):
    rng = np.random.default_rng(seed)
    (m, n), traits = cell.shape, []

    def has(trait, chance):
        if rng.random() < chance:
            traits.append(trait)
        return trait in traits

    A = rng.normal(size=(m, n)) + rng.uniform(0, 1) * rng.normal(size=(m, 1))
    if cell.form == "sparse":
        A *= (rng.random((m, n)) < 0.05) | (np.arange(n) < 6)
    truth = rng.normal(size=(n, cell.outputs)) * (np.arange(n) < 4)[:, None]
    b = _targets(rng, cell.loss, A @ truth * rng.uniform(0.2, 1.5))
    if has("parallel", 0.4):  # What tells the two columns apart also predicts the targets.
        first, second = rng.choice(6, 2, replace=False)
        base = np.ones(m) if rng.random() < 0.2 else A[:, first]
        A[:, second] = base + 10 ** rng.uniform(-10, -1) * A[:, second]
    if cell.loss not in (*LOSSES[:2], "Gamma") and has("separated", 0.1):
        rows = rng.choice(m, rng.choice([1, 4, m]), replace=False)
        b[rows] = (
            np.where(rows > 0, -abs(b[rows]), b[0])
            if "Cox" in cell.loss
            else cell.loss == "Logistic"
        )
        A[:, -1] = np.isin(np.arange(m), rows) ^ (rng.random() < 0.5)
    y = b / b.mean() if cell.loss == "Gamma" else 1 / abs(b) if "Cox" in cell.loss else b
    pulls = np.abs((y - y.mean() + 0.1) @ A) / m
    if has("outlier", 0.4):
        for _ in range(rng.integers(1, 3)):
            A[rng.integers(m), rng.integers(6)] = rng.choice([-1, 1]) * min(
                10 ** rng.uniform(3, 11), 999999999
            )
    if cell.loss in ("LeastSquares", "Huber", "Poisson", *MODELS[:3]) and has("far target", 0.1):
        b[rng.integers(m)] = np.round(10 ** rng.uniform(2, 9))
    scales = np.ones(n)
    if has("scaled", 0.5):
        scales *= 10 ** rng.uniform(-6, 6, n if rng.random() < 0.5 else 1)
    unit = 10 ** rng.uniform(-6, 6) if cell.loss in LOSSES[:2] and has("units", 0.3) else 1.0
    depth = rng.uniform(-10 if has("tiny lam", 0.3) else -3, 0.3)
    lam = 0.0 if has("no lam", 0.08) else unit * np.median(pulls * scales) * 10**depth
    factors = np.ones(n)
    if has("factors", 0.3):
        factors = rng.uniform(0.2, 2, n) * (rng.random(n) > 1 / n)
    row_weights = rng.integers(0, 4, m) + (np.arange(m) == 0) if has("weights", 0.2) else np.ones(m)
    l1_ratio = rng.choice([1, 1, 1, 0.5, 0.99, 0])
    numbers = A * scales, b * unit, row_weights, lam, l1_ratio, factors, unit * rng.uniform(0.2, 2)
    return Case(*(np.asarray(value, cell.dtype) for value in numbers), ", ".join(traits))
