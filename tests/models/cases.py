"""Seeded problems with offsets and weights for every loss, each restated in CVXPY."""

import cvxpy as cp
import numpy as np
import pytest
import scipy.sparse as sp

import jaxprox as jp
from tests.problems import solve_with_cvxpy

NATIVE, JAX = jp.NewtonSR1(engine="native"), jp.NewtonSR1(engine="jax")
SOLVES = pytest.mark.parametrize(
    ("method", "dtype"),
    [
        pytest.param(NATIVE, np.float64, id="native-float64", marks=pytest.mark.cpu),
        pytest.param(NATIVE, np.float32, id="native-float32", marks=pytest.mark.cpu),
        pytest.param(JAX, np.float32, id="jax-float32", marks=pytest.mark.slow),
    ],
)
LOSSES = (
    *("Gamma", "Tweedie", "NegativeBinomial", "Multitask", "Cox", "Breslow"),
    *("LeastSquares", "Huber", "Logistic", "Poisson", "Multinomial"),
)
PENALTIES = ("L1", "bounded L1", "bounded ElasticNet", "SparseGroupLasso")
FORMS = {"tall": (70, 8, 1), "wide": (40, 100, 1), "sparse": (60, 100, 0.07)}


def cox_terms(time, event, start=None, strata=None, ties="efron", sample_weight=None):
    """By the textbook: each event's weight, and the weight of every row in its denominator."""
    ones = np.ones(len(time))
    w = ones if sample_weight is None else np.asarray(sample_weight, float)
    start, strata = -np.inf * ones if start is None else start, ones if strata is None else strata
    counts = (np.asarray(event) == 1) & (w > 0)
    for stratum, moment in sorted(set(zip(strata[counts], time[counts], strict=True))):
        at_risk = (strata == stratum) & (start < moment) & (moment <= time)
        tied = at_risk & counts & (time == moment)
        for gone in range(tied.sum()):
            share = gone / tied.sum() if ties == "efron" else 0
            yield w[tied].mean(), w * (at_risk - share * tied)


def cox_value(z, time, event, **options):
    w = options.get("sample_weight", np.ones(len(z)))
    logs = sum(
        weight * np.logaddexp.reduce(z[row > 0] + np.log(row[row > 0]))
        for weight, row in cox_terms(time, event, **options)
    )
    return (logs - (w * event) @ z) / w.sum()


