"""The scores of cross-validation, against deviances and partial likelihoods written in NumPy."""

import functools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.special
import statsmodels.api as sm

import jaxprox as jp
from jaxprox._src.losses.deviance import deviances

rng = np.random.default_rng(0)
X, OFFSET, WEIGHTS = rng.normal(size=(48, 3)), rng.normal(size=48) / 3, rng.uniform(0.2, 3, 48)
COUNTS = rng.poisson(np.exp(1 + X[:, 0] + OFFSET))
LABELS = np.repeat([0, 1, 2], [8, 14, 26])
LAMS = np.array([10, 0.1, 0.0])
ROWS = np.arange(48)


class OwnPoisson(jp.Loss):
    def row_loss(self, prediction, target):
        return jnp.exp(prediction) - target * prediction


families = sm.families
FAMILIES = {
    "Poisson": (jp.Poisson, families.Poisson(), COUNTS),
    "Gamma": (jp.Gamma, families.Gamma(families.links.Log()), 1e3 * COUNTS + 500),
    "Tweedie": (functools.partial(jp.Tweedie, power=1.9), families.Tweedie(var_power=1.9), COUNTS),
    "small theta": (
        functools.partial(jp.NegativeBinomial, theta=0.5),
        families.NegativeBinomial(alpha=2.0),
        COUNTS,
    ),
    "large theta": (
        functools.partial(jp.NegativeBinomial, theta=50.0),
        families.NegativeBinomial(alpha=0.02),
        COUNTS,
    ),
    "own": (OwnPoisson, families.Poisson(), COUNTS),
}


def half_deviance(family, y, z, weights):
    return family.deviance(y, np.exp(z), var_weights=weights) / weights.sum() / 2


def in_jax(loss, train, test, x):
    """The held-out score as the JAX engine finds it, without the cost of compiling a solve."""
    data = loss.prepared_data
    parts = (data.reweighted(jnp.bincount(r, length=48).astype(data.dtype)) for r in (train, test))
    return deviances(loss, *parts, jax.tree.map(jnp.zeros_like, x))(x)[1]


@pytest.mark.parametrize("name", [name for name in FAMILIES if name != "own"])
def test_families_are_scored_and_averaged_as_in_glmnet(name):
    kind, family, y = FAMILIES[name]
    build = functools.partial(kind, X, y, offset=OFFSET, intercept=True)
    result = jp.cross_validate(build(sample_weight=WEIGHTS), jp.L1(1.0), LAMS, folds=LABELS)
    scores, sizes = np.empty((3, 3)), np.bincount(LABELS, WEIGHTS)
    for fold, place in np.ndindex(3, 3):
        out = fold == LABELS
        x = jp.minimize(build(sample_weight=WEIGHTS * ~out), jp.L1(LAMS[place]), tol=1e-9).x
        z = X @ np.asarray(x.coef) + float(x.intercept) + OFFSET
        scores[fold, place] = half_deviance(family, y[out], z[out], WEIGHTS[out])
    mean = np.average(scores, 0, sizes)
    error = np.sqrt(np.average((scores - mean) ** 2, 0, sizes) / 2)
    np.testing.assert_allclose(result.scores, scores, rtol=1e-4)
    np.testing.assert_allclose(result.mean, mean, rtol=1e-4)
    np.testing.assert_allclose(result.standard_error, error, rtol=1e-3)
    assert result.one_se_lam == LAMS[mean <= mean.min() + error[mean.argmin()]].max()


@pytest.mark.parametrize("name", FAMILIES)
def test_jax_finds_the_saturated_model_from_the_formula(name):
    kind, family, y = FAMILIES[name]
    loss, x = kind(X, y, offset=OFFSET, sample_weight=WEIGHTS), np.array([0.8, 0.1, 0])
    expected = half_deviance(family, y[30:], (X @ x + OFFSET)[30:], WEIGHTS[30:])
    assert jax.jit(in_jax)(loss, ROWS[:30], ROWS[30:], x) == pytest.approx(expected, rel=1e-9)


def test_large_counts_keep_their_deviance_in_float32():
    A = np.c_[np.ones(48), X / 10].astype(np.float32)
    y = rng.poisson(np.exp(14 + A[:, 1].astype(float))).astype(float)
    loss = jp.Poisson(A, y, sample_weight=ROWS < 30)
    x = np.asarray(jp.minimize(loss, tol=1e-6).x)
    expected = half_deviance(families.Poisson(), y[30:], A[30:].astype(float) @ x, np.ones(18))
    split = ROWS[:30], ROWS[30:]
    native = jp.cross_validate(jp.Poisson(A, y), jp.L1(1.0), [0.0], folds=[split], tol=1e-6).scores
    assert native.dtype == np.float32 and expected < 2
    assert native[0, 0] == pytest.approx(expected, rel=0.01)
    assert jax.jit(in_jax)(OwnPoisson(A, y), *split, x) == pytest.approx(expected, rel=0.01)


