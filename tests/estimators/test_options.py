"""Offsets, penalty factors, bounds and standardising, in every estimator that has them."""

import tracemalloc

import numpy as np
import pandas as pd
import pytest
import scipy.sparse as sp
import sklearn
from sklearn.base import clone
from sklearn.datasets import load_wine
from sklearn.metrics import r2_score
from sklearn.model_selection import KFold, cross_val_score
from sklearn.pipeline import make_pipeline

from jaxprox import sklearn as ours

FRAME, KINDS = load_wine(return_X_y=True, as_frame=True)
KINDS, ALCOHOL, FRAME = KINDS.to_numpy(), FRAME["alcohol"].to_numpy(), FRAME.iloc[:, 1:]
X, TASKS = FRAME.to_numpy(), np.c_[ALCOHOL, KINDS]
WEIGHTS = np.random.default_rng(0).integers(0, 4, len(X))
FOLDS = KFold(3, shuffle=True, random_state=0)

CASES = {
    "Lasso": (ours.Lasso(0.02), TASKS),
    "ElasticNet": (ours.ElasticNet(0.05), ALCOHOL),
    "GroupLasso": (ours.GroupLasso(0.05, groups=5), ALCOHOL),
    "MultiTaskLasso": (ours.MultiTaskLasso(0.05), TASKS),
    "LassoCV": (ours.LassoCV([0.02], cv=FOLDS), ALCOHOL),
    "ElasticNetCV": (ours.ElasticNetCV([0.05], cv=FOLDS), ALCOHOL),
    "binary": (ours.SparseLogisticRegression(0.05, l1_ratio=0.5), KINDS == 1),
    "multinomial": (ours.SparseLogisticRegression(0.05, l1_ratio=0.5), KINDS),
    "SparseLogisticRegressionCV": (ours.SparseLogisticRegressionCV([0.05]), KINDS == 1),
    "GLM": (ours.GeneralizedLinearRegressor(0.02, family="poisson", l1_ratio=0.5), KINDS),
    "GLM CV": (ours.GeneralizedLinearRegressorCV([0.02], family="poisson", cv=FOLDS), KINDS),
    "CoxNet": (ours.CoxNet(0.05), ALCOHOL),
}


def having(argument):
    names = [name for name, case in CASES.items() if argument in case[0].get_params()]
    return pytest.mark.parametrize("name", names)


def fit(name, X, offset=None, **options):
    model, y = CASES[name]
    return clone(model).set_params(**options).fit(X, y, WEIGHTS, offset=offset)


def linear(model, X, **offset):
    return getattr(model, "decision_function", model.predict)(X, **offset)


def deviations(X):
    return np.sqrt(np.diag(np.cov(X.T, fweights=WEIGHTS, ddof=0)))


@having("standardize")
@pytest.mark.parametrize("form", [np.asarray, sp.csc_matrix, sp.csr_array])
def test_standardising_is_a_fit_to_scaled_columns(name, form):
    holed = np.where(np.quantile(X, 0.3, axis=0) < X, X, 0)
    model, expected = fit(name, form(holed), standardize=True), fit(name, holed / deviations(holed))
    np.testing.assert_allclose(model.coef_ * deviations(holed), expected.coef_, atol=1e-6)
    found = linear(model, form(holed))
    np.testing.assert_allclose(found, linear(expected, holed / deviations(holed)), atol=1e-5)


@having("standardize")
@pytest.mark.parametrize("form", [np.asarray, sp.csr_array])
@pytest.mark.parametrize("dtype", [np.float64, np.float32])
def test_constant_columns_get_no_coefficient(name, form, dtype):
    tenth = dtype(0.1)
    rounded = np.where(KINDS == 1, np.nextafter(tenth, dtype(1)), tenth)
    weightless = np.where(WEIGHTS, 7, ALCOHOL)
    wider = np.c_[X, 0 * KINDS, np.full(len(X), 1e9 / 3), rounded, weightless].astype(dtype)
    model, expected = fit(name, form(wider), standardize=True), fit(name, X, standardize=True)
    assert model.coef_.dtype == dtype
    assert not model.coef_[..., 12:].any()
    error = (model.coef_[..., :12] - expected.coef_) * deviations(X)
    np.testing.assert_allclose(error, 0, atol=1e-6 if dtype == np.float64 else 1e-2)


