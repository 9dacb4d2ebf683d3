"""`Pinball` and `QuantileRegressor`, against scikit-learn's linear program."""

import jax
import numpy as np
import pandas as pd
import pytest
import scipy.sparse as sp
from sklearn import linear_model
from sklearn.metrics import mean_pinball_loss

import jaxprox as jp
from jaxprox.sklearn import QuantileRegressor
from tests.catalogue import A, b
from tests.splitting.cases import largest_array

WEIGHTS = np.random.default_rng(0).uniform(0, 3, 40)


def test_the_value_and_the_prox_of_the_pinball():
    assert jp.Pinball(2.0, 0.8)(A[:, 0] - b) == pytest.approx(
        80 * mean_pinball_loss(b, A[:, 0], alpha=0.8)
    )
    x = jp.Pinball(2.0, 0.8, np.array([1, 1, 1, 0])).prox(np.array([1.0, -1.0, -0.7, 0.1]), 0.5)
    np.testing.assert_allclose(x, [0.8, -0.2, 0, 0.1])
    with pytest.raises(ValueError, match="quantile"):
        jp.Pinball(1.0, 1.5)


@pytest.mark.parametrize("method", [jp.InteriorPoint(), jp.PrimalDual()], ids=repr)
def test_the_quantile_of_a_sample(method):
    fit = jp.minimize(None, jp.Composed(jp.Pinball(1.0, 0.81), np.ones((40, 1)), b), method=method)
    assert fit.x[0] == pytest.approx(np.quantile(b, 0.81, method="inverted_cdf"), abs=1e-5)


@pytest.mark.parametrize("quantile, alpha", [(0.5, 0.0), (0.1, 0.02), (0.93, 0.05)])
@pytest.mark.parametrize(
    "form, fit_intercept", [(np.array, True), (sp.csr_array, True), (np.array, False)]
)
def test_it_matches_scikit_learn(quantile, alpha, form, fit_intercept):
    options = {"quantile": quantile, "alpha": alpha, "fit_intercept": fit_intercept}
    right = linear_model.QuantileRegressor(**options).fit(A + 1, b, WEIGHTS)
    model = QuantileRegressor(**options).fit(form(A + 1), b, WEIGHTS)
    np.testing.assert_allclose(model.predict(A), right.predict(A), atol=1e-6)
    np.testing.assert_array_equal(model.coef_ == 0, abs(right.coef_) < 1e-9)


def test_float32_far_from_zero_with_bounds_and_an_offset():
    X, offset = (A + 2000).astype(np.float32), 3 * A[:, 5]
    options = {"quantile": 0.3, "alpha": 0.01, "lower": 0.0}
    model = QuantileRegressor(**options).fit(X, b + offset + 100, offset=offset)
    right = QuantileRegressor(**options).fit(X.astype(float) - 2000, b)
    assert model.coef_.dtype == np.float32 and model.coef_.min() == 0
    np.testing.assert_allclose(model.predict(X) - 100, right.predict(X - 2000), atol=1e-2)


def test_engel_s_food_expenditure(data_path):
    """Koenker's published line for the median."""
    table = pd.read_csv(data_path("tables/engel.csv"))
    model = QuantileRegressor(alpha=0).fit(table[["income"]], table["foodexp"])
    np.testing.assert_allclose([model.intercept_, *model.coef_], [81.4822, 0.56018], rtol=1e-5)


def test_memory_is_linear_in_the_rows():
    def solve(X, y):
        return jp.minimize(None, jp.Composed(jp.Pinball(1.0), X, y))

    shapes = (jax.ShapeDtypeStruct(shape, float) for shape in ((100_000, 5), (100_000,)))
    assert largest_array(solve, *shapes) <= 500_000


@pytest.mark.parametrize("quantile", [0, 1, -0.1, np.nan])
def test_a_bad_quantile_is_named(quantile):
    with pytest.raises(ValueError, match="quantile"):
        QuantileRegressor(quantile=quantile).fit(A, b)
