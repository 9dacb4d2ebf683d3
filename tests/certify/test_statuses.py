"""Outliers, nearly parallel columns and missing minima, each with a known right answer."""

import warnings

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.special
import statsmodels.api as sm

import jaxprox as jp
import jaxprox.sklearn
from tests import catalogue

pytestmark = pytest.mark.usefixtures("either_default")

rng = np.random.default_rng(0)
A = rng.normal(size=(60, 5))
SIGNAL = A @ [1, -1, 0.5, 0, 0]
LABELS = np.sign(SIGNAL + rng.logistic(size=60))
COUNTS = rng.poisson(np.exp(SIGNAL / 2)).astype(float)
FAMILIES = {jp.Logistic: sm.families.Binomial(), jp.Poisson: sm.families.Poisson()}
OUTLIERS = {"float64": 999999999, "float32": 999999}


def glm(kind, columns, targets):
    targets = targets > 0 if kind is jp.Logistic else targets
    return sm.GLM(targets, columns, FAMILIES[kind]).fit(tol=1e-14)


def with_outlier(kind, dtype):
    """A loss with one huge entry, in a row that the optimum fits perfectly; that optimum."""
    b, column = (LABELS, 0) if kind is jp.Logistic else (COUNTS, 1)
    row = np.flatnonzero(b == (kind is jp.Logistic))[0]
    data = A.copy()
    data[row, column] = OUTLIERS[dtype]
    rest = np.arange(60) != row
    return kind(data.astype(dtype), b.astype(dtype)), glm(kind, A[rest], b[rest]).params


def quietly(*args, **options):
    with warnings.catch_warnings(action="ignore", category=jp.ConvergenceWarning):
        return jp.minimize(*args, **options)


@pytest.mark.parametrize(("kind", "dtype"), [(jp.Logistic, "float64"), (jp.Poisson, "float32")])
@pytest.mark.parametrize(
    "penalty", [jp.L1(0.0), pytest.param(jp.L2Ball(9.0), marks=pytest.mark.slow), "function"]
)
@pytest.mark.usefixtures("engine")
def test_the_default_method_gets_past_an_outlier(kind, dtype, penalty):
    loss, optimum = with_outlier(kind, dtype)
    if penalty == "function":
        solution = jp.minimize(lambda x: loss(x), x0=np.zeros(5, dtype))
    else:
        solution = jp.minimize(loss, penalty)
    np.testing.assert_allclose(solution.x, optimum, atol=1e-4 if dtype == "float64" else 1e-2)


@pytest.mark.slow
@pytest.mark.parametrize("method", ["MemorylessSR1", "FISTA", "ADMM"])
@pytest.mark.parametrize("stop", ["residual", "step"])
def test_other_methods_get_past_an_outlier_or_say_that_they_did_not(method, stop):
    loss, optimum = with_outlier(jp.Logistic, "float64")
    solution = quietly(loss, method=catalogue.METHODS[method][0], stop=stop, max_steps=500)
    assert not solution.converged or np.allclose(solution.x, optimum, atol=1e-2)


@pytest.mark.slow
@pytest.mark.usefixtures("engine")
def test_the_classifier_gets_past_an_outlier():
    X, y = np.array([[1.0]] * 4 + [[999999999]]), [1, 1, 1, 0, 1]
    model = jaxprox.sklearn.SparseLogisticRegression(0.01, fit_intercept=False).fit(X, y)
    # The last row drops out, so (4 expit(x) - 3) / 5 + lam = 0.
    np.testing.assert_allclose(model.coef_, [[scipy.special.logit(2.95 / 4)]], rtol=1e-4)


@pytest.mark.parametrize("distance", [1e-5, 1e-8, 1e-10])
@pytest.mark.usefixtures("engine")
def test_nearly_parallel_columns_are_told_apart(distance):
    others = np.random.default_rng(1).normal(size=(60, *A.shape))  # Rounding decides the route.
    for columns in [A, *(A + others)]:
        data = columns.copy()
        data[:, 1] = columns[:, 0] + distance * columns[:, 1]
        apart = data.copy()
        apart[:, 1] = (data[:, 1] - data[:, 0]) / distance
        least = -glm(jp.Logistic, apart, LABELS).llf / 60
        solution = jp.minimize(jp.Logistic(data, LABELS), jp.L1(1e-9 * distance))
        np.testing.assert_allclose(solution.value, least, rtol=1e-6)


