"""A part of `make audit`, and proof that the audit can fail."""

import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest

import jaxprox as jp
from tests import catalogue
from tests.audit import bars, trial
from tests.audit.cases import LOSSES, Cell, draw
from tests.audit.cells import CASES_A_CELL, all_cells, audit, interior_cells, model_cells
from tests.audit.reference import Reference

CELLS = list(all_cells())
NEWTON = [cell for cell in CELLS if cell.method == "NewtonSR1"]
# One cell for each other method, and the losses and dtypes take turns.
OTHERS = [
    [cell for cell in CELLS if cell.method == method][3 * turn % 10]
    for turn, method in enumerate(catalogue.METHODS)
]
MODELS = [cell for cell in model_cells() if cell.penalty == "ElasticNet" and not cell.in_jax]
QUICK = [NEWTON[8], NEWTON[9], NEWTON[14], NEWTON[15], OTHERS[1], *MODELS[::4]]
# Of 30 problems, each cell must decide this many: about three fewer than it does. The steps of
# `MemorylessSR1` have units, and few of these scales suit them.
DECIDED = {
    "MemorylessSR1": 2,
    "AdaptiveSR1": 10,
    "MemorylessBFGS": 14,
    "MemorylessBFGS-inexact": 12,
    "ProximalLBFGS": 10,
    "ISTA": 10,
    "FISTA": 15,
    "HeavyBall": 12,
    "ProjectedGradient": 17,
    "ADMM": 11,
    "ConsensusADMM": 14,
}
DECIDED_BY_DEFAULT = {"float64": 27, "float32": 25}


def test_the_whole_audit_covers_ten_thousand_problems():
    assert len(set(CELLS)) * CASES_A_CELL >= 10_000
    covered = {(cell.loss, cell.method, cell.dtype) for cell in CELLS if cell.method != "default"}
    assert len(covered) == len(LOSSES) * len(trial.METHODS) * 2


@pytest.mark.parametrize(
    "cell",
    [
        pytest.param(c, marks=[] if c in QUICK else pytest.mark.slow)
        for c in NEWTON + OTHERS + MODELS
    ],
    ids=str,
)
def test_no_status_is_false(cell):
    outcomes = trial.run(cell, 30)
    assert [outcome for outcome in outcomes if outcome.fault] == []
    assert sum(bool(outcome.limit) for outcome in outcomes) <= (cell.dtype == "float32")
    least = DECIDED[cell.method] if cell in OTHERS else DECIDED_BY_DEFAULT[cell.dtype]
    assert bars.num_decided(outcomes) >= least


@pytest.mark.slow
@pytest.mark.parametrize("cell", [cell for cell in NEWTON if cell.in_jax][::3], ids=str)
def test_no_status_of_an_accelerators_program_is_false(cell):
    outcomes = audit(cell, 30, "cuda")
    assert [outcome for outcome in outcomes if outcome.fault] == []
    assert bars.num_decided(outcomes) >= DECIDED_BY_DEFAULT[cell.dtype]


@pytest.mark.slow
@pytest.mark.parametrize("cell", list(interior_cells())[::2], ids=str)
def test_no_status_of_interior_points_is_false(cell):
    outcomes = trial.run(cell, 30)
    assert [outcome for outcome in outcomes if outcome.fault] == []
    is_hard = cell.dtype == "float32" and cell.loss == "Multinomial"
    assert bars.num_decided(outcomes) >= (12 if is_hard else 22)


def test_the_bars_notice_many_excuses_and_few_decisions():
    def missed(status, limit):
        outcome = trial.Outcome(0, "", status, 1, 0.0, limit, "")
        return [line for line, is_met in bars.standings([(NEWTON[0], [outcome])]) if not is_met]

    assert missed(jp.Status.CONVERGED, "") == []
    assert ["decides 0.0%" in line for line in missed(jp.Status.STALLED, "")] == [True]
    for limit in (bars.DEPENDENT, "a new excuse"):
        assert [limit in line for line in missed(jp.Status.CONVERGED, limit)] == [True]


