"""The estimators, against scikit-learn's own checks and answers."""

import pickle

import jax
import numpy as np
import pandas as pd
import pytest
import scipy.sparse as sp
from sklearn import linear_model
from sklearn.datasets import load_diabetes, load_linnerud
from sklearn.model_selection import GridSearchCV
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler
from sklearn.utils.estimator_checks import check_dataframe_column_names_consistency, check_estimator

from jaxprox import sklearn as ours
from tests.catalogue import CLASSES, GROUP_WEIGHTS, GROUPS, A, b, optimum
from tests.problems import regression

WEIGHTS = np.random.default_rng(0).integers(0, 4, 40)
EXACT = {"tol": 1e-12, "max_iter": 10**6}


@pytest.fixture
def engine(engine, monkeypatch):
    """On a CPU an estimator meets the JAX engine, and pads its rows, if the other is absent."""
    if engine == "jax":
        monkeypatch.setattr("jaxprox._src.native.library.is_available", lambda: False)


@pytest.mark.parametrize(
    "estimator",
    [
        *(getattr(ours, name)() for name in ours.__all__),
        ours.CoxNet(ties="breslow", standardize=True),
        ours.GeneralizedLinearRegressor(family="poisson", standardize=True),
        ours.ElasticNetCV(10, l1_ratio=[0.5, 1.0], standardize=True, lower=-5.0),
    ],
    ids=repr,
)
@pytest.mark.filterwarnings("ignore::sklearn.exceptions.SkipTestWarning")
def test_passes_scikit_learn_s_checks(estimator):
    expected = {}
    if getattr(estimator, "ties", None) == "efron":
        names = (f"check_sample_weight_equivalence_on_{form}_data" for form in ("dense", "sparse"))
        expected = dict.fromkeys(names, "Repeated events are ties, but a weighted one is not.")
    check_estimator(estimator, expected_failed_checks=expected)
    check_dataframe_column_names_consistency(type(estimator).__name__, estimator)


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


@pytest.mark.parametrize("alphas", [12, [0.01, 0.3, 0.1], [0.1]], ids=str)
@pytest.mark.parametrize("l1_ratio", [0.5, [0.9], [0.5, 1.0, 0.95]], ids=str)
def test_elastic_net_cv_matches(alphas, l1_ratio):
    X, y = load_diabetes(return_X_y=True)
    weights = 1 + np.arange(len(y)) % 3
    options = {"alphas": alphas, "l1_ratio": l1_ratio, "eps": 1e-3}
    model = ours.ElasticNetCV(**options).fit(X, y, weights)
    expected = linear_model.ElasticNetCV(**options, **EXACT).fit(X, y, weights)
    for name in ("mse_path_", "alphas_", "alpha_", "l1_ratio_", "coef_", "intercept_"):
        found = getattr(model, name)
        np.testing.assert_allclose(found, getattr(expected, name), rtol=1e-5, strict=True)


@pytest.mark.parametrize("tasks", [1, 3])
@pytest.mark.parametrize("form", [np.asarray, sp.csr_array])
def test_the_multitask_lasso_matches(tasks, form):
    X, Y = load_linnerud(return_X_y=True)
    model = ours.MultiTaskLasso(20.0).fit(form(X), Y[:, :tasks])
    expected = linear_model.MultiTaskLasso(20.0, **EXACT).fit(X, Y[:, :tasks])
    assert expected.coef_.any(axis=0).tolist() == [False, True, True]
    np.testing.assert_allclose(model.coef_, expected.coef_, rtol=1e-5, strict=True)
    np.testing.assert_allclose(model.intercept_, expected.intercept_, rtol=1e-6, strict=True)
    np.testing.assert_allclose(model.predict(X), expected.predict(X), rtol=1e-6, strict=True)
    with pytest.raises(ValueError, match=r"^y must have one column a task"):
        model.fit(X, Y[:, 0])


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
