"""Every method against CVXPY, and on the inputs that break solvers."""

import functools
import itertools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.sparse as sp

import jaxprox as jp
from tests.catalogue import METHODS, PENALTIES, A, b, flat, optimum, shaped, solve, squares
from tests.problems import lasso, lasso_value, regression

each_method = pytest.mark.parametrize("name", METHODS)
# Each method and each penalty once, compiled together as a user's call would be.
DIAGONAL = list(zip(itertools.cycle(METHODS), PENALTIES))


class AnyPenalty(jp.Penalty):
    """Switches between all the penalties, so that one program solves with each of them."""

    def __init__(self, name):
        self.index = np.asarray(list(PENALTIES).index(name), np.int32)

    def __call__(self, x):
        return self._switch(lambda h, shape: h(shape(x)))

    def prox(self, v, step):
        return self._switch(lambda h, shape: flat(h.prox(shape(v), step)))

    def max_over_blocks(self, values):
        return self._switch(lambda h, shape: flat(h.max_over_blocks(shape(values))))

    def prox_by_blocks(self, v, steps):
        return self._switch(lambda h, shape: flat(h.prox_by_blocks(shape(v), shape(steps))))

    def _switch(self, use):
        branches = [
            functools.partial(use, build(0.3), functools.partial(shaped, name))
            for name, (build, _) in PENALTIES.items()
        ]
        return jax.lax.switch(self.index, branches)


def assert_optimal(solution, name, penalty):
    ceiling, (value, x) = METHODS[name][1], optimum(penalty)
    if (name, penalty) == ("MemorylessSR1", "TotalVariation1D"):
        ceiling = 600  # Here the published steps zigzag and shrink by 0.991, in plain NumPy too.
    assert solution.value == pytest.approx(value, rel=1e-6)
    np.testing.assert_allclose(flat(solution.x), x, atol=2e-4)
    assert solution.num_steps <= ceiling


@pytest.mark.parametrize(("name", "penalty"), DIAGONAL)
def test_agrees_with_cvxpy(name, penalty):
    assert_optimal(solve(penalty, method=METHODS[name][0]), name, penalty)


@pytest.mark.slow
@pytest.mark.parametrize(("name", "penalty"), list(itertools.product(METHODS, PENALTIES)))
def test_every_pair_agrees_with_cvxpy(name, penalty):
    solution = jp.minimize(jp.LeastSquares(A, b), AnyPenalty(penalty), method=METHODS[name][0])
    assert_optimal(solution, name, penalty)


@each_method
@pytest.mark.slow
def test_a_jitted_float32_batch_of_pytrees(name):
    def run(lam):
        x0 = {"a": jnp.zeros(5, jnp.float32), "b": jnp.zeros(7, jnp.float32)}
        args = np.float32(A), np.float32(b)
        return jp.minimize(squares, jp.L1(lam), x0, args=args, method=METHODS[name][0])

    lams = [0.01, 0.3, 9.0]
    batch = jax.jit(jax.vmap(run))(jnp.array([*lams, np.nan]))
    assert batch.converged.tolist() == [True, True, True, False]
    assert batch.x["a"].dtype == batch.value.dtype == np.float32
    for lam, x in zip(lams, np.hstack([batch.x["a"], batch.x["b"]]), strict=False):
        best = lasso(A, b, lam)
        assert lasso_value(A, b, lam, x) == pytest.approx(lasso_value(A, b, lam, best), rel=1e-4)
        np.testing.assert_array_equal(x == 0, best == 0)


def awkward(x, curvature, slope, barrier):
    return curvature * x @ x + slope * x.sum() - jnp.log(jnp.where(barrier > 0, x, 1)).sum()


@each_method
def test_flat_functions_undefined_points_and_an_optimal_start(name):
    method, box = METHODS[name][0], jp.Box(-4, 9)

    def run(start, *args):
        return jp.minimize(awkward, box, np.full(3, start), args=args, method=method).x

    np.testing.assert_allclose(run(1.0, 0.0, 2.0, 0.0), -4, rtol=1e-6)  # y = 0
    np.testing.assert_array_equal(run(1.0, 0.0, 0.0, 0.0), 1)  # No gradient at all.
    np.testing.assert_allclose(run(8.0, 0.0, 50.0, 1.0), 0.02, rtol=1e-3)  # NaN below zero.
    problem = jp.Problem(awkward, box, (1.0, -2.0, 0.0))
    state = method.init(problem, np.ones(3))
    for _ in range(3):  # s = 0
        state = method.step(problem, state)
    np.testing.assert_allclose(state.x, 1)