# Each has small residuals away from the minimum.
DECEPTIVE = {
    # Parallel columns in a group without a weight, and an outlier whose row fades.
    Cell("Poisson", "ThreeOperator", "float64", "SparseGroupLasso"): [3219266283050],
    Cell("Multinomial", "ThreeOperator", "float64", "SparseGroupLasso"): [3050022991248],
    # An intercept that rounding spoils, parallel columns, and classes that an outlier ties.
    Cell("Multinomial", "PrimalDual", "float32"): [2804258939020, 2804258939033, 2804258939099],
    # An outlier in a plain function.
    Cell("Logistic", "PrimalDual", "float32", form="function", intercept=False): [3592797288077],
    # Under a tiny penalty, columns that differ by three roundings, and by far less than one.
    Cell("Huber", "PrimalDual", "float32"): [2832159515069, 2832159515143],
    # Free columns that differ by 15 roundings, and nearly free ones that differ by three.
    Cell("Logistic", "ThreeOperator", "float32", "SparseGroupLasso"): [
        2835796470029,
        2835796470100,
    ],
    # Free columns that differ by six roundings, where the bound on the curvature is loose.
    Cell("LeastSquares", "PrimalDual", "float32", form="function", intercept=False): [
        2825497363009
    ],
    # A free coefficient that sees only counts of zero.
    Cell("Poisson", "PrimalDual", "float32"): [2685825083354],
    Cell("Poisson", "PrimalDual", "float32", form="function", intercept=False): [1703588396407],
    # Outliers fling `x` so far that its huge value passes for rounding.
    Cell("Multinomial", "ThreeOperator", "float32", "SparseGroupLasso"): [3058255456766],
    # A free coefficient that separates the labels.
    Cell("Logistic", "PrimalDual", "float32"): [3622349074599],
    Cell("Multinomial", "PrimalDual", "float32", form="function", intercept=False): [
        972586538000,  # An outlier ties two classes.
        972586538367,  # An outlier fades beside a kink.
        972586538548,  # The flat directions of a softmax mask parallel columns.
        972586538446,  # The loss vanishes, and only a term gives a minimum.
        972586538165,  # A free coefficient separates the labels.
    ],
}


@pytest.mark.slow
@pytest.mark.parametrize("cell", DECEPTIVE, ids=str)
def test_small_residuals_are_not_taken_on_trust(cell):
    outcomes = trial.run_seeds(cell, DECEPTIVE[cell] + trial.seeds(cell, 10))
    assert not any(outcome.fault or outcome.limit for outcome in outcomes[:-10])
    assert sum(o.status == jp.Status.CONVERGED and not o.fault for o in outcomes[-10:]) >= 2


@pytest.mark.slow
def test_an_outlier_flings_no_primal_dual_solve_away():
    (outcome,) = trial.run_seeds(Cell("Multinomial", "PrimalDual", "float64"), [2810310591024])
    assert outcome.error < 1e-6


@pytest.mark.slow
@pytest.mark.usefixtures("users_compiler")
def test_no_status_is_false_with_a_users_compiler():
    """Its fused products round in ways that the compiler of the other tests never does."""
    command = [sys.executable, "-m", "tests.audit", "Multinomial-default-float64-Zero"]
    subprocess.run(command, cwd=Path(__file__).parents[2], check=True)


def test_the_audit_notices_a_loose_solve(monkeypatch):
    solve = trial.solve
    monkeypatch.setattr(trial, "solve", lambda cell, case: solve(cell, case, tol=0.05))
    assert any(outcome.fault == "it is not at the minimum" for outcome in trial.run(QUICK[0], 10))


def test_the_reference_agrees_with_a_closed_form():
    cell = Cell("LeastSquares", "default", "float64", "SquaredL2", intercept=False)
    cases = [draw(cell, seed) for seed in range(20)]
    reference = Reference(cell, cases)

    def ridge(case):
        roots = np.sqrt(case.row_weights / case.row_weights.sum())
        stacked = np.vstack([roots[:, None] * case.A, case.lam**0.5 * np.eye(6)])
        lengths = np.linalg.norm(stacked, axis=0)
        return np.linalg.lstsq(stacked / lengths, np.r_[roots * case.b, [0] * 6])[0] / lengths

    exact = reference.value(np.array([ridge(case) for case in cases]))
    np.testing.assert_allclose(reference.minimum().astype(float), exact.astype(float), rtol=1e-7)
