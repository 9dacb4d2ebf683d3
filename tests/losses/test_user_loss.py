"""A subclass of `Loss` with a `row_loss` gets all that a built-in loss has."""

import pickle

import cvxpy as cp
import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
import scipy.sparse as sp
from scipy.special import expit

import jaxprox as jp
from tests.catalogue import CLASSES, LOSSES, A, b
from tests.problems import lasso, lasso_value, solve_with_cvxpy

# Wide enough for a working set, and with rows that do not divide among four devices.
rng = np.random.default_rng(0)
SPARSE = sp.random_array((203, 600), density=0.04, rng=rng, format="csr")
TARGETS = 2 + SPARSE[:, :8] @ np.linspace(-6, 6, 8) + 0.3 * rng.standard_t(2, 203)
WEIGHTS = rng.integers(0, 4, 203)
LAM = 0.004


class OwnHuber(jp.Loss):
    def __init__(self, A, b, delta, **options):
        super().__init__(A, b, **options)
        self.delta = delta

    def row_loss(self, prediction, target):
        size = jnp.abs(prediction - target)
        return jnp.where(size <= self.delta, size**2 / 2, self.delta * (size - self.delta / 2))


class Squares(jp.Loss):
    def row_loss(self, prediction, target):
        return (prediction - target) ** 2 / 2


class LogCosh(jp.Loss):
    def row_loss(self, prediction, target):
        return jnp.logaddexp(prediction - target, target - prediction)


def hubers(delta=0.7, columns=60):
    """The user's and the built-in one. Few columns need no working set, and compile sooner."""
    options = {"delta": delta, "sample_weight": WEIGHTS, "intercept": True}
    return [kind(SPARSE[:, :columns], TARGETS, **options) for kind in (OwnHuber, jp.Huber)]


def assert_same_fit(ours, expected):
    assert ours.converged.all()
    np.testing.assert_allclose(ours.value, expected.value, rtol=1e-9)
    np.testing.assert_allclose(ours.x.coef, expected.x.coef, atol=1e-4)
    np.testing.assert_allclose(ours.x.intercept, expected.x.intercept, atol=1e-4)


@pytest.mark.slow
@pytest.mark.usefixtures("jax_engine")  # The engines take different steps.
def test_huber_in_a_solve():
    ours, expected = (jp.minimize(loss, jp.L1(LAM)) for loss in hubers(columns=600))
    assert_same_fit(ours, expected)
    assert ours.num_steps <= expected.num_steps + 3  # So it was solved by `NewtonSR1`.
    x, intercept = cp.Variable(600), cp.Variable()
    mean = WEIGHTS @ cp.huber(SPARSE @ x + intercept - TARGETS, 0.7) / (2 * WEIGHTS.sum())
    assert ours.value == pytest.approx(solve_with_cvxpy(mean + LAM * cp.norm1(x)), rel=1e-7)
    assert 8 < np.count_nonzero(ours.x.coef) < 100


@pytest.mark.slow
def test_huber_in_a_path_and_cross_validation():
    grid = {"num_lams": 6, "min_ratio": 0.1}
    ours, expected = (jp.path(loss, jp.L1(1), **grid) for loss in hubers())
    np.testing.assert_allclose(ours.lams, expected.lams, rtol=1e-6)
    np.testing.assert_allclose(ours.value, expected.value, rtol=1e-6)
    np.testing.assert_allclose(ours.x.coef, expected.x.coef, atol=1e-3)
    assert not ours.x.coef[0].any()
    ours, expected = (jp.cross_validate(loss, jp.L1(1), folds=3, **grid) for loss in hubers())
    np.testing.assert_allclose(ours.scores, expected.scores, rtol=1e-4)
    assert ours.best_lam == pytest.approx(expected.best_lam)