class Model:
    """A loss by its name. `arguments` are those that it takes after `A`."""

    def __init__(self, name, form="tall", seed=0, dtype=np.float64):
        rng = np.random.default_rng(seed)
        rows, columns, density = FORMS[form]
        self.name, self.outputs = name, (3,) if name in ("Multitask", "Multinomial") else ()
        pattern = np.random.default_rng(0).random((rows, columns)) < density
        pattern[:, 0] = True
        self.A = (pattern * rng.normal(0.3, size=(rows, columns))).astype(np.float32).astype(dtype)
        self.matrix = self.A if density == 1 else sp.csr_array(self.A)
        self.offset = rng.normal(size=(rows, *self.outputs[: seed % 2 == 0])) / 2
        self.weights = rng.integers(0, 6, rows) / 2
        z = self.A[:, 1:6] @ rng.normal(size=(5, *self.outputs)) / 2
        noisy, counts = z + rng.gumbel(size=z.shape), rng.poisson(np.exp(z) * rng.gamma(2))
        self.kind, self.intercept = getattr(jp, name, jp.LeastSquares), True
        self.arguments = {
            "Gamma": lambda: {"b": 300 * rng.gamma(1.5, np.exp(z))},
            "Tweedie": lambda: {"b": counts * rng.gamma(2, size=rows), "power": 1.3},
            "NegativeBinomial": lambda: {"b": counts, "theta": (2.5, 0.4)[seed % 2]},
            "Poisson": lambda: {"b": counts},
            "Logistic": lambda: {"b": np.sign(noisy - 0.4)},
            "Multinomial": lambda: {"b": noisy.argmax(axis=1), "num_classes": 3},
        }.get(name, lambda: {"b": noisy})()
        if name in ("Cox", "Breslow"):
            time = np.ceil(8 * rng.exponential(np.exp(-z)))
            self.kind, self.intercept = jp.Cox, False
            self.arguments = {
                "time": time,
                "event": rng.random(rows) < 0.7,
                "start": np.floor(time * rng.random(rows) ** 3),
                "strata": rng.integers(0, 2, rows),
                "ties": "efron" if name == "Cox" else "breslow",
            }
        self.shape = columns, *self.outputs
        self.lam = 0.2 * density**0.5 * 10 ** rng.uniform(-0.8, 0)
        self.factors = self._by_column(np.r_[0, rng.uniform(0.5, 2, columns - 1)])
        self.lower = self._by_column(rng.choice([-np.inf, -0.1, 0, -1e6], columns))
        self.upper = self._by_column(rng.choice([np.inf, 0.15, 0.05], columns))
        self.lower[-1], self.upper[-2], self.lower[-2] = 0.02, -0.03, -np.inf  # Not even zero.
        self.labels = self._by_column(rng.permutation(columns) // 4)

    def _by_column(self, values):
        return np.broadcast_to(values, self.shape[::-1]).T.copy()

    def loss(self, **changes):
        options = {"A": self.matrix, "sample_weight": self.weights, "offset": self.offset}
        options |= {"intercept": True} if self.intercept else {}
        return self.kind(**options | self.arguments | changes)

    def penalty(self, name, lam=None):
        lam, bounds = self.lam if lam is None else lam, {"lower": self.lower, "upper": self.upper}
        return {
            "L1": lambda: jp.L1(lam, self.factors),
            "bounded L1": lambda: jp.L1(lam, self.factors, **bounds),
            "bounded ElasticNet": lambda: jp.ElasticNet(lam, 0.7, self.factors, **bounds),
            "SparseGroupLasso": lambda: jp.SparseGroupLasso(
                lam, self.labels, 0.4, feature_weights=self.factors
            ),
            "MCP": lambda: jp.MCP(lam, weights=self.factors),
            "SCAD": lambda: jp.SCAD(lam, weights=self.factors),
        }[name]()

    def loss_in_cvxpy(self, coef, intercept):
        z, w, options = self.A.astype(float) @ coef, self.weights, self.arguments
        if self.outputs:
            z = z + np.ones((len(w), 1)) @ cp.reshape(intercept, (1, 3), "C")
            z = z + np.broadcast_to(self.offset.T, z.shape[::-1]).T
        else:
            z = z + self.offset + self.intercept * intercept
        if self.kind is jp.Cox:
            terms = cox_terms(**options, sample_weight=w)
            logs = sum(c * cp.log_sum_exp(z[row > 0] + np.log(row[row > 0])) for c, row in terms)
            return (logs - (w * options["event"]) @ z) / w.sum()
        b, p, theta = options["b"], options.get("power"), options.get("theta")
        rows = {
            "Gamma": lambda: cp.exp(np.log(b) - z) + z,
            "Tweedie": lambda: (
                cp.exp((2 - p) * z) / (2 - p) + cp.multiply(b / (p - 1), cp.exp((1 - p) * z))
            ),
            "NegativeBinomial": lambda: (
                cp.multiply(b + theta, cp.logistic(z - np.log(theta)) + np.log(theta))
                - cp.multiply(b, z)
            ),
            "Multitask": lambda: cp.sum(cp.square(z - b), axis=1) / 2,
            "LeastSquares": lambda: cp.square(z - b) / 2,
            "Huber": lambda: cp.huber(z - b) / 2,
            "Logistic": lambda: cp.logistic(cp.multiply(-b, z)),
            "Poisson": lambda: cp.exp(z) - cp.multiply(b, z),
            "Multinomial": lambda: cp.log_sum_exp(z, 1) - cp.sum(cp.multiply(np.eye(3)[b], z), 1),
        }[self.name]()
        return w / w.sum() @ rows

    def _objective(self, penalty, coef, intercept):
        sizes = cp.sum(cp.multiply(self.factors, cp.abs(coef)))
        if penalty == "bounded ElasticNet":
            sizes = 0.7 * sizes + 0.15 * cp.sum(cp.multiply(self.factors, cp.square(coef)))
        if penalty == "SparseGroupLasso":
            norms = (cp.norm(coef[self.labels == label]) for label in np.unique(self.labels))
            sizes = 0.4 * sizes + 0.6 * sum(norms)
        return self.loss_in_cvxpy(coef, intercept) + self.lam * sizes

    def optimum(self, penalty):
        coef, limits = cp.Variable(self.shape), []
        if penalty.startswith("bounded"):
            limits = [coef >= self.lower.clip(-50), coef <= self.upper.clip(max=50)]
        return solve_with_cvxpy(self._objective(penalty, coef, cp.Variable(self.outputs)), limits)

    def parts(self, x):
        return [np.asarray(part, float) for part in (x if self.intercept else (x, 0))]

    def value(self, penalty, x):
        """The objective by CVXPY's own arithmetic, at a point that must keep any bounds."""
        coef, intercept = self.parts(x)
        if penalty.startswith("bounded"):
            np.testing.assert_allclose(coef, coef.clip(self.lower, self.upper), rtol=1e-7)
        return self._objective(penalty, cp.Constant(coef), cp.Constant(intercept)).value

    def gradient(self, x):
        """That of the loss in the coefficients, by CVXPY or, for Cox, by the textbook."""
        if self.kind is jp.Cox:
            risks, w = np.exp(self.A @ self.parts(x)[0] + self.offset), self.weights
            terms = cox_terms(**self.arguments, sample_weight=w)
            expected = sum(weight * row * risks / (row @ risks) for weight, row in terms)
            return self.A.T @ (expected - w * self.arguments["event"]) / w.sum()
        coef, intercept = cp.Variable(self.shape), cp.Constant(self.parts(x)[1])
        coef.value = self.parts(x)[0]
        gradient = self.loss_in_cvxpy(coef, intercept).grad[coef]
        return gradient.toarray().reshape(self.shape, order="F")