@pytest.mark.parametrize("name", ["Lasso", "GroupLasso", "MultiTaskLasso", "GLM"])
def test_without_an_intercept_a_constant_column_takes_its_place(name):
    model = fit(name, np.c_[X, np.full(len(X), 2)], standardize=True, fit_intercept=False)
    expected = fit(name, X, standardize=True)
    np.testing.assert_allclose(2 * model.coef_[..., -1], expected.intercept_, atol=1e-4)


def test_a_constant_column_keeps_to_its_bounds():
    wider = np.c_[X, np.full(len(X), 2)]
    model = fit("GLM", wider, standardize=True, lower=np.r_[np.full(12, -np.inf), 0.5])
    assert model.coef_[-1] == 0.5
    np.testing.assert_allclose(
        model.predict(wider), fit("GLM", X, standardize=True).predict(X), 1e-5
    )


def test_standardising_keeps_sparse_data_sparse_and_unchanged():
    rng = np.random.default_rng(0)
    wide = sp.random_array((5000, 5000), density=1e-3, format="csr", rng=rng)
    before = wide.copy()
    tracemalloc.start()
    model = ours.Lasso(0.04, standardize=True).fit(wide, rng.normal(size=5000))
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert model.coef_.any()
    assert peak < 5000**2
    assert (wide != before).nnz == 0


def test_duplicate_entries_are_summed_before_standardising():
    whole = sp.csr_array(X)
    halves = sp.csr_array((whole.data.repeat(2) / 2, whole.indices.repeat(2), 2 * whole.indptr))
    found, expected = (fit("ElasticNet", form, standardize=True).coef_ for form in (halves, X))
    np.testing.assert_allclose(found, expected, atol=1e-7)


@having("penalty_factor")
def test_a_factor_divides_its_column(name):
    factors, unit = np.linspace(0.5, 3, 12), X / deviations(X)
    lasso = {"l1_ratio": 1.0} if "l1_ratio" in CASES[name][0].get_params() else {}
    model = fit(name, unit, penalty_factor=factors, **lasso)
    np.testing.assert_allclose(
        model.coef_ * factors, fit(name, unit / factors, **lasso).coef_, atol=1e-5
    )


@having("lower")
def test_bounds_hold_exactly_in_the_data_s_units(name):
    lower, upper = {"hue": 7.37, "proline": -1e-5}, {"ash": -5.11, "proline": 1e-5}
    model = fit(name, FRAME, standardize=True, lower=lower, upper=upper)
    coef = pd.DataFrame(np.atleast_2d(model.coef_), columns=model.feature_names_in_)
    assert coef["hue"].min() == 7.37
    assert coef["ash"].max() == -5.11
    assert coef["proline"].abs().max() == 1e-5


def test_a_series_is_matched_by_name():
    factors = pd.Series(np.arange(12.0), FRAME.columns)
    found, expected = (fit("GLM", FRAME, penalty_factor=f) for f in (factors[::-1], [*factors]))
    np.testing.assert_array_equal(found.coef_, expected.coef_)


@pytest.mark.parametrize(
    "options",
    [
        {"penalty_factor": {"hue": 0}},
        pytest.param({"lower": {"hue": 0.3}}, marks=pytest.mark.slow),
    ],
    ids=str,
)
def test_the_grid_starts_where_the_first_other_coefficient_enters(options):
    first = fit("GLM CV", FRAME, alphas=2, eps=0.5, standardize=True, **options).alphas_[0]
    for share, count in ((1.0001, 1), (0.999, 2)):
        model = fit("GLM", FRAME, alpha=share * first, l1_ratio=1, standardize=True, **options)
        assert np.count_nonzero(model.coef_) == count