@pytest.mark.slow
def test_huber_in_a_gradient():
    def score(lam, delta, which):
        x = jp.minimize(hubers(delta)[which], jp.L1(lam), tol=1e-10).x
        return x.coef[:8] @ np.arange(8.0) + x.intercept

    differentiate = jax.jit(jax.value_and_grad(score, (0, 1)), static_argnums=2)
    ours, expected = (differentiate(LAM, 0.7, which)[1] for which in (0, 1))
    np.testing.assert_allclose(ours, expected, rtol=1e-6)
    above, below = (differentiate(LAM, 0.7 + step, 0)[0] for step in (1e-5, -1e-5))
    assert ours[1] == pytest.approx(float(above - below) / 2e-5, rel=1e-3)


@pytest.mark.slow
def test_huber_in_a_sharded_solve():
    own, built_in = hubers()
    sharded = jp.shard(own)
    assert type(sharded) is OwnHuber
    assert_same_fit(jp.minimize(sharded, jp.L1(LAM)), jp.minimize(built_in, jp.L1(LAM)))


@pytest.mark.parametrize("method", [jp.FISTA(), jp.ConsensusADMM()], ids=repr)
@pytest.mark.slow
def test_an_attribute_with_one_entry_a_row_is_sharded(method):
    deltas, x = np.linspace(0.1, 2, 39), cp.Variable(12)
    rows = [cp.huber(A[i] @ x - b[i], delta) for i, delta in enumerate(deltas)]
    best = solve_with_cvxpy(cp.sum(rows) / 78 + 0.1 * cp.norm1(x))
    loss = jp.shard(OwnHuber(A[:39], b[:39], pd.Series(deltas)))
    assert jp.minimize(loss, jp.L1(0.1), method=method).value == pytest.approx(best, rel=1e-6)


def test_an_attribute_that_only_looks_as_long_as_the_rows_is_not_sharded():
    class Polynomial(jp.Loss):
        def __init__(self, A, b, data):
            self.data = data
            super().__init__(A, b)

        def row_loss(self, prediction, target):
            return jnp.polyval(self.data["factors"], prediction + self.data["offset"] - target)

    loss = Polynomial(A[:3], b[:3], {"factors": np.array([0.5, 0, 0]), "offset": A[1, :3]})
    assert jp.shard(loss)(A[0]) == pytest.approx(lasso_value(A[:3], b[:3] - A[1, :3], 0, A[0]))


@pytest.mark.parametrize("factor", [lambda target: target.std(), lambda target: b**2])
def test_rows_that_cannot_be_parted_are_not_sharded(factor):
    class Coupled(jp.Loss):
        def row_loss(self, prediction, target):
            return factor(target) * (prediction - target) ** 2

    with pytest.raises(ValueError, match="must treat each row by itself"):
        jp.shard(Coupled(A, b))


def test_attributes_are_leaves_in_the_dtype_of_the_data(compilations):
    def fit(delta):
        loss = OwnHuber(np.float32(A), b, delta)
        return jp.minimize(loss, jp.L1(0.1), method=jp.ProjectedGradient())

    first = fit(np.array(0.4))
    before = compilations()
    second = fit(np.array(99.0))
    assert compilations() == before
    assert first.value.dtype == np.float32
    assert second.value == pytest.approx(lasso_value(A, b, 0.1, lasso(A, b, 0.1)), rel=1e-4)
    batch = jax.vmap(fit)(np.array([0.4, 99.0]))
    np.testing.assert_allclose(batch.value, [first.value, second.value], rtol=1e-4)
    assert pickle.loads(pickle.dumps(OwnHuber(A, b, 0.4)))(A[0]) == jp.Huber(A, b, delta=0.4)(A[0])


@pytest.mark.parametrize("method", [None, jp.ProjectedGradient()], ids=repr)
def test_no_units_are_assumed(method):
    for scale in (1e-12, 1, 1e12):
        solution = jp.minimize(Squares(A, scale * b), jp.L1(0.1 * scale), method=method)
        np.testing.assert_allclose(solution.x / scale, lasso(A, b, 0.1), atol=1e-6)


