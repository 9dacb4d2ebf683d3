"""`CoxNet` against scikit-survival and statsmodels, on the German Breast Cancer Study Group 2."""

import pickle

import numpy as np
import pandas as pd
import pytest
import sklearn
from sklearn.model_selection import KFold, cross_val_score
from sksurv.datasets import load_gbsg2
from sksurv.linear_model import CoxnetSurvivalAnalysis, CoxPHSurvivalAnalysis
from sksurv.metrics import concordance_index_censored
from statsmodels.duration.hazard_regression import PHReg

from jaxprox.sklearn import CoxNet

FRAME, DAYS = load_gbsg2()
GRADES = FRAME.pop("tgrade").to_numpy(str)
X = pd.get_dummies(FRAME, drop_first=True).to_numpy(float)
EVENT, TIME = DAYS["cens"], np.ceil(DAYS["time"] / 30)  # Months have many ties.
Y = np.rec.fromarrays([EVENT, TIME])
RNG = np.random.default_rng(0)
START = np.floor(TIME * RNG.uniform(0, 0.8, len(X)))
WEIGHTS, OFFSET = RNG.integers(0, 4, len(X)), RNG.normal(0, 0.3, len(X))
ROWS = {"offset": OFFSET, "start": START, "strata": GRADES}


@pytest.mark.parametrize("ties", ["efron", "breslow"])
def test_a_ridge_fit_matches_scikit_survival(ties):
    model = CoxNet(0.05, l1_ratio=0, ties=ties).fit(X, Y)
    expected = CoxPHSurvivalAnalysis(0.05 * len(X), ties=ties, tol=1e-13).fit(X, Y)
    np.testing.assert_allclose(model.coef_, expected.coef_, atol=1e-7)
    np.testing.assert_allclose(model.predict(X), expected.predict(X), atol=1e-5)
    assert model.score(X, Y) == pytest.approx(expected.score(X, Y), abs=1e-12)


@pytest.mark.parametrize("standardize", [False, True])
def test_an_elastic_net_matches_scikit_survival(standardize):
    factors, scales = np.array([0, 1, 2, 0.5, 1.5, 1, 1]), X.std(axis=0) ** standardize
    model = CoxNet(0.05, ties="breslow", penalty_factor=factors, standardize=standardize)
    expected = CoxnetSurvivalAnalysis(alphas=[0.05], penalty_factor=factors, tol=1e-16)
    coef = expected.fit(X / scales, DAYS).coef_[:, 0] / scales
    assert 0 < np.count_nonzero(coef) < 7
    np.testing.assert_allclose(model.fit(X, DAYS).coef_, coef, atol=1e-6)


@pytest.mark.parametrize("method", ["survival", "cumulative_hazard"])
def test_curves_match_scikit_survival(method):
    model = pickle.loads(pickle.dumps(CoxNet(0, ties="breslow").fit(X, Y)))
    expected = CoxPHSurvivalAnalysis(tol=1e-13).fit(X, Y)
    mine, theirs = (getattr(fit, f"predict_{method}_function") for fit in (model, expected))
    np.testing.assert_array_equal(model.unique_times_, expected.unique_times_)
    np.testing.assert_allclose(mine(X, return_array=True), theirs(X, return_array=True), atol=1e-6)
    times = [3, 10.5, 40, TIME.max()]
    for curve, other in zip(mine(X[:3]), theirs(X[:3]), strict=True):
        np.testing.assert_allclose(curve(times), other(times), atol=1e-6)
        assert curve(-1) == (method == "survival")


@pytest.mark.parametrize("ties", ["efron", "breslow"])
def test_strata_late_entry_and_offsets_match_statsmodels(ties):
    # There, a row is at risk at its time of entry.
    expected = PHReg(TIME, X, EVENT, START + 0.5, GRADES, OFFSET, ties=ties).fit(tol=1e-12)
    np.testing.assert_allclose(
        CoxNet(0, ties=ties).fit(X, Y, **ROWS).coef_, expected.params, atol=1e-7
    )


def test_the_baseline_of_each_stratum_matches_statsmodels():
    model = CoxNet(0, ties="breslow").fit(X, Y, offset=OFFSET, strata=GRADES)
    expected = PHReg(TIME, X, EVENT, strata=GRADES, offset=OFFSET).fit()
    curves = model.predict_cumulative_hazard_function(np.zeros((3, 7)), strata=np.unique(GRADES))
    for curve, (times, hazards, _) in zip(curves, expected.baseline_cumulative_hazard, strict=True):
        np.testing.assert_allclose(curve(times - 0.5), hazards, atol=1e-6)  # It lags by one event.


