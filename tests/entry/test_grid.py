"""The default grid of cross-validation holds the best value, and a user's own says if not."""

import warnings

import jax
import numpy as np
import pytest
import scipy.sparse as sp
from sklearn import linear_model
from sklearn.model_selection import KFold

import jaxprox as jp
from jaxprox import sklearn as ours
from jaxprox._src.entry.fold_paths import Scores
from jaxprox._src.entry.grid import extended

pytestmark = pytest.mark.filterwarnings("error::UserWarning")

rng = np.random.default_rng(0)
X, NOISE, WIDE = rng.normal(size=(120, 12)), rng.normal(size=120), rng.normal(size=(40, 300))
SIGNAL = X[:, 0] - X[:, 1]
y = SIGNAL + NOISE / 2
L1 = jp.L1(1.0)


def least_squares(A, b):
    return jp.LeastSquares(A, b, intercept=True)


def beside_large_columns(scale):
    """Only the first column is small, and it is far from zero."""
    return np.c_[X[:, 0] + 20, scale * X[:, 1:]]


MODELS = {
    "lasso": lambda A: (least_squares(A, y), L1),
    "sparse": lambda A: (least_squares(sp.csr_array(A), y), L1),
    "only the small one matters": lambda A: (least_squares(A, X[:, 0] + NOISE / 2), L1),
    "a large one explains nearly all": lambda A: (least_squares(A, y + 1e3 * X[:, 2]), L1),
    "elastic net": lambda A: (least_squares(A, 1e4 * y), jp.ElasticNet(1.0, 0.5)),
    "groups": lambda A: (least_squares(A, y), jp.GroupLasso(1.0, np.arange(12) // 2)),
    "logistic": lambda A: (jp.Logistic(A, y > 0, intercept=True), L1),
    "poisson": lambda A: (jp.Poisson(A, np.floor(np.exp(y / 2 + 1)), intercept=True), L1),
    "cox": lambda A: (jp.Cox(A, np.exp(y), np.ones(120)), L1),
}


def assert_holds_the_best(loss, penalty):
    result = jp.cross_validate(loss, penalty, num_lams=20)
    lams = np.asarray(result.lams)
    np.testing.assert_allclose(lams[1:] / lams[:-1], 0.01 ** (1 / 19), rtol=1e-5)
    assert result.scores.shape == result.status.shape == (5, len(lams))
    longer = np.r_[lams, lams[-1] * np.geomspace(0.8, 1e-16, 80)]
    with warnings.catch_warnings(action="ignore"):
        expected = np.asarray(jp.cross_validate(loss, penalty, longer, max_steps=50).mean)
    np.testing.assert_allclose(result.mean, expected[: len(lams)], rtol=2e-3)
    assert np.min(result.mean) < 1.002 * np.nanmin(expected)


@pytest.mark.parametrize("scale, dtype", [(1e3, "f8"), (1e9, "f8"), (1e6, "f4")])
@pytest.mark.parametrize("name", MODELS)
def test_a_small_column_gets_its_chance(name, scale, dtype):
    assert_holds_the_best(*MODELS[name](beside_large_columns(scale).astype(dtype)))


def test_large_columns_that_overfit_do_not_end_the_search():
    rng = np.random.default_rng(3)
    A = rng.lognormal(size=(40, 15))
    counts = rng.poisson(np.exp(5 + np.clip(A[:, 0] + A[:, 1:].sum(axis=1) / 2 - 13, -6, 6) / 2))
    assert_holds_the_best(jp.Poisson(A * np.geomspace(1, 1e6, 15), counts, intercept=True), L1)


def test_a_heavy_weight_or_a_strong_ridge_is_like_a_small_column():
    assert_holds_the_best(least_squares(X, y), jp.L1(1.0, np.r_[1e6, np.ones(11)]))
    assert_holds_the_best(least_squares(X, 1e12 * y), jp.ElasticNet(1.0, 0.5))


@pytest.mark.parametrize(
    "loss",
    [
        least_squares(X, y),
        least_squares(X, NOISE),
        least_squares(np.c_[X, NOISE[::-1] > 1, np.full(120, 0.1), np.zeros(120)], y),
        least_squares(X, np.ones(120)),
        least_squares(WIDE * np.r_[np.ones(299), 1e-6], WIDE[:, 0] + NOISE[:40]),
        jp.Logistic(WIDE, WIDE[:, 0] + NOISE[:40] > 0),
    ],
    ids=["signal", "noise", "dummy and constants", "constant target", "wide", "wide labels"],
)
def test_nothing_is_added_where_the_best_is_well_inside(loss):
    assert len(jp.cross_validate(loss, L1).lams) == 100


@pytest.mark.parametrize("dtype", ["f4", "f8"])
def test_the_grid_ends_quietly_where_the_best_is_no_penalty(dtype):
    A, apart = X.astype(dtype), (X + 3 * np.outer(np.sign(SIGNAL), np.eye(12)[0])).astype(dtype)
    for loss, most in (
        (least_squares(A, SIGNAL), 1e-6),
        (least_squares(WIDE.astype(dtype), WIDE[:, 0]), 1e-6),
        (jp.Logistic(apart, SIGNAL > 0), 1e-3),
    ):
        result = jp.cross_validate(loss, L1, num_lams=20)
        assert result.mean[-1] < most * result.mean[0] and result.lams[-1] > 1e-9 * result.lams[0]


def test_a_concave_path_goes_on_from_where_it_was_past_a_level_stretch():
    loss, penalty = least_squares(X, SIGNAL * 300 + X.sum(1) + NOISE), jp.MCP(1.0)
    result = jp.cross_validate(loss, penalty, num_lams=20)
    with warnings.catch_warnings(action="ignore"):
        at_once = jp.cross_validate(loss, penalty, result.lams)
    assert np.min(result.mean) < 1  # It is level at 6, where only the strong two have entered.
    np.testing.assert_allclose(result.scores, at_once.scores, rtol=1e-5)


def test_a_fit_that_fails_beyond_the_best_is_left_out():
    def score(lams):
        held_out = 1 + np.log(lams / 0.009)[None] ** 2
        status = np.where(lams < 0.006, jp.Status.STALLED, 0)[None]
        fits = jp.Solution(None, held_out, status, status, held_out, None)
        return Scores(held_out, np.ones_like(held_out), fits)

    lams, scores = extended(jp.Problem(least_squares(X, y), L1), np.geomspace(1, 0.01, 100), score)
    assert 0.006 < lams[-1] < 0.0065 and not scores.fits.status.any()


def test_under_a_transformation_the_same_number_of_values_holds_the_best():
    def run(A):
        return jp.cross_validate(least_squares(A, y), L1, folds=2, num_lams=40)

    matrices = np.stack([X, beside_large_columns(1e6)])
    found, (plain, scaled) = jax.jit(jax.vmap(run))(matrices), map(run, matrices)
    np.testing.assert_allclose(found.lams[0], plain.lams, rtol=1e-6)
    np.testing.assert_allclose(found.scores[0], plain.scores, rtol=1e-5)
    assert np.min(found.mean[1]) == pytest.approx(float(scaled.mean.min()), rel=0.02)


@pytest.mark.slow
def test_a_stretched_grid_has_the_right_derivative():
    @jax.jit
    def least(t):
        loss = least_squares(beside_large_columns(1e4), y + t * X[:, 0])
        return jp.cross_validate(loss, L1, folds=2, num_lams=20, tol=1e-10).mean.sum()

    np.testing.assert_allclose(jax.grad(least)(0.0), (least(1e-5) - least(-1e-5)) / 2e-5, 1e-3)


@pytest.mark.parametrize(
    "grid, message",
    [
        ({"min_ratio": 0.5}, "smallest.*Lower min_ratio"),
        ({"lams": [0.3, 0.6, 0.4]}, "0.3, .*smallest.*Add smaller lams"),
        ({"lams": [100.0, 50.0]}, "smallest"),
        ({"lams": [1e-4, 1e-3]}, "0.001, .*largest.*Add larger lams"),
    ],
    ids=str,
)
def test_a_best_at_the_end_of_a_user_s_grid_is_named(grid, message):
    with pytest.warns(UserWarning, match=message) as caught:
        jp.cross_validate(least_squares(X, y), L1, **grid)
    assert [(w.category, w.filename) for w in caught] == [(UserWarning, __file__)]


def test_an_end_with_nothing_beyond_it_is_no_cause_to_warn():
    assert jp.cross_validate(least_squares(X, SIGNAL), L1, [0.1, 0.0]).best_lam == 0
    assert jp.cross_validate(least_squares(X, NOISE), L1, [5.0, 0.01]).best_lam == 5
    jp.cross_validate(least_squares(X, NOISE), L1, min_ratio=0.1)
    jp.cross_validate(least_squares(X, y), L1, [0.5])


def test_an_estimator_goes_on_as_scikit_learn_s_would_with_a_smaller_eps():
    A = beside_large_columns(1e4)
    model = ours.LassoCV(10).fit(A, y)
    eps, count = model.alphas_[-1] / model.alphas_[0], len(model.alphas_)
    expected = linear_model.LassoCV(alphas=count, eps=eps, tol=1e-11, max_iter=10**6).fit(A, y)
    np.testing.assert_allclose(model.mse_path_, expected.mse_path_, rtol=1e-5)
    assert model.alpha_ == pytest.approx(expected.alpha_) and model.coef_[0] > 0.8


@pytest.mark.parametrize("standardize", [False, True])
def test_each_ratio_has_the_grid_that_it_needs(standardize):
    A, b = beside_large_columns(1e3), 1e6 * y
    options = {"standardize": standardize, "cv": KFold(3)}
    model = ours.ElasticNetCV(10, l1_ratio=[0.1, 1], **options).fit(A, b)
    assert model.mse_path_.shape == (*model.alphas_.shape, 3) and model.coef_[0] > 8e5
    assert len(np.unique(model.alphas_[0])) > len(np.unique(model.alphas_[1]))
    for ratio, alphas, found in zip([0.1, 1], model.alphas_, model.mse_path_, strict=True):
        with warnings.catch_warnings(action="ignore"):
            listed = ours.ElasticNetCV(alphas, l1_ratio=ratio, **options).fit(A, b)
        np.testing.assert_allclose(found, listed.mse_path_, rtol=1e-5)


@pytest.mark.parametrize("grid", [{"eps": 0.5}, {"alphas": [0.5, 0.3]}], ids=str)
def test_an_estimator_warns_once_and_in_its_own_words(grid):
    with pytest.warns(UserWarning, match=f"best alpha.*leave {next(iter(grid))} out") as caught:
        ours.ElasticNetCV(l1_ratio=[0.5, 1], standardize=True, **grid).fit(X, y)
    assert [w.filename for w in caught] == [__file__]
