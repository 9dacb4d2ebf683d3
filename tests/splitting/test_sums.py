"""Sums with an exact prox, which every method takes."""

import itertools

import cvxpy as cp
import jax
import numpy as np
import pytest

import jaxprox as jp
from tests.catalogue import PENALTIES
from tests.problems import solve_with_cvxpy
from tests.splitting.cases import A, assert_optimal, b, squares

pytestmark = pytest.mark.usefixtures("either_default")

PARTS = {
    name: parts for name, parts in PENALTIES.items() if name not in ("NuclearNorm", "Separable")
}
PARTS["even box"] = (lambda t: jp.Box(-t, 2 * t), lambda x: (0, [x >= -0.3, x <= 0.6]))
EXACT = [
    ("L1", "Box"),
    ("Box", "ElasticNet"),
    ("L1", "TotalVariation1D"),
    ("even box", "TotalVariation1D", "L1"),
    ("L1", "GroupLasso", "L2Ball"),
    ("Simplex", "SquaredL2"),
    ("SquaredL2", "user", "SquaredL2"),
]


def total(names):
    return sum(PARTS[name][0](0.3) for name in names)


def assert_prox_is_exact(names):
    v, x = 1.5 * A[0], cp.Variable(12)
    ours = np.asarray(total(names).prox(v, 0.7))
    values, constraints = zip(*(PARTS[name][1](x) for name in names), strict=True)
    objective = sum(values) + cp.sum_squares(x - v) / 1.4
    optimum = solve_with_cvxpy(objective, itertools.chain(*constraints))
    value = total(names)(ours) + np.sum((ours - v) ** 2) / 1.4
    assert value == pytest.approx(optimum, rel=1e-8), names


@pytest.mark.parametrize("names", EXACT, ids="+".join)
def test_known_exact_proxes(names):
    assert_prox_is_exact(names)


@pytest.mark.slow
def test_every_pair_has_the_right_prox_or_none():
    num_exact = 0
    for names in itertools.product(PARTS, repeat=2):
        try:
            assert_prox_is_exact(names)
            num_exact += 1
        except TypeError as error:
            assert "PrimalDual" in str(error)
    assert 80 < num_exact < 200


def test_uneven_weights_or_bounds_spoil_the_fused_prox():
    for other in ("Box", "L1-weighted-positive"):
        with pytest.raises(TypeError, match="PrimalDual"):
            total(["TotalVariation1D", other]).prox(A[0], 1.0)


def test_the_fused_lasso_needs_no_dual():
    penalty, x = jp.L1(0.02) + jp.TotalVariation1D(0.03), cp.Variable(12)
    solution = jp.minimize(jp.LeastSquares(A, b), penalty)
    assert_optimal(solution, squares(x) + 0.02 * cp.norm1(x) + 0.03 * cp.tv(x), [], x)
    assert solution.dual is None


def test_a_lasso_in_a_box_is_the_bounded_lasso():
    ours, bounded = jp.Box(-0.5, 1) + jp.L1(0.1), jp.L1(0.1, lower=-0.5, upper=1)
    assert jax.tree.structure(ours) == jax.tree.structure(bounded)
    fits = [jp.path(jp.LeastSquares(A, b), h, num_lams=4).x for h in (ours, bounded)]
    np.testing.assert_array_equal(*fits)


def test_only_penalties_can_be_added():
    for other in (1.0, "L1", None):
        with pytest.raises(TypeError):
            jp.L1(1.0) + other
