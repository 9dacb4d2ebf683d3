"""Holds the derivatives of seeded wide and badly conditioned problems against NumPy's."""

import functools
import itertools
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.flatten_util import ravel_pytree

import jaxprox as jp
from tests.audit.cases import Cell
from tests.audit.derivative_reference import Inputs, Minimiser
from tests.audit.trial import ACCURACY, seeds

CASES_A_CELL = 100
TALL, WIDE = (60, 8), (15, 90)


class Outcome(NamedTuple):
    seed: int
    traits: str
    errors: dict  # Relative, by mode and input. It is empty unless the solve converged.

    @property
    def fault(self):
        return any(error > 0.01 for error in self.errors.values())

    @property
    def verdict(self):
        if self.fault or not self.errors:
            return "wrong" if self.fault else "unconverged"
        return "NaN" if np.isnan([*self.errors.values()]).any() else "right"


def cells():
    for dtype, shape in itertools.product(ACCURACY, (TALL, WIDE)):
        for turn, loss in enumerate(("LeastSquares", "Logistic", "Poisson")):
            cell = Cell(loss, "default", dtype, intercept=turn > 0, shape=shape)
            yield from (cell, cell._replace(in_jax=True))
        cell = cell._replace(loss="LeastSquares", intercept=False)
        yield from (cell._replace(form="function"), cell._replace(method="PrimalDual"))
        yield cell._replace(form="split")
        yield cell._replace(loss="Logistic", method="InteriorPoint", intercept=True)


def _draw_matrix(rng, cell):
    (m, n), digits = cell.shape, np.finfo(cell.dtype).precision
    kinds = ["normal", "features", "scaled"] + ["parallel", "far", "powers"] * (m > n)
    A, kind = rng.normal(size=(m, n)), rng.choice(kinds)
    if kind == "features":  # As a network's last layer gives.
        A = np.maximum(rng.random((m, 8)) @ rng.normal(size=(8, n)) + 0.3 * A, 0)
        A += 0.1 * rng.random((m, n)) * (m > n)  # Without a penalty, no column may be empty.
    elif kind == "scaled":
        A *= 10 ** rng.uniform(-1, 1, n) ** rng.choice([1, 3]) * 10 ** rng.uniform(-2, 2, n)
    elif kind == "parallel":
        A[:, 1] = A[:, 0] + 10 ** rng.uniform(-0.8 * digits, -1) * A[:, 1]
    elif kind == "far":  # As a year beside a constant.
        A[:, 0] += 10 ** rng.uniform(1, 0.7 * digits)
        A[:, 1] = A[:, 1] if cell.intercept else 1
    elif kind == "powers":
        degree = rng.integers(3, 8)
        A[:, :degree] = rng.uniform(20, 70, (m, 1)) ** np.arange(1, degree + 1)
    return A, str(kind)


def _draw(cell, seed):
    """The inputs, the targets, the share of L1, and their description."""
    rng, (m, n) = np.random.default_rng(seed), cell.shape
    A, kind = _draw_matrix(rng, cell)
    deviations = A.std(axis=0)
    signal = (A - A.mean(axis=0))[:, :4] @ (rng.normal(size=4) / (deviations[:4] + 1e-9)) / 2
    b = {
        "LeastSquares": signal + 10 ** rng.uniform(-2, 0) * rng.normal(size=m),
        "Logistic": np.sign(signal + rng.logistic(size=m)),
        "Poisson": rng.poisson(np.exp(1 + signal / 2)),
    }[cell.loss]
    ratio, lam = rng.choice([0, 0, 0.5, 1]), 10 ** rng.uniform(-6 if m < n else -9, -1)
    lam *= m < n or rng.random() < 0.8
    numbers = A, 0.1 * rng.normal(size=m), rng.uniform(0.5, 2, m), np.full(n, lam)
    inputs = Inputs(*(np.asarray(part, cell.dtype) for part in numbers))
    return (
        inputs,
        b.astype(cell.dtype),
        np.dtype(cell.dtype).type(ratio),
        f"{kind} {lam=:.0e} {ratio}",
    )


def _unchanged(x):
    return x


def _as_function(x, loss):
    return loss(x)


def _solve(cell, inputs, b, l1_ratio):
    options = {"sample_weight": inputs.row_weights, "offset": inputs.offset}
    loss = getattr(jp, cell.loss)(inputs.A, b, intercept=cell.intercept, **options)
    penalty = jp.ElasticNet(1.0, l1_ratio, inputs.strengths)
    if cell.method == "PrimalDual" or cell.form == "split":
        method = None if cell.method == "default" else jp.PrimalDual()
        fit = jp.minimize(loss, jp.Composed(penalty, _unchanged), method=method, max_steps=3000)
    elif cell.method == "InteriorPoint":
        fit = jp.minimize(loss, penalty, method=jp.InteriorPoint())
    elif cell.form == "function":
        fit = jp.minimize(_as_function, penalty, 0 * inputs.strengths, args=(loss,), max_steps=3000)
    else:
        fit = jp.minimize(loss, penalty, method=jp.NewtonSR1("jax" if cell.in_jax else "auto"))
    return ravel_pytree(fit.x)[0], fit.converged


@functools.partial(jax.jit, static_argnums=0)
def _derivatives(cell, inputs, b, l1_ratio, changes, cotangent):
    solve = functools.partial(_solve, cell, b=b, l1_ratio=l1_ratio)
    x, forward, converged = jax.linearize(solve, inputs, has_aux=True)
    (reverse,) = jax.linear_transpose(forward, inputs)(cotangent)
    return x, converged, jax.lax.map(forward, changes), reverse


def _error(found, right):
    return float(np.linalg.norm(found - right) / max(np.linalg.norm(right), 1e-300))


@np.errstate(all="ignore")
def trial(cell, seed):
    (inputs, b, l1_ratio, traits), rng = _draw(cell, seed), np.random.default_rng(seed + 1)
    sizes = inputs._replace(A=inputs.A.std(axis=0), strengths=np.maximum(inputs.strengths, 1e-9))
    # Each of the four changes one input.
    changes = Inputs._make(
        np.multiply.outer(pick, size * rng.normal(size=part.shape)).astype(cell.dtype)
        for pick, size, part in zip(np.eye(4), sizes, inputs, strict=True)
    )
    if not inputs.strengths.any():  # A negative strength is no problem to be differentiated in.
        changes = changes._replace(strengths=0 * changes.strengths)
    row = np.append(inputs.A[0] * rng.uniform(1, 1 + rng.choice([0, 1]), cell.shape[1]), 1)
    row[:-1] += rng.choice([0, 1]) * rng.normal(size=cell.shape[1])  # It wakes a dead feature.
    cotangent = row[: cell.shape[1] + cell.intercept].astype(cell.dtype)  # As of a prediction.
    x, converged, forward, reverse = jax.device_get(
        _derivatives(cell, inputs, b, l1_ratio, changes, jnp.asarray(cotangent))
    )
    if not (converged and (exact := Minimiser(cell.loss, inputs, b, l1_ratio, x)).is_certain):
        return Outcome(seed, traits, {})
    errors = {}
    for number, (name, right) in enumerate(exact.reverse(cotangent)._asdict().items()):
        change = [part[number] for part in changes]
        errors[f"forward in {name}"] = _error(forward[number], exact.forward(change))
        errors[f"reverse in {name}"] = _error(reverse[number], right)
    return Outcome(seed, traits, errors)


def run(cell, count):
    return [trial(cell, seed) for seed in seeds(cell, count)]


def audit(cell):
    outcomes = run(cell, CASES_A_CELL)
    jax.clear_caches()
    return outcomes