@pytest.mark.filterwarnings("ignore::jaxprox.ConvergenceWarning")
@pytest.mark.parametrize(("dtype", "scale"), [(np.float32, 1e5), (np.float64, 1e10)])
def test_one_row_of_huge_curvature_is_not_mistaken_for_convergence(dtype, scale):
    class Power(jp.Loss):
        def row_loss(self, prediction, target):
            return jnp.abs(prediction - target) ** 1.5

    x = cp.Variable(12)
    best = solve_with_cvxpy(cp.sum(cp.abs(A @ x - np.r_[0, b[1:]]) ** 1.5) / 40) * scale**1.5
    for first in (0, 1e-30, 1e-7):
        loss = Power(A.astype(dtype), np.r_[first, scale * b[1:]])
        solution = jp.minimize(loss, method=jp.ProjectedGradient())
        assert solution.value == pytest.approx(best, rel=1e-4)


def test_an_exact_fit_converges_beside_a_constant():
    solution = jp.minimize(LogCosh(A, A @ A[0]), method=jp.ProjectedGradient())
    np.testing.assert_allclose(solution.x, A[0], atol=1e-5)


def test_a_loss_with_no_curvature_at_the_start():
    for scale in (1, 1e3):
        x = np.asarray(jp.minimize(LogCosh(A, scale * b), jp.L1(0.1)).x)
        gradient = np.tanh(A @ x - scale * b) @ A / 40
        np.testing.assert_allclose(gradient[x != 0], -0.1 * np.sign(x[x != 0]), atol=1e-5)
        assert (abs(gradient) <= 0.1 + 1e-5).all()


def test_a_row_without_weight_may_leave_the_domain():
    class Rate(jp.Loss):
        def row_loss(self, prediction, target):
            return prediction - target * jnp.log(prediction)

    def fit(lam):
        loss = Rate([[1.0], [1.0], [-1.0]], [2.0, 4.0, 1.0], sample_weight=[1, 1, 0])
        return jp.minimize(loss, jp.L1(lam), [1.0], method=jp.ProjectedGradient()).x[0]

    # The minimiser of x - 3 log(x) + lam x is 3 / (1 + lam).
    np.testing.assert_allclose(jax.value_and_grad(fit)(0.5), [2, -4 / 3], rtol=1e-6)
    with pytest.raises(ValueError, match="lambda_max needs a loss whose gradient is finite"):
        jp.lambda_max(Rate([[1.0]], [2.0]), jp.L1(1))


@pytest.mark.slow
def test_a_path_does_not_guess_outside_the_domain():
    class Steep(jp.Loss):
        def row_loss(self, prediction, target):
            return -jnp.log(target - prediction) - 101 * prediction

    # The line through the first two minimisers crosses the barrier at 1.
    lams = np.array([99.5, 95.0, 90.5])
    fits = jp.path(Steep([[1.0]], [1.0]), jp.L1(1), lams)
    np.testing.assert_allclose(fits.x[:, 0], 1 - 1 / (101 - lams), atol=1e-6)


@pytest.mark.slow
def test_a_closed_over_value_has_a_derivative():
    def fit(scale):
        class Closing(jp.Loss):
            def row_loss(self, prediction, target):
                return (prediction - scale * target) ** 2 / 2

        return jp.minimize(Closing(A, b), method=jp.AdaptiveSR1(), tol=1e-10).x

    np.testing.assert_allclose(jax.jacrev(fit)(2.0), np.linalg.lstsq(A, b)[0], atol=1e-7)


@pytest.mark.slow
def test_several_outputs():
    class Softmax(jp.Loss):
        output_shape = (3,)

        def row_loss(self, prediction, target):
            chosen = jnp.take_along_axis(prediction, target.astype(int)[:, None], axis=1)
            return jax.nn.logsumexp(prediction, axis=1) - chosen[:, 0]

    x = cp.Variable((12, 3))
    best = solve_with_cvxpy(cp.sum(LOSSES["Multinomial"][2](A @ x)) / 40 + 0.02 * cp.sum(cp.abs(x)))
    solution = jp.minimize(Softmax(A, CLASSES), jp.L1(0.02))
    assert solution.value == pytest.approx(best, rel=1e-6)
    assert solution.num_steps <= 20


