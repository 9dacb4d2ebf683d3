"""Paths and cross-validation, against scikit-learn."""

import jax
import numpy as np
import pytest
from sklearn import linear_model
from sklearn.model_selection import KFold

import jaxprox as jp
from tests.catalogue import A, b, squares
from tests.problems import lasso, regression

LOSS = jp.LeastSquares(A, b)


@pytest.mark.usefixtures("engine")
def test_the_default_path():
    fits = jp.path(LOSS, jp.L1(123.0))
    lams = np.geomspace(1, 0.01, 100) * abs(b @ A).max() / 40
    np.testing.assert_allclose(fits.lams, lams)
    expected = linear_model.lasso_path(A, b, alphas=lams, tol=1e-13)[1].T
    np.testing.assert_allclose(fits.x, expected, atol=1e-6)
    assert not fits.x[0].any()
    assert fits.num_steps.sum() < 150
    assert str(fits).startswith("Path(100 CONVERGED")


@pytest.mark.slow
def test_given_values_in_any_order_for_a_function_and_their_derivatives():
    def values(lams):
        fits = jp.path(squares, jp.L1(1.0), lams, x0=np.zeros(12), args=(A, b))
        return fits.value.sum(), fits.x

    lams = np.array([0.1, 0.5, 0.5, 0.0])
    slopes, x = jax.jit(jax.grad(values, has_aux=True))(lams)
    np.testing.assert_allclose(x[:3], [lasso(A, b, lam) for lam in lams[:3]], atol=1e-6)
    np.testing.assert_allclose(x[3], np.linalg.lstsq(A, b)[0], atol=1e-6)
    np.testing.assert_allclose(slopes, abs(x).sum(axis=1), rtol=1e-5)


@pytest.mark.usefixtures("engine")
def test_an_unconverged_path_warns():
    with pytest.warns(jp.ConvergenceWarning, match="MAX_STEPS"):
        jp.path(LOSS, jp.L1(1.0), max_steps=0)


@pytest.mark.usefixtures("engine")
def test_cross_validation_matches_scikit_learn_and_compiles_once(compilations):
    def run(seed, folds, scales=1):
        X, y = regression(seed=seed)
        loss = jp.LeastSquares(X * scales, y, intercept=True)
        return jp.cross_validate(loss, jp.L1(1.0), folds=folds, num_lams=20)

    result = run(0, KFold(5).split(A))
    # The best of the first 20 is the last, so the grid goes on.
    model = linear_model.LassoCV(alphas=25, eps=0.01 ** (24 / 19), cv=5, tol=1e-12).fit(A, b)
    scores = model.mse_path_.T / 2
    np.testing.assert_allclose(result.scores, scores, rtol=1e-5)
    assert result.best_lam == pytest.approx(model.alpha_)
    mean, error = scores.mean(axis=0), scores.std(axis=0, ddof=1) / 5**0.5
    allowed = mean <= mean.min() + error[mean.argmin()]
    assert result.one_se_lam == pytest.approx(model.alphas_[allowed].max())

    before = compilations()
    by_label, _, _ = run(0, np.arange(40) // 8), run(1, 5), run(2, 5)
    scaled = run(0, np.arange(40) // 8, np.r_[np.ones(11), 1e6])
    assert compilations() == before
    assert len(scaled.lams) > 70 and scaled.mean.min() < 1.2 * result.mean.min()
    np.testing.assert_allclose(by_label.scores, result.scores)


BAD = {
    "must have a lam": lambda: jp.path(LOSS, jp.Box(0, 1)),
    "a path without lams needs": lambda: jp.path(LOSS, jp.SquaredL2(1)),
    "lams is required": lambda: jp.path(LOSS, jp.ElasticNet(1, 0)),
    "lams must be finite": lambda: jp.path(LOSS, jp.L1(1), [1, -1]),
    "lams must be a nonempty": lambda: jp.path(LOSS, jp.L1(1), []),
    "folds is 41": lambda: jp.cross_validate(LOSS, jp.L1(1), folds=41),
    "folds must be at least 2": lambda: jp.cross_validate(LOSS, jp.L1(1), folds=1),
    "folds has shape": lambda: jp.cross_validate(LOSS, jp.L1(1), folds=[0, 1]),
    "folds does not index": lambda: jp.cross_validate(LOSS, jp.L1(1), folds=[([0], [99])]),
    "leaves no weight": lambda: jp.cross_validate(LOSS, jp.L1(1), folds=np.zeros(40)),
}


@pytest.mark.parametrize("message", BAD)
def test_bad_input_names_its_cause(message):
    with pytest.raises((ValueError, TypeError), match=message):
        BAD[message]()
