"""Solves the cases of one cell, and holds each status against the reference."""

import warnings
import zlib
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.experimental.sparse import BCOO

import jaxprox as jp
from tests import catalogue
from tests.audit import bars
from tests.audit.cases import CLASSES, POWER, THETA, draw, survival_arguments
from tests.audit.cox_reference import CoxReference
from tests.audit.reference import Reference

METHODS = {name: entry[0] for name, entry in catalogue.METHODS.items()}
METHODS["NewtonSR1"] = jp.NewtonSR1()
SPLITTING_METHODS = {"PrimalDual": jp.PrimalDual(), "ThreeOperator": jp.ThreeOperator()}
_ALL_METHODS = METHODS | SPLITTING_METHODS | {"InteriorPoint": jp.InteriorPoint()}
ACCURACY = {"float64": 1e-6, "float32": 1e-4}
_COSTLY_STEPS = (
    "default",
    "NewtonSR1",
    "ADMM",
    "ConsensusADMM",
    "ProximalLBFGS",
    "MemorylessBFGS-inexact",
    "InteriorPoint",
    *SPLITTING_METHODS,
)


class Outcome(NamedTuple):
    seed: int
    traits: str
    status: jp.Status
    steps: int
    error: float  # Relative, and negative if the reference did worse.
    limit: str  # The documented limit under which a status falls, if it is not strictly true.
    fault: str  # Empty if the status is true, or falls under a limit.

    @property
    def verdict(self):
        return self.status.name


def _penalty(cell, case):
    by_column = (slice(None), None) if cell.outputs > 1 else slice(None)
    if cell.penalty == "ElasticNet":
        return jp.ElasticNet(case.lam, case.l1_ratio, case.factors[by_column])
    if cell.penalty == "SparseGroupLasso":
        groups = (np.arange(cell.shape[1]) // 2)[by_column]
        return jp.SparseGroupLasso(case.lam, groups, 1 - case.l1_ratio, case.factors[::2])
    return jp.Zero() if cell.penalty == "Zero" else getattr(jp, cell.penalty)(case.lam)


def _unchanged(x):
    return x


def _split_penalty(cell, case):
    """The same penalty, written so that it has no prox."""
    if cell.method != "ThreeOperator":
        return jp.Composed(_penalty(cell, case), _unchanged)
    half = _penalty(cell, case._replace(lam=np.asarray(case.lam / 2)))
    return half + half


def _as_function(x, loss):
    return loss(x)


def solve(cell, case, **options):
    extras = {"Huber": {"delta": case.delta}, "Multinomial": {"num_classes": CLASSES}}
    extras |= {"Tweedie": {"power": POWER}, "NegativeBinomial": {"theta": THETA}}
    extras = extras.get(cell.loss, {}) | {"sample_weight": case.row_weights}
    A = BCOO.fromdense(case.A) if cell.form == "sparse" else case.A
    if "Cox" in cell.loss:
        loss = jp.Cox(A, **survival_arguments(cell, case.b), **extras)
    else:
        loss = getattr(jp, cell.loss)(A, case.b, intercept=cell.intercept, **extras)
    if cell.in_jax:
        options["method"] = jp.NewtonSR1(engine="jax")
    elif cell.method != "default":
        options["method"] = _ALL_METHODS[cell.method]
    is_split = cell.method in SPLITTING_METHODS or cell.form == "split"
    penalty = (_split_penalty if is_split else _penalty)(cell, case)
    is_wide = cell.shape[1] > cell.shape[0]
    options["max_steps"] = 60 if is_wide else 300 if cell.method in _COSTLY_STEPS else 2000
    with warnings.catch_warnings(action="ignore", category=jp.ConvergenceWarning):
        if cell.form != "function":
            return jp.minimize(loss, penalty, **options)
        x0 = jnp.zeros((cell.shape[1], *loss.output_shape), cell.dtype)
        return jp.minimize(_as_function, penalty, x0, args=(loss,), **options)


def seeds(cell, count):
    """No two cells meet the same problem, unless they differ only in their engine."""
    name = str(cell._replace(in_jax=False))
    return [zlib.crc32(name.encode()) * 1000 + number for number in range(count)]


def _errors(cell, reference, values):
    best = reference.minimum()
    # An exact fit has no relative error, so there the predictions count, to their rounding.
    least = np.finfo(cell.dtype).eps ** 1.5 * np.median(reference.b**2, axis=1)
    least = least / ACCURACY[cell.dtype] * (cell.loss in ("LeastSquares", "Huber"))
    errors = (values - best) / np.where(abs(best) > least, abs(best), least)
    return np.where(values == best, 0, errors).astype(float)


def _fault(cell, reference, number, status, error):
    if status == jp.Status.CONVERGED and reference.has_minimum(number) is False:
        return "there is no minimum"
    if status == jp.Status.CONVERGED and not error <= ACCURACY[cell.dtype]:
        return "it is not at the minimum"
    if status == jp.Status.NO_MINIMUM and reference.has_minimum(number):
        return "there is a minimum"
    return ""


def run(cell, count):
    return run_seeds(cell, seeds(cell, count))


@np.errstate(all="ignore")
def run_seeds(cell, chosen):
    cases = [draw(cell, seed) for seed in chosen]
    solutions = jax.device_get([solve(cell, case) for case in cases])
    kind = CoxReference if "Cox" in cell.loss else Reference
    reference = kind(cell, cases)
    x = np.array([np.concatenate([*map(np.ravel, jax.tree.leaves(s.x))]) for s in solutions], float)
    values = reference.value(x)
    errors, outcomes = _errors(cell, reference, values), []
    for number, (seed, case) in enumerate(zip(chosen, cases, strict=True)):
        status, error = jp.Status(int(solutions[number].status)), errors[number]
        fault, column = _fault(cell, reference, number, status, error), None
        if fault and status == jp.Status.CONVERGED:
            column = reference.redundant_column(number, x, np.finfo(cell.dtype).eps)
        if column is not None:
            A = case.A * (np.arange(cell.shape[1]) != column)
            reduced = kind(cell, [case._replace(A=A)])
            error = _errors(cell, reduced, values[number])[0]
            fault = _fault(cell, reduced, 0, status, error)
        limit = bars.DEPENDENT * (column is not None and not fault)
        if fault and "parallel" in case.traits and status == jp.Status.NO_MINIMUM:
            limit = bars.ONLY_A_DIFFERENCE
        fault, steps = "" if limit else fault, int(solutions[number].num_steps)
        outcomes.append(Outcome(seed, case.traits, status, steps, error, limit, fault))
    return outcomes