@pytest.mark.parametrize("name", [name for name in METHODS if name != "MemorylessSR1"])
@pytest.mark.slow
def test_no_units_are_assumed(name):
    method, ceiling = METHODS[name]
    for scale in (1e-6, 1e6):
        solution = jp.minimize(jp.LeastSquares(scale * A, b), jp.L1(0.1 * scale), method=method)
        np.testing.assert_allclose(scale * solution.x, lasso(A, b, 0.1), atol=1e-6)
        assert solution.num_steps <= ceiling


@pytest.mark.parametrize("kind", [jp.ISTA, jp.FISTA])
def test_a_fixed_step_follows_the_textbook(kind):
    loss, bound = jp.LeastSquares(A, b), abs(A.T @ A / 40).sum(axis=1).max()
    assert loss.row_sum_bound() == pytest.approx(bound)
    method = jp.FISTA(1 / bound, restart=False) if kind is jp.FISTA else jp.ISTA(1 / bound)
    problem = jp.Problem(loss, jp.L1(0.1))
    state, x, y, t = method.init(problem), np.zeros(12), np.zeros(12), 1
    for _ in range(8):
        v = y - A.T @ (A @ y - b) / 40 / bound
        x, previous = np.sign(v) * np.maximum(abs(v) - 0.1 / bound, 0), x
        t, last_t = (1 + np.sqrt(1 + 4 * t * t)) / 2, t
        y = x + (last_t - 1) / t * (x - previous) if kind is jp.FISTA else x
        state = method.step(problem, state)
        np.testing.assert_allclose(state.x, x, atol=1e-12)


def test_the_step_can_grow_and_restarts_help():
    def run(method):
        return jp.minimize(jp.Logistic(A, b > 0), jp.L1(0.01), method=method, history=True)

    plain, restarted = run(jp.FISTA(restart=False)), run(jp.FISTA())
    assert np.nanmax(restarted.history.step_size) > 2 * restarted.history.step_size[0]
    assert restarted.num_steps < plain.num_steps


def test_the_lasso_as_a_nonnegative_problem():
    def split(w):
        return squares(w[0] - w[1], A, b) + 0.1 * (w[0] + w[1]).sum()

    x0 = np.zeros(12), np.zeros(12)
    plus, minus = jp.minimize(split, jp.NonNegative(), x0, method=jp.ProjectedGradient()).x
    np.testing.assert_allclose(plus - minus, lasso(A, b, 0.1), atol=1e-6)
    assert not (plus * minus).any()


@pytest.mark.parametrize("shape", [(40, 12), (12, 40), (300, 40)])
@pytest.mark.slow
def test_admm_on_tall_wide_and_sparse_data_from_a_poor_rho(shape):
    data, targets = regression(*shape)
    if shape[0] == 300:
        data *= np.random.default_rng(1).random(shape) < 0.05
    loss = jp.LeastSquares(sp.csr_array(data), targets)
    for rho in (1e-4, 1e4):
        solution = jp.minimize(loss, jp.L1(0.03), method=jp.ADMM(rho))
        np.testing.assert_allclose(solution.x, lasso(data, targets, 0.03), atol=1e-4)
        assert solution.num_steps < 1500


def test_a_state_of_another_problem_is_refused():
    state = jp.ISTA().init(jp.Problem(jp.LeastSquares(A, b)))
    with pytest.raises(ValueError, match="state belongs to a problem with another shape"):
        jp.ISTA().step(jp.Problem(jp.LeastSquares(A[:, :5], b)), state)


def test_exact_bfgs_solves_its_subproblem():
    problem, method = jp.Problem(jp.LeastSquares(A, b), jp.L1(0.1)), jp.MemorylessBFGS()
    first = method.init(problem)
    second = method.step(problem, first)
    s = np.asarray(second.x - first.x)
    y = A.T @ A @ s / 40
    B = (np.eye(12) - np.outer(s, s) / (s @ s)) * (y @ y) / (s @ y) + np.outer(y, y) / (s @ y)
    p = np.asarray(method.step(problem, second).proposal)
    slope = A.T @ (A @ second.x - b) / 40 + B @ (p - second.x)
    np.testing.assert_allclose(slope[p != 0], -0.1 * np.sign(p[p != 0]), atol=1e-12)
    assert abs(slope).max() <= 0.1 + 1e-12


@pytest.mark.parametrize(
    ("message", "build"),
    [
        ("step_size must be", lambda: jp.FISTA(0)),
        ("momentum must be", lambda: jp.HeavyBall(1)),
        ("rho must lie", lambda: jp.AdaptiveSR1(1)),
        ("rho must be", lambda: jp.ADMM(-1)),
        ("memory must be", lambda: jp.ProximalLBFGS(0)),
    ],
)
def test_bad_options_are_named(message, build):
    with pytest.raises(ValueError, match=message):
        build()