@having("lower")
def test_an_offset_is_a_column_whose_coefficient_is_one(name):
    offset = X[:, 0] / 4
    model = fit(name, X, offset, standardize=True)
    free = np.full(12, np.inf)
    bounds = {"lower": np.r_[-free, 1], "upper": np.r_[free, 1]}
    expected = fit(name, np.c_[X, offset], standardize=True, **bounds)
    found = linear(model, X, offset=offset)
    np.testing.assert_allclose(found, linear(expected, np.c_[X, offset]), atol=1e-5)
    for path in (key for key in vars(model) if key.endswith("_path_")):
        np.testing.assert_allclose(getattr(model, path), getattr(expected, path), rtol=1e-5)


@pytest.mark.parametrize("name", ["Lasso", "MultiTaskLasso", "multinomial"])
def test_each_output_can_have_its_own_offset(name):
    plain = fit(name, X, standardize=True)
    shifts = np.array([1.0, -1.0, 0.0])[: len(plain.coef_)]
    offset = np.tile(shifts, (len(X), 1))
    model, y = fit(name, X, offset, standardize=True), CASES[name][1]
    np.testing.assert_allclose(model.intercept_, plain.intercept_ - shifts, atol=1e-5)
    assert model.score(X, y, offset=offset) == pytest.approx(plain.score(X, y))
    assert model.score(X, y) < plain.score(X, y)


@pytest.mark.parametrize("name", ["ElasticNet", "LassoCV"])
def test_routing_carries_offsets_to_fit_predict_and_score(name):
    model, offset = clone(CASES[name][0]), X[:, 0] ** 2
    expected = []
    for train, test in FOLDS.split(X):
        means = clone(model).fit(X[train], (ALCOHOL - offset)[train]).predict(X[test])
        expected.append(r2_score(ALCOHOL[test], means + offset[test]))
    with sklearn.config_context(enable_metadata_routing=True):
        model.set_fit_request(offset=True).set_predict_request(offset=True)
        model.set_score_request(offset=True)
        found = cross_val_score(model, X, ALCOHOL, cv=FOLDS, params={"offset": offset})
        pipeline = make_pipeline(model).fit(X, ALCOHOL, offset=offset)
        np.testing.assert_allclose(pipeline.predict(X, offset=offset), model.predict(X) + offset)
    np.testing.assert_allclose(found, expected, rtol=1e-5)


def test_a_warm_start_is_in_the_data_s_units():
    model = fit("GLM", X, standardize=True, warm_start=True)
    assert model.n_iter_ > 2 >= model.fit(X, KINDS, WEIGHTS).n_iter_


@pytest.mark.parametrize("name", ["Lasso", "binary", "GLM CV", "CoxNet"])
@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"offset": np.where(KINDS, 0, -np.inf)}, "offset must be free of NaN and infinity"),
        ({"offset": np.zeros(5)}, "offset has shape .* X has 178 rows"),
        ({"penalty_factor": -1}, "penalty_factor must be finite and nonnegative"),
        ({"penalty_factor": [1, 2]}, "penalty_factor has shape .* X has 12 columns"),
        ({"lower": {"age": 0}}, "lower names .*age"),
        ({"lower": np.nan}, "lower must"),
        ({"lower": 1, "upper": 0, "standardize": True}, "lower must not exceed upper"),
    ],
)
def test_bad_options_are_named(name, options, message):
    with pytest.raises(ValueError, match=f"^{message}"):
        fit(name, FRAME, **options)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"l1_ratio": [0, 1], "alphas": 5}, "alphas must list"),
        ({"l1_ratio": []}, "l1_ratio must"),
        ({"l1_ratio": [0.5, 2]}, "l1_ratio must"),
        ({"alphas": []}, "alphas must"),
        ({"cv": [(WEIGHTS == 0, WEIGHTS > 0)]}, "cv: fold 0 leaves no weight"),
    ],
)
def test_bad_searches_are_named(options, message):
    with pytest.raises(ValueError, match=f"^{message}"):
        fit("ElasticNetCV", X, **options)