@pytest.mark.slow
@pytest.mark.parametrize("penalty", [jp.TotalVariation1D(0.0), jp.Box(-1e12, np.inf)])
def test_a_weak_penalty_without_a_dual_does_not_hide_parallel_columns(penalty):
    data = A.copy()
    data[:, 1] = A[:, 0] + 1e-9 * A[:, 1]
    least = -glm(jp.Logistic, A, LABELS).llf / 60
    solution = quietly(jp.Logistic(data, LABELS), penalty, max_steps=300)
    assert not solution.converged or np.isclose(solution.value, least, rtol=1e-6)
    assert jp.minimize(jp.Logistic(A, LABELS), penalty).converged


@pytest.mark.usefixtures("engine")
def test_copies_of_a_column_are_no_obstacle():
    data = np.c_[A[:, :4], A[:, 0]]
    solution = jp.minimize(jp.Logistic(data, LABELS), jp.L1(0.0))
    np.testing.assert_allclose(solution.value, -glm(jp.Logistic, A[:, :4], LABELS).llf / 60, 1e-6)


def marks_one_row(b, value):
    return np.c_[A[:, :4], np.arange(60) == np.flatnonzero(b == value)[0]]


def copies_but_for_one_entry(entry):
    data = np.c_[A[:, :4], A[:, 0]]
    data[0, 4] = entry
    return data


LAST_IS_FREE = jp.L1(0.1, np.r_[1.0, 1, 1, 1, 0])
NO_MINIMUM = {
    "one label": lambda: (jp.Logistic(A, np.ones(60), intercept=True), LAST_IS_FREE),
    "no counts": lambda: (jp.Poisson(A, np.zeros(60), intercept=True), LAST_IS_FREE),
    "separable": lambda: (jp.Logistic(A, np.sign(SIGNAL)), jp.L1(0.0)),
    "one row separable": lambda: (
        jp.Logistic(marks_one_row(LABELS, 1), LABELS, intercept=True),
        LAST_IS_FREE,
    ),
    "a level with no counts": lambda: (
        jp.Poisson(marks_one_row(COUNTS, 0), COUNTS, intercept=True),
        LAST_IS_FREE,
    ),
}
NO_MINIMUM_SLOW = {
    "a missing class": lambda: (
        jp.Multinomial(A, 1 * (LABELS > 0), num_classes=3, intercept=True),
        jp.L1(0.1),
    ),
    "copies but for an outlier": lambda: (jp.Logistic(copies_but_for_one_entry(1e9), LABELS),),
    "and of the other sign": lambda: (jp.Logistic(copies_but_for_one_entry(-1e9), LABELS),),
    "a free group": lambda: (
        jp.Logistic(marks_one_row(LABELS, 1), LABELS),
        jp.GroupLasso(0.1, [0, 0, 0, 1, 1], [1.0, 0]),
    ),
    "a cone": lambda: (jp.Logistic(np.abs(A), np.ones(60)), jp.NonNegative()),
    "no dual": lambda: (jp.Poisson(A, np.zeros(60), intercept=True), jp.TotalVariation1D(0.1)),
    "a function": lambda: (lambda x: jnp.exp(-x[0]) + (x[1] - 1) ** 2 + 1, None, np.zeros(2)),
    "a function that vanishes": lambda: (lambda x: jnp.exp(-x), None, 0.0),
}


@pytest.mark.parametrize(
    "name", [*NO_MINIMUM, *(pytest.param(n, marks=pytest.mark.slow) for n in NO_MINIMUM_SLOW)]
)
@pytest.mark.usefixtures("engine")
def test_a_missing_minimum_is_named(name):
    with pytest.warns(jp.ConvergenceWarning, match="has no minimum"):
        solution = jp.minimize(*(NO_MINIMUM | NO_MINIMUM_SLOW)[name]())
    assert solution.status == jp.Status.NO_MINIMUM


def with_full_dummies(seed, is_separable, classes):
    """Two factors that each repeat the intercept, and a column that may set one row apart."""
    rng = np.random.default_rng(seed)
    factors = [np.eye(levels)[rng.integers(levels, size=120)] for levels in (2, 3)]
    third = np.arange(120) > 0 if is_separable else rng.normal(size=120)
    data = np.c_[rng.normal(size=(120, 2)), third, *factors].astype("float32")
    data[5, 0] *= 1e6 if seed % 3 == 0 else 1
    labels = rng.integers(classes, size=120)
    if classes == 2:
        return jp.Logistic(data, np.float32(2 * labels - 1), intercept=True)
    return jp.Multinomial(data, labels, num_classes=classes, intercept=True)


@pytest.mark.slow
@pytest.mark.parametrize("classes", [2, 3])
@pytest.mark.usefixtures("engine")
def test_dependent_columns_neither_hide_a_missing_minimum_nor_feign_one(classes):
    for seed in (*range(8), 63, 507):
        assert quietly(with_full_dummies(seed, True, classes)).status == jp.Status.NO_MINIMUM
        assert quietly(with_full_dummies(seed, False, classes)).converged