@pytest.mark.parametrize("ties", ["efron", "breslow"])
def test_hazards_keep_to_their_definition(ties):
    offset = OFFSET + 15 * (START > 20)  # Late rows would swamp the early ones in a running sum.
    model = CoxNet(ties=ties).fit(X, Y, WEIGHTS, offset=offset, start=START, strata=GRADES)
    risks = np.exp(model.predict(X, offset=offset))
    expected = np.zeros((len(X), len(model.unique_times_)))
    for grade in np.unique(GRADES):
        weights = WEIGHTS * (grade == GRADES)
        for column, now in enumerate(model.unique_times_):
            failing, at_risk = (
                weights * EVENT * (now == TIME),
                weights * (now > START) * (now <= TIME),
            )
            count = np.count_nonzero(failing)
            for gone in range(count):
                left = at_risk @ risks - (ties == "efron") * gone / count * failing @ risks
                expected[:, column] += (grade == GRADES) * risks * failing.sum() / count / left
    found = model.predict_cumulative_hazard_function(X, True, offset=offset, strata=GRADES)
    np.testing.assert_allclose(found, expected.cumsum(axis=1), rtol=1e-11)


def test_curves_do_not_depend_on_the_origin_of_a_column():
    near, far = (CoxNet().fit(A, Y).predict_survival_function(A, True) for A in (X, X + 1e5))
    np.testing.assert_allclose(far, near, atol=1e-6)


def test_a_stratum_without_events_has_no_hazard():
    strata = np.where(~EVENT & (TIME > 60), "II spared", GRADES)
    model = CoxNet().fit(X, Y, strata=strata)
    spared, other = model.predict_survival_function(X[:2], True, strata=["II spared", "III"])
    assert spared.min() == 1 > other.min()


@pytest.mark.parametrize("noise", [0, 1e-10, 1e-8, 1])
def test_concordance_treats_ties_as_scikit_survival_does(noise):
    risk = X[:, 4] // 3 + noise * OFFSET
    found = CoxNet(1e6).fit(X, Y).score(X, Y, offset=risk)
    assert found == pytest.approx(concordance_index_censored(EVENT, TIME, risk)[0], abs=1e-12)


def test_concordance_compares_rows_at_risk_together():
    model = CoxNet().fit(X, Y)
    risk = model.predict(X, offset=OFFSET)
    now = TIME[:, None]
    pairs = EVENT[:, None] & ((now < TIME) | ((now == TIME) & ~EVENT)) & (now > START)
    weights = pairs * (GRADES[:, None] == GRADES) * np.outer(WEIGHTS, WEIGHTS)
    expected = np.average(risk[:, None] > risk, weights=weights)
    assert model.score(X, Y, WEIGHTS, **ROWS) == pytest.approx(expected, abs=1e-12)


def test_concordance_copes_with_ten_billion_pairs():
    time = np.arange(150_000.0)
    model = CoxNet(1e6).fit([[0], [1]], [1, 2])
    assert model.score(time[:, None], time, offset=-(time // 2)) == pytest.approx(
        1 - 0.5 / (len(time) - 1), abs=1e-12
    )


def test_y_may_be_a_data_frame_in_either_order():
    found = CoxNet().fit(X, pd.DataFrame({"months": TIME, "relapsed": EVENT})).coef_
    np.testing.assert_array_equal(found, CoxNet().fit(X, Y).coef_)


def test_routing_carries_what_belongs_to_the_rows():
    expected = []
    for train, test in KFold(3).split(X):
        fitted, held_out = ({k: v[part] for k, v in ROWS.items()} for part in (train, test))
        expected.append(
            CoxNet().fit(X[train], Y[train], **fitted).score(X[test], Y[test], **held_out)
        )
    with sklearn.config_context(enable_metadata_routing=True):
        wanted = dict.fromkeys(ROWS, True)
        model = CoxNet().set_fit_request(**wanted).set_score_request(**wanted)
        np.testing.assert_allclose(cross_val_score(model, X, Y, cv=3, params=ROWS), expected)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"y": np.rec.fromarrays([EVENT & False, TIME])}, "y must hold at least one event"),
        ({"sample_weight": ~EVENT}, "y must hold at least one event"),
        ({"y": np.c_[TIME, EVENT]}, "y must be a structured array"),
        ({"y": EVENT}, "y must be a structured array"),
        ({"y": Y[1:]}, "y has shape"),
        ({"y": np.where(EVENT, TIME, np.nan)}, "y must be free of NaN"),
        ({"start": TIME}, "start must be below"),
        ({"strata": GRADES[1:]}, "strata has shape .* X has"),
        ({"strata": np.where(EVENT, GRADES, None)}, "strata must hold labels"),
        ({"strata": [*GRADES[1:], np.nan]}, "strata must hold labels"),
    ],
)
def test_bad_outcomes_are_named(arguments, message):
    with pytest.raises(ValueError, match=f"^{message}"):
        CoxNet().fit(X, **{"y": Y, **arguments})


def test_what_cannot_be_predicted_is_refused():
    model = CoxNet().fit(X, Y, strata=GRADES)
    with pytest.raises(ValueError, match=r"^strata must be given"):
        model.predict_survival_function(X)
    with pytest.raises(ValueError, match=r"^strata holds 'IV'"):
        model.predict_survival_function(X[:1], strata=["IV"])
    with pytest.raises(ValueError, match=r"^y has no pair"):
        model.score(X[:2], [3.0, 3.0])