def test_a_row_without_a_floor_keeps_its_loss_and_several_outputs_find_theirs():
    class TwoRates(jp.Loss):
        output_shape = (2,)

        def row_loss(self, prediction, target):
            first, second = prediction.T
            both = jnp.exp(first) + jnp.exp(second) - target * (first + 2 * second)
            return jnp.where(target > 0, both, -first)

    y, x = COUNTS.astype(float), np.zeros((3, 2))
    least = 3 * y - y * np.log(y.clip(1)) - 2 * y * np.log(2 * y.clip(1))
    expected = np.where(y > 0, 2 - least, 0).mean()
    assert (y == 0).any()
    assert jax.jit(in_jax)(TwoRates(X, y), ROWS, ROWS, x) == pytest.approx(expected, rel=1e-6)


def test_derivatives_in_the_targets_see_the_saturated_model_move():
    def score(scale):
        return in_jax(OwnPoisson(X, scale * (COUNTS + 1.0)), ROWS, ROWS, np.zeros(3))

    y = COUNTS + 1.0  # The score is the mean of `s y log(s y) - s y + 1`.
    found = jax.jit(jax.value_and_grad(jax.grad(score)))(1.0)
    np.testing.assert_allclose(found, [np.mean(y * np.log(y)), y.mean()], rtol=1e-7)