@pytest.mark.slow
@pytest.mark.parametrize("common", [1e2, 1e4])
@pytest.mark.usefixtures("engine")
def test_what_all_classes_share_does_not_hide_a_missing_minimum(common):
    x0 = jp.LinearModel(np.zeros((8, 3), "float32"), np.full(3, -common, "float32"))
    x0.coef[2] = common
    for seed in range(8):
        assert quietly(with_full_dummies(seed, True, 3), None, x0).status == jp.Status.NO_MINIMUM


@pytest.mark.usefixtures("engine")
def poisson_function(x, A, b):
    return jnp.mean(jnp.exp(A @ x) - b * (A @ x))


@pytest.mark.slow
def test_a_slope_that_is_about_to_underflow_does_not_pass_for_a_minimum():
    """The last column reads only a count of zero, and its coefficient has run off already."""
    rng = np.random.default_rng(0)
    A, b = np.c_[rng.normal(size=(30, 2)), np.eye(30, 1)], np.r_[0, rng.poisson(2, 29)]
    penalty = jp.Composed(jp.L1(1e-3), np.eye(2, 3, dtype=np.float32))
    for size in (1, 1e7):
        args = (A * [1, 1, size]).astype(np.float32), b.astype(np.float32)
        for distance in range(20, 75, 6):
            x0 = np.float32([0, 0, -distance / size])
            with pytest.warns(jp.ConvergenceWarning):
                assert not jp.minimize(poisson_function, penalty, x0, args=args).converged


@pytest.mark.slow
def test_a_bound_gives_a_faded_slope_a_minimum():
    A, b, x0 = np.eye(2), np.array([0.0, 2.0]), np.array([-45.0, 0.0])
    fit = jp.minimize(poisson_function, jp.Box(-50.0, 50.0), x0, args=(A, b))
    assert fit.converged
    np.testing.assert_allclose(fit.value, 1 - np.log(2), rtol=1e-6)


def test_a_penalty_gives_separable_labels_a_minimum():
    assert jp.minimize(jp.Logistic(A, np.sign(SIGNAL)), jp.L1(1e-6)).converged


@pytest.mark.slow
@pytest.mark.usefixtures("engine")
def test_a_member_with_no_minimum_leaves_the_others_alone():
    def solve(b):
        return jp.minimize(jp.Poisson(A, b, intercept=True), jp.L1(0.0))

    batch = jax.vmap(solve)(np.stack([COUNTS, 0 * COUNTS]))
    assert batch.status.tolist() == [jp.Status.CONVERGED, jp.Status.NO_MINIMUM]
    expected = glm(jp.Poisson, sm.add_constant(A), COUNTS).params[1:]
    np.testing.assert_allclose(batch.x.coef[0], expected, atol=1e-4)


@pytest.mark.parametrize(("kind", "b"), [(jp.Logistic, 1.0 * (LABELS > 0)), (jp.Poisson, COUNTS)])
@pytest.mark.usefixtures("engine")
def test_lambda_max_is_exact_beside_free_coefficients(kind, b):
    for num_free in (0, 2):
        null = glm(kind, np.c_[np.ones(60), A[:, :num_free]], b)
        weights = 1.0 * (np.arange(5) >= num_free)
        found = jp.lambda_max(kind(A, b, intercept=True), jp.L1(1.0, weights))
        expected = np.max(weights * np.abs(A.T @ null.resid_response)) / 60
        np.testing.assert_allclose(found, expected, rtol=1e-12)


@pytest.mark.slow
@pytest.mark.usefixtures("engine")
def test_lambda_max_is_exact_for_classes_and_for_a_loss_with_no_conjugate():
    class Counts(jp.Loss):
        def row_loss(self, prediction, target):
            return jnp.exp(prediction) - target * prediction

    expected = np.abs(A.T @ (COUNTS - COUNTS.mean())).max() / 60
    found = jp.lambda_max(Counts(A, COUNTS, intercept=True), jp.L1(1.0))
    np.testing.assert_allclose(found, expected, rtol=1e-12)

    classes = np.minimum(COUNTS, 2).astype(int)
    indicators = np.eye(3)[classes]
    expected = np.abs(A.T @ (indicators - indicators.mean(axis=0))).max() / 60
    found = jp.lambda_max(jp.Multinomial(A, classes, intercept=True), jp.L1(1.0))
    np.testing.assert_allclose(found, expected, rtol=1e-12)
