"""Generalised linear models against glum, on the RAND Health Insurance Experiment."""

import functools

import glum
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.sparse as sp
from scipy.special import kl_div
from sklearn.base import clone
from sklearn.model_selection import KFold
from statsmodels.datasets import randhie
from threadpoolctl import threadpool_limits

import jaxprox as jp
from jaxprox.sklearn import GeneralizedLinearRegressor, GeneralizedLinearRegressorCV

DATA = randhie.load_pandas().data[::10]
X, VISITS = DATA.drop(columns="mdvis").to_numpy(), DATA["mdvis"].to_numpy(float)
RNG = np.random.default_rng(0)
WEIGHTS, OFFSET = RNG.uniform(0.2, 2, len(X)), np.log(RNG.uniform(0.5, 1.5, len(X)))
FACTORS = np.array([0, 1, 2, 0.5, 1, 1, 3, 1, 1])
LOWER = np.array([-0.02, *[-np.inf] * 5, 0.05, -np.inf, -np.inf])
UPPER = np.array([*[np.inf] * 5, 0.01, np.inf, np.inf, np.inf])

FAMILIES = {
    "gaussian": ("normal", VISITS),
    "binomial": ("binomial", 1.0 * (VISITS > 0)),
    "poisson": ("poisson", VISITS),
    "gamma": ("gamma", VISITS + 0.5),
    "tweedie": (glum.TweedieDistribution(1.3), VISITS),
    "negative_binomial": (glum.NegativeBinomialDistribution(1 / 2.5), VISITS),
}
OPTIONS = {
    "plain": ({}, {}),
    "factors": ({"penalty_factor": FACTORS}, {"P1": FACTORS, "P2": FACTORS}),
    "bounds": ({"lower": LOWER, "upper": UPPER}, {"lower_bounds": LOWER, "upper_bounds": UPPER}),
    "standardize": ({"standardize": True}, {"scale_predictors": True}),
}
OPTIONS["all"] = tuple(
    functools.reduce(dict.__or__, side) for side in zip(*OPTIONS.values(), strict=True)
)
SHAPES = {"power": 1.3, "theta": 2.5}


@pytest.fixture(autouse=True, scope="module")
def _one_thread():
    """glum's threads spin, which is slow beside other tests."""
    with threadpool_limits(1):
        yield


def peer(family, alpha, l1_ratio, **options):
    return glum.GeneralizedLinearRegressor(
        alpha=alpha, l1_ratio=l1_ratio, family=FAMILIES[family][0], gradient_tol=1e-8, **options
    )


@pytest.mark.filterwarnings("ignore:lower_bounds above starting value")
@pytest.mark.parametrize("options", OPTIONS)
@pytest.mark.parametrize("family", FAMILIES)
def test_matches_glum(family, options):
    y, (mine, theirs) = FAMILIES[family][1], OPTIONS[options]
    rows = {"sample_weight": WEIGHTS, "offset": OFFSET}
    expected = peer(family, 0.02, 0.6, **theirs).fit(X, y, **rows)
    for form in (np.asarray, sp.csr_array):
        model = GeneralizedLinearRegressor(0.02, family=family, l1_ratio=0.6, **SHAPES, **mine)
        model.fit(form(X), y, **rows)
        np.testing.assert_allclose(model.coef_, expected.coef_, atol=1e-5)
        means = expected.predict(X, offset=OFFSET)
        np.testing.assert_allclose(model.predict(form(X), offset=OFFSET), means, 1e-5, 1e-5)
        assert model.score(X, y, **rows) == pytest.approx(expected.score(X, y, **rows), abs=1e-7)


