"""The minimisers of interior points, against CVXPY, closed forms and certified optima."""

import csv
import functools

import cvxpy as cp
import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.io
import scipy.sparse as sp

import jaxprox as jp
from tests.catalogue import LOSSES, A, b
from tests.interior.cases import KINKED, METHOD, C, c, mean_square, quadratic
from tests.problems import lasso, solve_with_cvxpy

both_dtypes = pytest.mark.parametrize("dtype", [np.float64, np.float32])


def restated(name, t=0.3):
    x = cp.Variable(12)
    value, constraints = KINKED[name][1](x, t)
    objective = cp.sum_squares(A @ x - b) / 80 + value
    return solve_with_cvxpy(objective, constraints), x.value, x, objective, constraints


@pytest.mark.parametrize(
    "dtype", [np.float64, pytest.param(np.float32, marks=pytest.mark.slow)], ids=["64", "32"]
)
@pytest.mark.parametrize("name", KINKED)
def test_every_kind_of_kink(name, dtype):
    optimum, minimiser, x, objective, constraints = restated(name)
    loss, penalty = jp.LeastSquares(A.astype(dtype), b.astype(dtype)), KINKED[name][0](0.3)
    fit = jp.minimize(loss, penalty, np.full(12, 7, dtype), method=METHOD)  # It is infeasible.
    x.value, accuracy = np.asarray(fit.x, float), 1e-6 if dtype == np.float64 else 1e-4
    assert fit.converged and fit.num_steps <= 20 and fit.x.dtype == dtype
    np.testing.assert_allclose([objective.value, fit.value], optimum, rtol=accuracy)
    assert all(np.max(constraint.violation()) <= accuracy for constraint in constraints)
    assert np.isfinite(penalty(fit.x))
    for edge in (0, -0.5, 0.25, 0.3, 0.5, 1):
        np.testing.assert_array_equal(fit.x == dtype(edge), abs(minimiser - edge) < 1e-7)


@pytest.mark.parametrize("method", [METHOD, jp.PrimalDual()], ids=repr)
def test_a_matrix_with_no_rows_has_an_empty_dual(method):
    def solve(**options):
        rules = jp.Composed(jp.Box(0, 0), sp.csr_array((0, 12))) + jp.Composed(
            jp.L1(0.1), np.eye(12)
        )
        return jp.minimize(jp.LeastSquares(A, b), rules, method=method, **options)

    fit = solve(dual0=solve().dual)
    assert [part.shape for part in fit.dual] == [(0,), (12,)]
    np.testing.assert_allclose(fit.x, lasso(A, b, 0.1), atol=1e-3)


def test_the_pieces_of_a_signal_are_exactly_level():
    fit = jp.minimize(
        jp.LeastSquares(A, b),
        KINKED["fused, in one dimension"][0](0.3),
        np.full(12, 7.0),
        method=METHOD,
    )
    is_level = abs(np.diff(restated("fused, in one dimension")[1])) < 1e-7
    np.testing.assert_array_equal(np.diff(fit.x) == 0, is_level)


@pytest.mark.slow
@pytest.mark.parametrize("name", sorted(LOSSES.keys() - {"Multinomial"}))
def test_every_loss_with_an_intercept_under_constraints(name):
    kind, targets, rows = LOSSES[name]
    x, intercept = cp.Variable(12), cp.Variable()
    rule = C @ x <= c
    optimum = solve_with_cvxpy(cp.sum(rows(A @ x + intercept)) / 40 + 0.02 * cp.norm1(x), [rule])
    loss = kind(sp.csr_array(A) if name == "Huber" else A, targets, intercept=True)
    fit = jp.minimize(loss, jp.L1(0.02) + jp.Composed(jp.Box(-np.inf, c), C), method=METHOD)
    assert fit.converged and fit.value == pytest.approx(optimum, rel=1e-6)
    np.testing.assert_allclose(fit.dual, rule.dual_value, atol=1e-5)


def test_a_pytree_with_a_penalty_for_each_part():
    def loss(x):
        return mean_square(jnp.concatenate([x["a"], x["b"].ravel()]), A, b)

    penalty = jp.Separable({"a": jp.L1(0.1), "b": jp.Simplex(2.0) + jp.Box(0, 0.9)})
    fit = jp.minimize(loss, penalty, {"a": np.zeros(4), "b": np.zeros((2, 4))}, method=METHOD)
    x = cp.Variable(12)
    rules = [x[4:] >= 0, x[4:] <= 0.9, cp.sum(x[4:]) == 2]
    solve_with_cvxpy(cp.sum_squares(A @ x - b) / 80 + 0.1 * cp.norm1(x[:4]), rules)
    np.testing.assert_allclose(np.r_[fit.x["a"], fit.x["b"].ravel()], x.value, atol=1e-6)


@pytest.mark.parametrize("centre, spread", [(0, 1), (1990, 12), (310.0, 0.3), (-5e4, 100)])
def test_a_line_far_from_zero_in_float32_by_default(centre, spread):
    rng = np.random.default_rng(1)
    columns = np.c_[centre + spread * rng.normal(size=300), np.ones(300)].astype(np.float32)
    targets = (3 * (columns[:, 0] - centre) / spread + rng.normal(size=300)).astype(np.float32)
    fit = jp.minimize(mean_square, None, np.zeros(2, np.float32), args=(columns, targets))
    right = np.linalg.lstsq(columns.astype(float), targets)[0]
    assert fit.converged and fit.x[0] == pytest.approx(right[0], rel=1e-3)


