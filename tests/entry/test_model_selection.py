"""Folds, groups, metadata routing and feature selection, against scikit-learn's reading of them."""

import pickle

import numpy as np
import pandas as pd
import pytest
import sklearn
from sklearn import linear_model
from sklearn.base import clone, is_classifier
from sklearn.exceptions import UnsetMetadataPassedError
from sklearn.feature_selection import RFE, SelectFromModel
from sklearn.model_selection import (
    BaseCrossValidator,
    GridSearchCV,
    GroupKFold,
    KFold,
    LeaveOneGroupOut,
    StratifiedGroupKFold,
    StratifiedKFold,
    cross_validate,
)
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import FunctionTransformer

import jaxprox as jp
from jaxprox import sklearn as ours
from tests.catalogue import CLASSES, A, b

ALPHAS = [0.5, 0.1, 0.02]
ROWS = np.arange(40)
SITES = np.array(list("abcde"))[ROWS * 7 % 11 % 5]
WEIGHTS = np.random.default_rng(0).uniform(0.2, 3, 40)
MASKS = [(k != ROWS % 3, k == ROWS % 3) for k in range(3)]
LOSS = jp.LeastSquares(A, b, intercept=True)

FORMS = {
    "masks": lambda: MASKS,
    "lists of flags": lambda: [[list(part) for part in pair] for pair in MASKS],
    "one array of masks": lambda: np.array(MASKS),
    "series": lambda: [tuple(map(pd.Series, pair)) for pair in MASKS],
    "negative": lambda: [(ROWS[train] - 40, ROWS[test] - 40) for train, test in MASKS],
    "a generator": lambda: (tuple(map(np.flatnonzero, pair)) for pair in MASKS),
    "nonzero": lambda: [tuple(map(np.nonzero, pair)) for pair in MASKS],
    "repeats": lambda: [(np.r_[ROWS[train], 4, 4, -36], [0, 0, -1, 7]) for train, _ in MASKS],
    "ranges": lambda: [(range(k - 30, k), range(k, k + 10)) for k in (0, 10, 30)],
}


def peer(cv):
    return linear_model.LassoCV(alphas=ALPHAS, cv=cv, tol=1e-12, max_iter=10**6)


def by_site(weights=None):
    return peer(list(GroupKFold(3).split(A, b, SITES))).fit(A, b, weights).mse_path_


def scores(**options):
    return np.asarray(jp.cross_validate(LOSS, jp.L1(1.0), ALPHAS, **options).scores)


@pytest.fixture
def routing():
    with sklearn.config_context(enable_metadata_routing=True):
        yield


@pytest.mark.parametrize("form", FORMS)
def test_folds_pick_the_rows_that_scikit_learn_s_do(form):
    expected = peer(list(FORMS[form]())).fit(A, b).mse_path_
    found = ours.LassoCV(ALPHAS, cv=FORMS[form]()).fit(A, b).mse_path_
    np.testing.assert_allclose(found, expected, rtol=1e-5)
    np.testing.assert_allclose(2 * scores(folds=FORMS[form]()).T, expected, rtol=1e-5)


def test_slices_do_not_count_the_padding():
    found = ours.LassoCV(ALPHAS, cv=[(slice(-10), slice(-10, None))] * 3).fit(A, b).mse_path_
    expected = peer([(ROWS[:30], ROWS[30:])] * 3).fit(A, b).mse_path_
    np.testing.assert_allclose(found, expected, rtol=1e-5)


@pytest.mark.parametrize(
    ("folds", "message"),
    [
        ([(ROWS, [40])], "does not index"),  # This row exists, as padding.
        ([(ROWS, [-41])], "does not index"),
        ([(ROWS, np.ones(64, bool))], "does not index"),
        ([(ROWS, [0.0])], "does not index"),
        ([(ROWS, 3)], "does not index"),
        ([(ROWS, [[1], [2, 3]])], "does not index"),
        ([(ROWS, [])], "leaves no weight"),
        ([(ROWS < 0, ROWS)], "leaves no weight"),
        ((ROWS[:30], ROWS[30:]), "is not a pair"),
        ([], "is empty"),
    ],
)
def test_bad_folds_are_refused(folds, message):
    with pytest.raises(ValueError, match=f"^cv.*{message}"):
        ours.LassoCV(ALPHAS, cv=folds).fit(A, b)
    with pytest.raises(ValueError, match=f"^folds.*{message}"):
        scores(folds=folds)


