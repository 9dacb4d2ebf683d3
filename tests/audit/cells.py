"""Which programs the audit runs."""

import itertools

import jax

from jaxprox._src.support.platform import compiling_for
from tests.audit.cases import LOSSES, MODELS, Cell
from tests.audit.trial import ACCURACY, METHODS, run

CASES_A_CELL = 70

# Wide enough for working sets.
_WIDE = ({"shape": (20, 100)}, {"shape": (40, 100), "form": "sparse", "intercept": False})
_ELASTIC_NETS = ({"penalty": "Zero"}, {"penalty": "SquaredL2"})
_WITHOUT_DUAL = (
    {"penalty": "TotalVariation1D"},
    {"form": "function", "intercept": False},
    {"penalty": "L2Norm"},
)


def all_cells():
    for cell in _kinds_of_solve():
        yield cell
        has_dual = all(cell._replace(**choice) != cell for choice in _WITHOUT_DUAL)
        if cell.method in ("default", "NewtonSR1") and has_dual:
            yield cell._replace(in_jax=True)


def model_cells():
    """The losses that meet only the default method, in each engine."""
    for loss, dtype in itertools.product(MODELS, ACCURACY):
        cell = Cell(loss, "default", dtype, intercept="Cox" not in loss)
        yield from (cell, cell._replace(in_jax=True), cell._replace(penalty="SparseGroupLasso"))
        yield cell._replace(penalty="Zero")


def splitting_cells():
    """The primal-dual methods, on penalties that they must split."""
    for loss, dtype in itertools.product(LOSSES, ACCURACY):
        yield Cell(loss, "PrimalDual", dtype)
        yield Cell(loss, "ThreeOperator", dtype, "SparseGroupLasso")
        yield Cell(loss, "PrimalDual", dtype, form="function", intercept=False)


def interior_cells():
    for loss, dtype in itertools.product(LOSSES, ACCURACY):
        cell = Cell(loss, "InteriorPoint", dtype)
        yield from (cell, cell._replace(form="split"))
        yield cell._replace(form="function", intercept=False)


def _kinds_of_solve():
    """Every loss, method and dtype together. Penalties and intercepts take turns."""
    for number, (loss, dtype) in enumerate(itertools.product(LOSSES, ACCURACY)):
        for turn, method in enumerate(METHODS, start=number):
            penalty = (
                "SparseGroupLasso" if turn % 3 == 0 and method != "NewtonSR1" else "ElasticNet"
            )
            yield Cell(
                loss, method, dtype, penalty, intercept=turn % 4 != 0 or method == "NewtonSR1"
            )
        yield Cell(loss, "default", dtype, "SparseGroupLasso")
        for choices in (_WIDE, _ELASTIC_NETS, _WITHOUT_DUAL):
            yield Cell(loss, "default", dtype, **choices[(number // 2 + number % 2) % len(choices)])


def audit(cell, count, platform=None):
    """The outcomes of a cell. Its compiled code is then freed."""
    with compiling_for(platform):
        outcomes = run(cell, count)
    jax.clear_caches()
    return outcomes
