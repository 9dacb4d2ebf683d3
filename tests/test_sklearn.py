"""The estimators, against scikit-learn's own checks and answers."""

import pickle

import jax
import numpy as np
import pandas as pd
import pytest
import scipy.sparse as sp
from sklearn import linear_model
from sklearn.model_selection import GridSearchCV
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler
from sklearn.utils.estimator_checks import check_estimator

import jaxprox as jp
from jaxprox import sklearn as ours
from jaxprox.sklearn._base import LinearEstimator
from tests.catalogue import CLASSES, GROUP_WEIGHTS, GROUPS, A, b, optimum
from tests.problems import regression

WEIGHTS = np.random.default_rng(0).integers(0, 4, 40)
EXACT = {"tol": 1e-12, "max_iter": 10**6}


@pytest.fixture
def engine(engine, monkeypatch):
    """On a CPU an estimator meets the JAX engine, and pads its rows, if the other is absent."""
    if engine == "jax":
        monkeypatch.setattr("jaxprox._src.support.library.is_available", lambda: False)


def share_one_shape(monkeypatch):
    """Pads small data with rows that have no weight and columns of zeros, which change no fit.

    scikit-learn's checks use some fifteen shapes, and each would be compiled for each estimator.
    """
    build, solve = LinearEstimator._loss, LinearEstimator._solve

    def padded_loss(self, kind, X, y, weights):
        rows, columns = max(224 - len(y), 0), max(10 - X.shape[1], 0)
        if sp.issparse(X):
            X = X.copy()
            X.resize(len(y) + rows, X.shape[1] + columns)
        else:
            X = np.pad(X, ((0, rows), (0, columns)))
        return build(self, kind, X, np.pad(y, (0, rows), "edge"), np.pad(weights, (0, rows)))

    def padded_solve(self, loss, penalty, coef, intercept):
        columns = max(10 - len(coef), 0)
        if isinstance(penalty, jp.GroupLasso):
            groups = np.r_[penalty.groups, len(penalty.weights) + np.arange(columns)]
            penalty = jp.GroupLasso(penalty.lam, groups, np.r_[penalty.weights, np.ones(columns)])
        start = np.concatenate([coef, np.zeros((columns, *coef.shape[1:]))])
        fitted, *rest = solve(self, loss, penalty, start, intercept)
        return fitted[: len(coef)], *rest

    monkeypatch.setattr(LinearEstimator, "_loss", padded_loss)
    monkeypatch.setattr(LinearEstimator, "_solve", padded_solve)


@pytest.mark.slow
@pytest.mark.parametrize("name", ours.__all__)
def test_passes_check_estimator(name, monkeypatch):
    if name != "Lasso":  # One estimator meets every shape as it is.
        share_one_shape(monkeypatch)
    check_estimator(getattr(ours, name)())
    jax.clear_caches()


@pytest.mark.parametrize("name", ["Lasso", "ElasticNet"])
@pytest.mark.usefixtures("engine")
def test_regressors_match_in_float64_whatever_jax_s_setting(name):
    targets = np.c_[b, b**2]
    expected = getattr(linear_model, name)(0.1, **EXACT).fit(A + 5, targets, WEIGHTS)
    with jax.enable_x64(False):
        for form in (sp.csc_matrix, pd.DataFrame):
            model = getattr(ours, name)(0.1).fit(form(A + 5), targets, WEIGHTS)
        assert not jax.config.jax_enable_x64
    model = pickle.loads(pickle.dumps(model))
    assert model.coef_.dtype == np.float64
    np.testing.assert_allclose(model.coef_, expected.coef_, atol=1e-7)
    np.testing.assert_allclose(model.predict(A), expected.predict(A), atol=1e-6)


def test_the_group_lasso_matches_cvxpy():
    model = ours.GroupLasso(0.3, groups=GROUPS, weights=GROUP_WEIGHTS, fit_intercept=False)
    np.testing.assert_allclose(model.fit(A, b).coef_, optimum("GroupLasso")[1], atol=1e-4)


@pytest.mark.parametrize("classes", [CLASSES.clip(max=1), CLASSES], ids=["binary", "three"])
@pytest.mark.slow
@pytest.mark.usefixtures("engine")
def test_the_classifier_matches_for_any_labels(classes):
    labels = np.array(["pear", "apple", "fig"])[classes]
    model = ours.SparseLogisticRegression(0.05, l1_ratio=0.9).fit(A, labels)
    expected = linear_model.LogisticRegression(C=0.5, l1_ratio=0.9, solver="saga", **EXACT)
    expected.fit(A, labels)
    np.testing.assert_allclose(model.coef_, expected.coef_, atol=1e-5)
    np.testing.assert_allclose(model.predict_proba(A), expected.predict_proba(A), atol=1e-5)
    np.testing.assert_array_equal(model.predict(A), expected.predict(A))


@pytest.mark.slow
@pytest.mark.usefixtures("engine")
def test_lasso_cv_matches():
    model, expected = ours.LassoCV(15).fit(A, b), linear_model.LassoCV(alphas=15, **EXACT).fit(A, b)
    np.testing.assert_allclose(model.mse_path_, expected.mse_path_, rtol=1e-5)
    assert model.alpha_ == pytest.approx(expected.alpha_)
    np.testing.assert_allclose(model.coef_, expected.coef_, atol=1e-6)


@pytest.mark.slow
def test_the_classifier_s_cv_matches_a_grid_search():
    alphas = [0.2, 0.1, 0.03, 0.01]
    model = ours.SparseLogisticRegressionCV(alphas).fit(A, b > 0)
    peer = linear_model.LogisticRegression(l1_ratio=1, solver="saga", **EXACT)
    search = GridSearchCV(peer, {"C": 1 / (32 * np.array(alphas))}, scoring="neg_log_loss")
    scores = -search.fit(A, b > 0).cv_results_["mean_test_score"]
    np.testing.assert_allclose(model.log_loss_path_.mean(axis=1), scores, rtol=1e-4)
    assert model.alpha_ == alphas[search.best_index_]


@pytest.mark.usefixtures("engine")
def test_a_grid_search_on_uneven_folds_compiles_nothing_after_one_fit(compilations):
    data = regression(53)
    pipeline = make_pipeline(StandardScaler(), ours.Lasso()).fit(*data)
    before = compilations()
    search = GridSearchCV(pipeline, {"lasso__alpha": [1, 0.03, 5.0]}, error_score="raise").fit(
        *data
    )
    assert compilations() == before
    assert search.best_params_ == {"lasso__alpha": 0.03}


def test_a_warm_start_saves_steps():
    model = ours.Lasso(0.1, warm_start=True)
    assert model.fit(A, b).n_iter_ > model.fit(A, b).n_iter_


@pytest.mark.parametrize(
    ("name", "estimator"),
    [("alpha", ours.Lasso(-1)), ("alpha", ours.Lasso([1, 2])), ("eps", ours.LassoCV(eps=2))],
)
def test_a_bad_parameter_is_named_as_the_user_knows_it(name, estimator):
    with pytest.raises(ValueError, match=f"^{name} must"):
        estimator.fit(A, b)
