"""Fits in threads and in forked workers, and the warnings that they give."""

import pickle
import sys
import warnings
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
from sklearn.exceptions import ConvergenceWarning

import jaxprox as jp
import jaxprox.sklearn as js
from tests.native.cases import output_of

rng = np.random.default_rng(0)
X = rng.normal(size=(60, 8))
CLASSES = np.digitize(X[:, 0] + rng.normal(size=60), [-1, 1])


@pytest.mark.parametrize("category", [ConvergenceWarning, jp.ConvergenceWarning])
@pytest.mark.parametrize(
    "kind", [js.SparseLogisticRegression, js.SparseLogisticRegressionCV, js.CoxNet]
)
def test_either_filter_catches_an_estimators_warning(category, kind):
    model = kind(max_iter=1, tol=1e-14)
    with warnings.catch_warnings(action="error"):
        with pytest.raises(category) as caught:
            model.fit(X, CLASSES)
        assert type(pickle.loads(pickle.dumps(caught.value))) is caught.type
        warnings.simplefilter("ignore", category)
        model.fit(X, CLASSES)


def test_threads_leave_the_filters_as_they_were():
    def fit(number):
        model = (
            js.SparseLogisticRegressionCV([0.1], cv=2)
            if number % 2
            else js.SparseLogisticRegression()
        )
        return model.fit(X, CLASSES).score(X, CLASSES)

    expected, filters, interval = [fit(0), fit(1)], list(warnings.filters), sys.getswitchinterval()
    sys.setswitchinterval(1e-5)
    try:
        with ThreadPoolExecutor(8) as pool:
            assert list(pool.map(fit, range(64))) == expected * 32
    finally:
        sys.setswitchinterval(interval)
    assert warnings.filters == filters


@pytest.mark.slow
def test_forked_workers_fit_or_say_why_they_cannot():
    code = """
        import multiprocessing, scipy.sparse, jax.numpy as jnp, jaxprox.sklearn as js
        X = np.random.default_rng(0).normal(size=(40_000, 30))
        y = np.exp(X[:, 0] - X[:, 1])

        def fits(A):
            loss = jp.Poisson(A, y, intercept=True)
            sparse = scipy.sparse.csr_array(X * (X > 1))
            results = [
                jp.minimize(loss, jp.L1(0.1 * jp.lambda_max(loss, jp.L1(1.0)))).x.coef,
                jp.path(jp.Huber(sparse, y), jp.L1(1.0), num_lams=3).x,
                jp.cross_validate(loss, jp.L1(1.0), [0.1], folds=2).mean,
                js.LassoCV(3, standardize=True).fit(X, y).coef_,
                js.SparseLogisticRegression().fit(X, X[:, :3].argmax(1)).coef_,
                js.CoxNet(0.1).fit(X, y).coef_,
            ]
            return [np.asarray(result) for result in results]

        def in_jax():
            return float(jp.minimize(lambda x: x @ x + 2, x0=np.ones(2), method=jp.ISTA(0.5)).value)

        def in_child(function):
            with multiprocessing.get_context("fork").Pool(1) as pool:
                return pool.apply_async(function).get(60)

        def on_numpy():
            return fits(X)

        def on_jax_array():
            return fits(A)

        first = in_child(on_numpy)
        print(in_child(in_jax))  # The parent has not started JAX.
        A, expected = jnp.asarray(X), fits(X)
        for results in (first, in_child(on_numpy), in_child(on_jax_array)):
            print(all(map(np.allclose, results, expected)))
        try:
            in_child(in_jax)
        except RuntimeError as error:
            print("spawn" in str(error))
    """
    assert output_of(code).split() == ["2.0", *["True"] * 4]