def test_cross_validate_keeps_groups_whole():
    np.testing.assert_allclose(
        2 * scores(folds=GroupKFold(3), groups=SITES).T, by_site(), rtol=1e-5
    )
    dealt, one_each = scores(folds=5, groups=SITES), scores(folds=LeaveOneGroupOut(), groups=SITES)
    np.testing.assert_allclose(np.sort(dealt, axis=0), np.sort(one_each, axis=0))


@pytest.mark.slow
def test_a_splitter_is_given_the_labels():
    loss, splitter = jp.Logistic(A, b > 0), StratifiedKFold(3)
    found, expected = (
        jp.cross_validate(loss, jp.L1(1.0), ALPHAS, folds=folds).scores
        for folds in (splitter, splitter.split(A, b > 0))
    )
    np.testing.assert_array_equal(found, expected)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"groups": SITES[1:]}, "groups has shape"),
        ({"groups": np.where(ROWS, ROWS, np.nan)}, "groups must be free of NaN"),
        ({"groups": SITES, "folds": 6}, "only 5 groups"),
        ({"groups": SITES, "folds": MASKS}, "groups needs folds to be"),
    ],
)
def test_bad_groups_are_refused(options, message):
    with pytest.raises(ValueError, match=message):
        scores(**options)


def test_groups_and_weights_arrive_without_routing():
    model = ours.LassoCV(ALPHAS, cv=GroupKFold(3))
    pipeline = make_pipeline(FunctionTransformer(), model)
    pipeline.fit(A, b, lassocv__groups=SITES, lassocv__sample_weight=WEIGHTS)
    np.testing.assert_allclose(model.mse_path_, by_site(WEIGHTS), rtol=1e-5)
    with pytest.raises(ValueError, match="'groups' parameter should not be None"):
        model.fit(A, b)
    with pytest.raises(TypeError, match="enable_metadata_routing"):
        model.fit(A, b, site=SITES)


@pytest.mark.slow
@pytest.mark.usefixtures("routing")
def test_routing_reaches_the_splitter_through_nested_searches():
    def nested(model):
        model.set_fit_request(sample_weight=True).set_score_request(sample_weight=True)
        pipeline = make_pipeline(FunctionTransformer(), model)
        search = GridSearchCV(pipeline, {"lassocv__fit_intercept": [True]}, cv=GroupKFold(2))
        params = {"groups": ROWS * 3 % 10, "sample_weight": WEIGHTS}
        options = {"params": params, "return_estimator": True, "error_score": "raise"}
        fits = cross_validate(search, A, b, cv=KFold(10), **options)["estimator"]
        return [fit.best_estimator_[-1].mse_path_ for fit in fits]

    found = nested(ours.LassoCV(ALPHAS, cv=GroupKFold(3)))
    np.testing.assert_allclose(found, nested(peer(GroupKFold(3))), rtol=1e-4)


@pytest.mark.usefixtures("routing")
def test_routing_follows_aliases_and_refuses_what_nothing_requests():
    aliased = ours.LassoCV(ALPHAS, cv=GroupKFold(3).set_split_request(groups="site"))
    aliased.fit(A, b, WEIGHTS, site=SITES)
    np.testing.assert_allclose(aliased.mse_path_, by_site(WEIGHTS), rtol=1e-5)
    with pytest.raises(TypeError, match="groups"):
        ours.LassoCV(ALPHAS).fit(A, b, groups=SITES)
    with pytest.raises(UnsetMetadataPassedError):
        make_pipeline(ours.LassoCV(ALPHAS)).fit(A, b, sample_weight=WEIGHTS)
    listed = ours.LassoCV(ALPHAS, cv=FORMS["a generator"]()).fit(A, b)
    np.testing.assert_allclose(listed.mse_path_, peer(MASKS).fit(A, b).mse_path_, rtol=1e-5)


@pytest.mark.usefixtures("routing")
def test_weights_reach_a_splitter_only_if_it_requests_them():
    class ByWeight(BaseCrossValidator):
        def split(self, X, y=None, groups=None, sample_weight=None):
            ranks = np.argsort(sample_weight)
            return [(ranks[train], ranks[test]) for train, test in MASKS]

        def get_n_splits(self, X=None, y=None, groups=None):
            return 3

    splitter = ByWeight().set_split_request(sample_weight=True)
    for cv, folds in ((splitter, splitter.split(A, b, None, WEIGHTS)), (MASKS, MASKS)):
        model = ours.LassoCV(ALPHAS, cv=cv).set_fit_request(sample_weight=False).fit(A, b, WEIGHTS)
        expected = peer(folds).fit(A, b, WEIGHTS).mse_path_
        np.testing.assert_allclose(model.mse_path_, expected, rtol=1e-5)