@pytest.mark.parametrize("name", ["Logistic", "Multinomial"])
def test_a_closed_form_of_the_curvature_agrees_with_the_default(name):
    kind, targets, _ = LOSSES[name]
    loss = kind(A, targets)
    z, target = rng.normal(size=(40, *loss.output_shape)), loss.encode_targets(1.0 * targets)
    slope = jax.grad(lambda z: loss.row_loss(z, target).sum())(z)
    default = jp.Loss.row_curvature(loss, jnp.asarray(z), target, slope)
    np.testing.assert_allclose(loss.row_curvature(z, target, slope), default, atol=1e-12)
    if name == "Logistic":
        np.testing.assert_allclose(default, expit(z) * expit(-z))


def test_the_gap_needs_the_conjugate():
    class WithConjugate(Squares):
        def row_conjugate(self, slope, target):
            return slope**2 / 2 + slope * target

    best = lasso_value(A, b, 0.1, lasso(A, b, 0.1))
    assert jp.duality_gap(WithConjugate(A, b), jp.L1(0.1), lasso(A, b, 0.1)) < 1e-9
    gap = jp.duality_gap(WithConjugate(A, b), jp.L1(0.1), A[0])
    assert gap >= lasso_value(A, b, 0.1, A[0]) - best
    with pytest.raises(TypeError, match="give Squares a method row_conjugate"):
        jp.minimize(Squares(A, b), jp.L1(0.1), stop="gap")


def test_a_new_formula_inherits_no_hook_of_the_old():
    class Tripled(jp.LeastSquares):
        def row_loss(self, prediction, target):
            return 3 * super().row_loss(prediction, target)

    class Renamed(jp.LeastSquares):
        pass

    x = jp.minimize(Tripled(A, b), jp.L1(0.3), method=jp.ADMM()).x
    np.testing.assert_allclose(x, lasso(A, b, 0.1), atol=1e-5)
    with pytest.raises(TypeError, match="give Tripled a method row_conjugate"):
        jp.duality_gap(Tripled(A, b), jp.L1(0.3), x)
    assert Renamed.row_conjugate is jp.LeastSquares.row_conjugate


WRONG = {
    r"not \(\)": lambda r: jnp.mean(r**2),
    r"not \(40, 1\)": lambda r: r[:, None] ** 2,
    r"not \(40, 40\)": lambda r: jnp.outer(r, r),
    r"not \(1,\)": lambda r: jnp.sum(r**2, keepdims=True),
    "not None": lambda r: None,
}


@pytest.mark.parametrize("found", WRONG)
def test_a_row_loss_of_the_wrong_shape_is_named(found):
    class Wrong(jp.Loss):
        def row_loss(self, prediction, target):
            return WRONG[found](prediction - target)

    loss = Wrong(A, b)
    message = rf"^Wrong.row_loss must return one value a row: shape \(40,\), {found}"
    for use in (lambda: loss(A[0]), lambda: jp.minimize(loss), lambda: jp.path(loss, jp.L1(1))):
        with pytest.raises(ValueError, match=message):
            use()


def test_other_mistakes_are_named():
    class Complex(jp.Loss):
        def row_loss(self, prediction, target):
            return jax.lax.complex(prediction, target)

    class Flat(Squares):
        def row_curvature(self, prediction, target, slope):
            return 1.0

    class Forgetful(Squares):
        def __init__(self, delta):
            self.delta = delta

    with pytest.raises(TypeError, match=r"Complex.row_loss must return real"):
        Complex(A, b)(A[0])
    with pytest.raises(ValueError, match=r"Flat.row_curvature must return .*\(40,\), not \(\)"):
        jp.minimize(Flat(A, b), jp.L1(0.1))
    with pytest.raises(AttributeError, match="row_loss must be a method"):
        Squares(A, b).row_loss = jnp.subtract
    with pytest.raises(TypeError, match=r"abstract.*row_loss"):
        jp.Loss(A, b)
    with pytest.raises(TypeError, match=r"Forgetful.__init__ must call super\(\).__init__"):
        jp.minimize(Forgetful(1.0), jp.L1(0.1))