TIME = np.ceil(8 * rng.exponential(np.exp(-X[:, 0]))).clip(max=20)
EVENT = rng.random(48) < 0.7
STUDIES = {
    "plain": {},
    "weights": {"sample_weight": WEIGHTS, "offset": OFFSET},
    "pairs": {"strata": ROWS // 2},
    "late entry": {"start": TIME * rng.uniform(0, 0.8, 48), "strata": ROWS % 2},
}
SPLITS = {
    "leave one out": [(np.delete(ROWS, row), ROWS[[row]]) for row in ROWS],
    "rows left over": [(ROWS[:30], ROWS[30:37]), (ROWS[20:], ROWS[~EVENT & (ROWS < 20)])],
}


def cox_deviance(z, rows, ties, sample_weight=None, offset=0, strata=None, start=None):
    """Half of it, as a sum: the saturated model has only the tied events at risk, all alike."""
    w = np.isin(ROWS, rows) * (1.0 if sample_weight is None else sample_weight)
    z, strata, total = z + offset, ROWS * 0 if strata is None else strata, 0
    for stratum, time in set(zip(strata[EVENT & (w > 0)], TIME[EVENT & (w > 0)], strict=True)):
        present = (strata == stratum) & (time <= TIME) & (start is None or start < time)
        tied = present & EVENT & (time == TIME) & (w > 0)
        gone = np.arange(tied.sum()) / tied.sum() * (ties == "efron")
        sums = (w * np.exp(z))[present].sum() - gone * (w * np.exp(z))[tied].sum()
        total += w[tied].mean() * np.log(sums / ((1 - gone) * w[tied].sum())).sum()
        total -= (w * z)[tied].sum()
    return total


@pytest.mark.parametrize("ties", ["efron", "breslow"])
@pytest.mark.parametrize("splits", SPLITS)
@pytest.mark.parametrize("study", STUDIES)
def test_cox_is_scored_by_the_grouped_partial_likelihood(study, splits, ties):
    options, folds = STUDIES[study], SPLITS[splits]
    loss, weights = jp.Cox(X, TIME, EVENT, ties=ties, **options), options.get("sample_weight", 1)
    result = jp.cross_validate(loss, jp.L1(1.0), [0.03], folds=folds, tol=1e-9)
    for found, (train, test) in zip(result.scores[:8, 0], folds, strict=False):
        own = options | {"sample_weight": weights * np.isin(ROWS, train)}
        x = np.asarray(
            jp.minimize(jp.Cox(X, TIME, EVENT, ties=ties, **own), jp.L1(0.03), tol=1e-9).x
        )
        both, alone = (cox_deviance(X @ x, r, ties, **options) for r in (np.r_[train, test], train))
        expected = (both - alone) / np.sum(weights * np.isin(ROWS, test))
        assert found == pytest.approx(expected, abs=1e-6)
    if splits == "rows left over" and (study, ties) in [("weights", "efron"), ("pairs", "breslow")]:
        assert jax.jit(in_jax)(loss, train, test, x) == pytest.approx(expected, abs=1e-6)


@pytest.mark.parametrize("dtype", [np.float32, np.float64])
def test_matched_pairs_keep_their_risk_factor_when_each_fold_is_one_row(dtype):
    A = np.random.default_rng(1).normal(size=(120, 4)).astype(dtype)
    is_first = A[::2, 0] - A[1::2, 0] + np.random.default_rng(2).logistic(size=60) / 2 > 0
    is_case = np.c_[is_first, ~is_first].ravel()
    loss = jp.Cox(A, np.ones(120), is_case, strata=np.arange(120) // 2)
    best = jp.cross_validate(loss, jp.L1(1.0), folds=120, num_lams=15).best_lam
    assert jp.minimize(loss, jp.L1(best)).x[0] > 1


def test_a_fold_may_train_on_no_event():
    loss, folds = jp.Cox(X, TIME, EVENT), [(ROWS[~EVENT], ROWS[EVENT])]
    expected = cox_deviance(np.zeros(48), ROWS, "efron") / EVENT.sum()
    assert jp.cross_validate(loss, jp.L1(1.0), [0.1], folds=folds).mean == pytest.approx(expected)


TALL = rng.normal(size=(120, 6))
TALL[:, 5] = np.isin(np.arange(120), [5, 6, 10, 11, 12, 15])
CLEAN, FIFTHS = TALL[:, :3] @ [2, -1.5, 1] + rng.normal(size=120) / 2, np.arange(120) % 5
FINE_LAMS = np.r_[np.geomspace(1, 2e-3, 30), 0]


def huber_by_folds(b, dtype=np.float64, lams=FINE_LAMS, weights=1.0):
    arrays = {"A": TALL, "b": b, "sample_weight": np.ones(120) * weights}
    loss = jp.Huber(**{name: a.astype(dtype) for name, a in arrays.items()}, intercept=True)
    return jax.device_get(jp.cross_validate(loss, jp.L1(1.0), lams, folds=FIFTHS, num_lams=31))


def huber_scores_by_scipy(b, lams):
    scores = np.empty((5, len(lams)))
    for fold, place in np.ndindex(scores.shape):
        out = fold == FIFTHS
        loss = jp.Huber(TALL, b, sample_weight=~out, intercept=True)
        x = jp.minimize(loss, jp.L1(lams[place]), method=jp.NewtonSR1(engine="native"), tol=1e-9).x
        residuals = TALL @ np.asarray(x.coef) + float(x.intercept) - b
        scores[fold, place] = scipy.special.huber(1, residuals[out]).mean()
    return scores


@pytest.mark.parametrize("dtype", [pytest.param(np.float64, marks=pytest.mark.slow), np.float32])
def test_the_size_of_an_outlier_does_not_choose_hubers_lam(engine, dtype):
    for level in (0, 1000):
        b = CLEAN + level
        without = huber_by_folds(b, dtype, None, weights=np.arange(120) > 0)
        for size in (1e4, 1e8, -1e12, 1e30):
            result = huber_by_folds(np.r_[size, b[1:]], dtype, None)
            assert not result.status.any()
            assert result.best_lam == pytest.approx(without.best_lam, rel=0.5)
            assert without.best_lam < result.one_se_lam < 2 * without.one_se_lam
            assert result.mean.min() == pytest.approx(without.mean.min(), abs=0.06)


@pytest.mark.cpu
@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:The best lam")
def test_hubers_score_is_its_loss_less_a_constant_for_an_outlier_alone(engine):
    # Heavy tails are ordinary, and so are far targets that a column explains.
    for b in (CLEAN + np.random.default_rng(1).standard_t(2, 120), CLEAN + 2e3 * TALL[:, 5]):
        scores = huber_by_folds(b).scores[:, ::10]
        np.testing.assert_allclose(scores, huber_scores_by_scipy(b, FINE_LAMS[::10]), rtol=1e-4)
        b = np.r_[1e6, b[1:]]
        scores = huber_by_folds(b).scores[:, ::10]
        removed = huber_scores_by_scipy(b, FINE_LAMS[::10]) - scores
        np.testing.assert_allclose(removed, removed[:, :1] + 0 * removed, atol=1e-3)
        np.testing.assert_allclose(removed[:, 0], [1e6 / 24, 0, 0, 0, 0], rtol=1e-4, atol=1e-3)


@pytest.mark.slow
def test_a_traced_cross_validation_leaves_out_the_same_constant():
    b, lams = np.r_[1e12, CLEAN[1:]], np.array([0.3, 0.1, 0.01, 0])

    def score(b):
        loss = jp.Huber(TALL, b, intercept=True)
        return jp.cross_validate(loss, jp.L1(1.0), lams, folds=FIFTHS).mean[2]

    value, slopes = jax.jit(jax.value_and_grad(score))(b)
    assert value == pytest.approx(huber_by_folds(b, lams=lams).mean[2], rel=1e-5)
    assert np.isfinite(slopes).all()
    assert slopes[0] == pytest.approx(0, abs=1e-9)