@pytest.mark.parametrize("is_routed", [False, True])
def test_a_selector_passes_groups_on(is_routed):
    with sklearn.config_context(enable_metadata_routing=is_routed):
        selector = SelectFromModel(ours.LassoCV(ALPHAS, cv=GroupKFold(3))).fit(A, b, groups=SITES)
    np.testing.assert_allclose(selector.estimator_.mse_path_, by_site(), rtol=1e-5)


@pytest.mark.slow
def test_the_classifier_takes_groups_and_masks():
    masks = [(site != SITES, site == SITES) for site in np.unique(SITES)]
    expected = []
    for train, test in masks:
        fit = linear_model.LogisticRegression(
            C=10 / train.sum(), l1_ratio=1, solver="saga", tol=1e-12, max_iter=10**6
        ).fit(A[train], b[train] > 0)
        expected.append(np.logaddexp(0, -np.sign(b[test]) * fit.decision_function(A[test])).mean())
    for cv, groups in ((masks, None), (LeaveOneGroupOut(), SITES)):
        model = ours.SparseLogisticRegressionCV([0.1], cv=cv).fit(A, b > 0, groups=groups)
        np.testing.assert_allclose(model.log_loss_path_[0], expected, rtol=1e-4)


def slow(*values):
    return pytest.param(*values, marks=pytest.mark.slow)


@pytest.mark.parametrize(
    ("estimator", "target"),
    [
        (ours.Lasso(0.1), b),
        (ours.ElasticNet(0.2), b),
        (ours.LassoCV([0.2, 0.1, 0.15], cv=3), b),
        slow(ours.GroupLasso(0.1, groups=2), b),
        slow(ours.SparseLogisticRegression(0.05, l1_ratio=0.5), b > 0),
        slow(ours.SparseLogisticRegression(0.04), CLASSES),
        slow(ours.SparseLogisticRegressionCV([0.03]), b > 0),
    ],
    ids=lambda value: type(value).__name__,
)
def test_select_from_model_keeps_exactly_the_nonzero_coefficients(estimator, target):
    pipeline = make_pipeline(SelectFromModel(clone(estimator)), linear_model.Ridge()).fit(A, target)
    fitted = pickle.loads(pickle.dumps(pipeline[0].estimator_))
    sizes = abs(np.atleast_2d(fitted.coef_)).sum(axis=0)
    assert sizes.min() == 0 < sizes[sizes > 0].min()
    assert not is_classifier(estimator) or sizes[sizes > 0].min() < sizes.mean()
    for selector in (pipeline[0], SelectFromModel(fitted, prefit=True)):
        np.testing.assert_array_equal(selector.get_support(), sizes > 0)
    assert "penalty" not in estimator.get_params()


@pytest.mark.slow
def test_recursive_elimination_ranks_as_with_scikit_learn_s_lasso():
    found, expected = (
        RFE(lasso, n_features_to_select=4, step=4).fit(A, b).ranking_
        for lasso in (ours.Lasso(0.01), linear_model.Lasso(0.01, tol=1e-12))
    )
    np.testing.assert_array_equal(found, expected)


@pytest.mark.parametrize("name", ours.__all__)
def test_a_fourth_positional_argument_is_refused(name):
    cause = "offset= or groups=" if name.endswith("CV") else "positional"
    with pytest.raises(TypeError, match=cause):
        getattr(ours, name)().fit(A, b > 0, WEIGHTS, np.log(WEIGHTS))


def test_groups_are_never_ignored_in_silence():
    found = ours.LassoCV(ALPHAS, cv=3).fit(A, b, groups=SITES).mse_path_
    np.testing.assert_allclose(found, by_site(), rtol=1e-5)
    counted, expected = (
        ours.SparseLogisticRegressionCV([0.1], cv=cv).fit(A, b > 0, groups=SITES).log_loss_path_
        for cv in (3, StratifiedGroupKFold(3))
    )
    np.testing.assert_array_equal(counted, expected)
    with pytest.raises(ValueError, match=r"^groups needs cv to be"):
        ours.LassoCV(ALPHAS, cv=MASKS).fit(A, b, groups=SITES)
    with pytest.warns(UserWarning, match="groups parameter is ignored"):
        ours.LassoCV([0.1], cv=KFold(3)).fit(A, b, groups=SITES)
