"""Seeded problems for every loss and penalty that the native engine has."""

import contextlib
import copy
import functools
import subprocess
import sys
import textwrap
from pathlib import Path
from unittest import mock

import cvxpy as cp
import numpy as np
import scipy.sparse as sp

import jaxprox as jp
from jaxprox._src.native import host_call
from tests.problems import solve_with_cvxpy

NATIVE, JAX = jp.NewtonSR1(engine="native"), jp.NewtonSR1(engine="jax")
LOSSES = ("LeastSquares", "Huber", "Logistic", "Poisson", "Multinomial")
PENALTIES = ("L1", "ElasticNet", "GroupLasso", "SparseGroupLasso")
FORMS = {
    "wide": (30, 70, 1),
    "tall": (160, 36, 1),
    "sparse": (90, 120, 0.07),
    "thin": (90, 40, 0.15),
}


class Case:
    """Weighted rows, weighted coefficients with one free, and scattered groups."""

    def __init__(self, loss, penalty, form, seed, intercept=True, dtype=np.float64):
        rng = np.random.default_rng(seed)
        rows, columns, density = FORMS[form]
        self.loss_name, self.penalty_name, self.intercept = loss, penalty, intercept
        self.outputs = 3 if loss == "Multinomial" else 1
        pattern = np.random.default_rng(0).random((rows, columns)) < density  # One shape a form.
        pattern[:, 0] = True
        self.A = (pattern * rng.normal(size=(rows, columns))).astype(dtype)
        self.matrix = self.A if density == 1 else sp.csr_array(self.A)
        signal = self.A[:, 1:9] @ rng.normal(size=(8, self.outputs)) / 2
        noisy = signal + rng.gumbel(size=signal.shape)
        self.b = {
            "Logistic": np.sign(noisy[:, 0] - 0.4),
            "Poisson": rng.poisson(np.exp(signal[:, 0] / 2)),
            "Multinomial": noisy.argmax(axis=1),
        }.get(loss, noisy[:, 0])
        self.row_weights = rng.integers(0, 6, rows)
        self.factors = np.r_[0, rng.uniform(0.5, 2, columns - 1)]
        self.labels = rng.permutation(columns) // 4
        self.group_weights = rng.uniform(0.5, 2, self.labels.max() + 1)
        self.lam = 0.2 * density**0.5 * 10 ** rng.uniform(-1.3, 0)

    def loss(self):
        extra = {"Huber": {"delta": 0.6}, "Multinomial": {"num_classes": 3}}.get(self.loss_name, {})
        options = {"sample_weight": self.row_weights, "intercept": self.intercept, **extra}
        return getattr(jp, self.loss_name)(self.matrix, self.b, **options)

    def penalty(self):
        by_column = (slice(None), None) if self.outputs > 1 else slice(None)
        factors, labels = self.factors[by_column], self.labels[by_column]
        return {
            "L1": lambda: jp.L1(self.lam, factors),
            "ElasticNet": lambda: jp.ElasticNet(self.lam, 0.7, factors, positive=True),
            "GroupLasso": lambda: jp.GroupLasso(self.lam, labels, self.group_weights),
            "SparseGroupLasso": lambda: jp.SparseGroupLasso(
                self.lam, labels, 0.4, self.group_weights
            ),
        }[self.penalty_name]()

    @functools.cached_property
    def _in_cvxpy(self):
        x, offset = cp.Variable((self.A.shape[1], self.outputs)), cp.Variable((1, self.outputs))
        z = self.A.astype(float) @ x + self.intercept * np.ones((len(self.b), 1)) @ offset
        b = self.b
        rows = {
            "LeastSquares": lambda: cp.square(z[:, 0] - b) / 2,
            "Huber": lambda: cp.huber(z[:, 0] - b, 0.6) / 2,
            "Logistic": lambda: cp.logistic(cp.multiply(-b, z[:, 0])),
            "Poisson": lambda: cp.exp(z[:, 0]) - cp.multiply(b, z[:, 0]),
            "Multinomial": lambda: cp.log_sum_exp(z, 1) - cp.sum(cp.multiply(np.eye(3)[b], z), 1),
        }[self.loss_name]()
        norms = [cp.norm(x[self.labels == g], "fro") for g in range(len(self.group_weights))]
        groups, sizes = self.group_weights @ cp.hstack(norms), cp.sum(self.factors @ cp.abs(x))
        penalty = {
            "L1": sizes,
            "ElasticNet": 0.7 * sizes + 0.15 * cp.sum(self.factors @ cp.square(x)),
            "GroupLasso": groups,
            "SparseGroupLasso": 0.4 * cp.sum(cp.abs(x)) + 0.6 * groups,
        }[self.penalty_name]
        return x, offset, self.row_weights / self.row_weights.sum() @ rows + self.lam * penalty

    def optimum(self):
        x, _, value = self._in_cvxpy
        return solve_with_cvxpy(value, [x >= 0] if self.penalty_name == "ElasticNet" else [])

    def value(self, model):
        """The objective by CVXPY's own arithmetic."""
        x, offset, value = self._in_cvxpy
        coef, intercept = model if self.intercept else (model, np.zeros(self.outputs))
        x.value = np.asarray(coef, float).reshape(x.shape)
        offset.value = np.asarray(intercept, float).reshape(offset.shape)
        return value.value


@contextlib.contextmanager
def recorded_calls():
    """A list that gains a copy of the arguments of each call of the engine from NumPy."""
    calls, perform = [], host_call.perform

    def record(*arguments):
        calls.append(copy.deepcopy(arguments))
        perform(*arguments)

    with mock.patch.object(host_call, "perform", record):
        yield calls


def denoising_call(members, rows, columns, steps):
    """The settings, inputs and outputs for so many steps on each of these images."""
    noisy = np.random.default_rng(0).random((members, rows, columns))
    settings = dict(is_double=1, is_isotropic=1, planes=1, history_length=2)
    numbers = dict(offset=0, lam=1, lower=0, upper=2, lowest=0, highest=2, tol=0)
    numbers.update(least_curvature=1, typical_curvature=1)
    inputs = {name: np.full(members, float(number)) for name, number in numbers.items()}
    inputs |= {name: np.zeros_like(noisy) for name in ("slope", "start_down", "start_across")}
    inputs.update(curvature=np.ones_like(noisy), centre=noisy, start_x=noisy)
    inputs["max_steps"] = np.full(members, steps, np.int32)
    outputs = {name: np.zeros_like(noisy) for name in ("x", "down", "across")}
    outputs |= {name: np.zeros(members, np.int32) for name in ("status", "num_steps")}
    outputs |= {name: np.zeros(members) for name in ("value", "residual")}
    outputs["history"] = np.zeros((members, 2, 3))
    return dict(settings, rows=rows, columns=columns), inputs, outputs


def in_new_process(code, **options):
    """Starts a program that uses the engine under test."""
    start = "import tests.native.conftest, jax, numpy as np, jaxprox as jp\n"
    command = [sys.executable, "-c", start + textwrap.dedent(code)]
    pipes = {"stdout": subprocess.PIPE, "stderr": subprocess.PIPE, "text": True}
    return subprocess.Popen(command, cwd=Path(__file__).parents[2], **pipes, **options)


def output_of(code):
    process = in_new_process(code)
    output, errors = process.communicate()
    assert process.returncode == 0, errors
    return output
