"""Which programs the audit runs."""

import itertools

import jax

from tests.audit.cases import LOSSES, Cell
from tests.audit.trial import ACCURACY, METHODS, run

CASES_A_CELL = 70

# Working sets, sparse products, and the penalties that are an elastic net by another name.
_DEFAULT_METHOD_ON = (
    {"penalty": "SparseGroupLasso"},
    {"shape": (30, 140)},
    {"shape": (60, 140), "form": "sparse", "intercept": False},
)
_RENAMED = ("Zero", "SquaredL2")
_WITHOUT_DUAL = (
    {"penalty": "TotalVariation1D"},
    {"form": "function", "intercept": False},
    {"penalty": "L2Norm"},
)


def all_cells():
    """Every loss, method and dtype together. Penalties and intercepts take turns."""
    for number, (loss, dtype) in enumerate(itertools.product(LOSSES, ACCURACY)):
        for turn, method in enumerate(METHODS, start=number):
            penalty = (
                "SparseGroupLasso" if turn % 3 == 0 and method != "NewtonSR1" else "ElasticNet"
            )
            yield Cell(
                loss, method, dtype, penalty, intercept=turn % 4 != 0 or method == "NewtonSR1"
            )
        for options in (*_DEFAULT_METHOD_ON, _WITHOUT_DUAL[number % 3]):
            yield Cell(loss, "default", dtype, **options)
        yield Cell(loss, "default", dtype, _RENAMED[(number + number // 2) % 2])


def audit(cell):
    """The outcomes of a cell. Its compiled code is then freed."""
    outcomes = run(cell, CASES_A_CELL)
    jax.clear_caches()
    return outcomes