@pytest.mark.parametrize("distance", [1, 1e-3, 1e-6, 1e-9])
def test_the_steps_do_not_depend_on_the_conditioning(distance):
    columns = np.c_[A[:, :1] + distance * A[:, 1:2], A[:, :1], A[:, 2:]] * np.logspace(-4, 4, 12)
    fit = jp.minimize(mean_square, jp.L1(0.0), np.zeros(12), args=(columns, b))
    least = np.mean((A @ np.linalg.lstsq(A, b)[0] - b) ** 2) / 2  # The two span the same space.
    assert fit.converged and fit.num_steps <= 10 and fit.value == pytest.approx(least, rel=1e-6)


@both_dtypes
def test_a_full_set_of_dummies_sends_nothing_far_away(dtype):
    rng = np.random.default_rng(0)
    columns = np.c_[rng.normal(size=500), np.eye(3)[rng.integers(0, 3, 500)], np.ones(500)]
    targets, x = columns @ rng.normal(size=5) + rng.normal(size=500), cp.Variable(5)
    fit = jp.minimize(None, jp.Composed(jp.L1(1.0), columns.astype(dtype), targets.astype(dtype)))
    assert fit.converged and abs(fit.x).max() < 100
    assert fit.value == pytest.approx(solve_with_cvxpy(cp.norm1(columns @ x - targets)), rel=1e-5)


@both_dtypes
def test_an_unstable_plant_is_followed_far(dtype):
    """Each state is 1.3 times the last, so the only feasible point is large."""
    plant, first = np.eye(28) - 1.3 * np.eye(28, k=-1), np.eye(28)[0]
    rules, args = (
        jp.Composed(jp.Box(first, first), plant),
        (np.eye(28, dtype=dtype), first.astype(dtype)),
    )
    fit = jp.minimize(quadratic, rules, np.zeros(28, dtype), args=args)
    assert fit.converged
    np.testing.assert_allclose(fit.x, 1.3 ** np.arange(28), rtol=1e-3)


def test_the_function_is_never_read_beyond_a_bound():
    def entropy(x, scores):
        jax.debug.callback(lambda x: seen.append(np.min(x)), x)
        return x @ (jnp.log(x) - scores)

    seen, scores = [], 6 * A[0]
    fit = jp.minimize(entropy, jp.Simplex(), np.full(12, 0.5), args=(scores,))
    np.testing.assert_allclose(fit.x, jax.nn.softmax(scores), atol=1e-7)
    assert fit.converged and min(seen) >= 0


@pytest.mark.parametrize("start", [(-1.2, 1.0), (0.0, 3.0), (-3.0, -3.0)])
def test_a_nonconvex_function_by_default(start):
    def banana(x):
        return 100 * (x[1] - x[0] ** 2) ** 2 + (1 - x[0]) ** 2

    for upper, right in ((np.inf, [1, 1]), (0.5, [0.5, 0.25])):
        fit = jp.minimize(banana, jp.Box(-np.inf, np.array([upper, np.inf])), np.array(start))
        assert fit.converged and fit.num_steps < 100
        np.testing.assert_allclose(fit.x, right, atol=1e-6)


def test_a_nonconvex_function_keeps_to_the_well_of_its_start():
    start = np.array([-2.5, -0.3, 0.2, 2.5])
    fit = jp.minimize(lambda x: jnp.sum((x**2 - 1) ** 2), jp.Box(-3, 3), start)
    np.testing.assert_allclose(fit.x, np.sign(start), atol=1e-6)


def test_a_warm_start_saves_steps_and_is_not_taken_on_trust():
    def solve(t, **options):
        return jp.minimize(
            jp.LeastSquares(A, b), jp.L1(0.05) + jp.Composed(jp.Box(-np.inf, t * c), C), **options
        )

    cold = solve(1.0)
    assert solve(1.0, x0=cold.x, dual0=cold.dual).num_steps <= cold.num_steps // 2
    for t in (1.01, -30.0):
        warm, right = solve(t, x0=cold.x, dual0=cold.dual), solve(t)
        assert warm.converged and (t < 0 or warm.num_steps < right.num_steps)
        np.testing.assert_allclose(warm.x, right.x, atol=1e-6)


def test_steps_by_hand_in_a_scan():
    problem = jp.Problem(jp.LeastSquares(A, b), jp.Composed(jp.L1(0.1), np.eye(12)))
    step = functools.partial(METHOD.step, problem)
    state = jax.lax.scan(lambda s, _: (step(s), None), METHOD.init(problem), length=25)[0]
    np.testing.assert_allclose(state.x, lasso(A, b, 0.1), atol=1e-8)
    np.testing.assert_allclose(state.dual, (b - A @ state.x) @ A / 40, atol=1e-8)
    assert "while" not in str(jax.make_jaxpr(step)(state))


@pytest.mark.slow
def test_the_standard_quadratic_programs(data_path):
    with data_path("qp/optima.csv").open() as file:
        optima = {line["name"]: float(line["objective"]) for line in csv.DictReader(file)}
    for name in sorted(optima)[1::3]:
        data = scipy.io.loadmat(data_path("qp/optima.csv").with_name(f"{name}.mat"))
        P, rows = (data[key].toarray().astype(float) for key in "PA")
        q, r, *bounds = (data[key].ravel().astype(float) for key in "qrlu")
        lower, upper = (np.where(abs(v) < 1e20, v, np.copysign(np.inf, v)) for v in bounds)
        fit = jp.minimize(quadratic, jp.Composed(jp.Box(lower, upper), rows), 0 * q, args=(P, q))
        image = rows @ np.asarray(fit.x)
        assert fit.converged and fit.num_steps <= 35, name
        assert quadratic(fit.x, P, q) + r[0] == pytest.approx(optima[name], rel=1e-6, abs=1e-9)
        assert abs(image - image.clip(lower, upper)).max() <= 1e-6 * abs(image).max()