@pytest.mark.parametrize("standardize", [False, True])
def test_cross_validation_scores_what_glum_fits_on_each_fold(standardize):
    folds, ratios = list(KFold(3, shuffle=True, random_state=0).split(X)), [0.2, 1.0]
    model = GeneralizedLinearRegressorCV(
        4, eps=0.01, family="poisson", l1_ratio=ratios, cv=folds, standardize=standardize
    ).fit(X, VISITS, WEIGHTS, offset=OFFSET)

    def fit(row, column, rows):
        alpha = model.alphas_[row, column]
        other = peer("poisson", alpha, ratios[row], scale_predictors=standardize)
        return other.fit(X[rows], VISITS[rows], WEIGHTS[rows], offset=OFFSET[rows])

    expected = np.empty((2, 4, 3))
    for row, column, fold in np.ndindex(expected.shape):
        train, test = folds[fold]
        means = fit(row, column, train).predict(X[test], offset=OFFSET[test])
        losses = kl_div(VISITS[test], means)
        expected[row, column, fold] = np.average(losses, weights=WEIGHTS[test])
    np.testing.assert_allclose(model.loss_path_, expected, atol=1e-5)
    row, column = np.unravel_index(expected.mean(axis=2).argmin(), (2, 4))
    assert (model.l1_ratio_, model.alpha_) == (ratios[row], model.alphas_[row, column])
    np.testing.assert_allclose(model.coef_, fit(row, column, slice(None)).coef_, atol=1e-5)


@pytest.mark.parametrize(
    ("name", "kind"),
    [("poisson", jp.Poisson), ("tweedie", functools.partial(jp.Tweedie, power=1.3))],
)
def test_a_built_in_class_is_its_family(name, kind):
    expected = GeneralizedLinearRegressor(0.02, family=name, power=1.3).fit(X, VISITS)
    model = clone(GeneralizedLinearRegressor(0.02, family=kind)).fit(X, VISITS)
    np.testing.assert_array_equal(model.predict(X), expected.predict(X))
    assert model.score(X, VISITS) == expected.score(X, VISITS)


@pytest.mark.slow
def test_a_user_s_loss_predicts_its_linear_predictor():
    class Squares(jp.Loss):
        def row_loss(self, prediction, target):
            return jnp.square(prediction - target) / 2

    model = GeneralizedLinearRegressor(0.02, family=Squares).fit(X, VISITS, offset=OFFSET)
    expected = peer("gaussian", 0.02, 1.0).fit(X, VISITS, offset=OFFSET)
    np.testing.assert_allclose(model.predict(X), expected.predict(X), atol=1e-4)


@pytest.mark.parametrize("family", ["poisson", "gamma", "tweedie", "negative_binomial"])
@pytest.mark.parametrize("scale", [1e-6, 1e8])
def test_the_intercept_reaches_targets_of_any_size(family, scale):
    y = scale * FAMILIES[family][1]
    model = GeneralizedLinearRegressor(1e12, family=family).fit(X, y)
    assert model.predict(X[:1]) == pytest.approx(y.mean(), rel=1e-5)


@pytest.mark.parametrize(
    ("options", "y", "message"),
    [
        ({"family": "gamma"}, VISITS, "y must be finite and positive"),
        ({"family": jp.Gamma}, VISITS, "y must be finite and positive"),
        ({"family": "poisson"}, VISITS - 1, "y must be finite and nonnegative"),
        ({"family": "tweedie"}, VISITS - 1, "y must be finite and nonnegative"),
        ({"family": "negative_binomial"}, VISITS - 1, "y must be finite and nonnegative"),
        ({"family": "binomial"}, VISITS, "y must hold only 0 and 1"),
        ({"family": "tweedie", "power": 2.5}, VISITS, "power must"),
        ({"family": "negative_binomial", "theta": 0}, VISITS, "theta must"),
        ({"family": "normal"}, VISITS, "family must be one of .*gaussian"),
        ({"family": jp.Poisson(X, VISITS)}, VISITS, "family must be one of"),
        ({"family": jp.Cox}, VISITS, "family must .*CoxNet"),
    ],
)
@pytest.mark.parametrize("kind", [GeneralizedLinearRegressor, GeneralizedLinearRegressorCV])
def test_bad_input_is_named(kind, options, y, message):
    with pytest.raises(ValueError, match=f"^{message}"):
        kind(**options).fit(X, y)
