"""Loading the engine, doing without it, and what a first call costs in compiling and copying."""

import os
import pickle
import tracemalloc

import jax
import numpy as np
import pytest
import scipy.sparse as sp

import jaxprox as jp
import jaxprox.sklearn
from jaxprox._src.native import library
from tests.native.cases import NATIVE, output_of

pytestmark = pytest.mark.cpu

rng = np.random.default_rng(0)
A = rng.normal(size=(300, 40))
b = A[:, 0] - A[:, 1] + rng.normal(size=300)
only_as_installed = pytest.mark.skipif(
    "JAXPROX_TEST_ENGINE" in os.environ, reason="it would not run the build under test"
)


def test_the_engine_was_built():
    assert library.is_available(), library.load()


def test_estimators_compile_nothing_for_a_new_shape(compilations):
    def fit_all(rows, columns):
        X, y = A[:rows, :columns], b[:rows]
        for model in ("Lasso", "ElasticNet", "GroupLasso"):
            getattr(jaxprox.sklearn, model)(0.1).fit(X, y).predict(X)
        jaxprox.sklearn.LassoCV(5, cv=3).fit(sp.csr_array(X), y)
        jaxprox.sklearn.SparseLogisticRegression().fit(X, np.digitize(y, [-1, 1]))
        jaxprox.sklearn.SparseLogisticRegressionCV(5, cv=3).fit(X, y > 0)

    fit_all(300, 40)
    before = compilations()
    for size in range(3, 9):
        fit_all(30 * size, size)
    assert compilations() == before


@pytest.mark.parametrize("form", [np.asarray, np.asfortranarray, sp.csr_array, sp.csc_array])
def test_a_fit_copies_the_matrix_once(form):
    X = rng.normal(size=(2000, 400))
    X = form(X + 1e5 * (np.arange(400) == 3) if form.__module__ == "numpy" else X * (X > 1.2))
    size = X.nbytes if isinstance(X, np.ndarray) else X.data.nbytes + X.indices.nbytes
    model = jaxprox.sklearn.Lasso(0.01).fit(X, X @ np.eye(400)[0])
    tracemalloc.start()
    model.fit(X, X @ np.eye(400)[0])
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert size < peak < 1.4 * size


def _awkward_matrices():
    thin = A * (rng.random(A.shape) < 0.05)
    thin[:, 2] = A[:, 2] + 1e4
    repeated = sp.csr_array((np.ones(900), np.tile([7, 3, 7], 300), np.arange(0, 901, 3)), A.shape)
    wide = sp.csc_array(thin)
    wide.indices, wide.indptr = np.int64(wide.indices), np.int64(wide.indptr)
    unaligned = np.frombuffer(b"\0" + A.tobytes(), offset=1).reshape(A.shape)
    yield from (A + 1e4, A[::-1, ::2], A.T[:, :300].T, np.float32(A), np.int16(9 * A), unaligned)
    yield from (np.tile(A, 3), np.asfortranarray(np.tile(A, 3)), A[:, :1])
    yield from (sp.csr_array(thin), wide, sp.coo_array(thin), sp.lil_matrix(thin), repeated)
    yield from (
        sp.csr_array(A.shape),
        sp.csr_array(A > 1),
        sp.csc_array(A),
        sp.dia_array(thin[:, :3]),
    )


@pytest.mark.filterwarnings("ignore::scipy.sparse.SparseEfficiencyWarning")
def test_the_engine_and_numpy_build_the_same_loss(monkeypatch):
    weights = rng.integers(0, 3, 300)
    for matrix in _awkward_matrices():
        saved = pickle.dumps(matrix)
        native = jp.LeastSquares(matrix, b, sample_weight=weights, intercept=True)
        assert pickle.dumps(matrix) == saved
        with monkeypatch.context() as patch:
            patch.setattr(library, "is_available", lambda: False)
            plain = jp.LeastSquares(matrix, b, sample_weight=weights, intercept=True)
        for loss in (native, pickle.loads(pickle.dumps(native))):
            jax.tree.map(lambda x, y: np.testing.assert_allclose(x, y, rtol=1e-5), loss, plain)


def test_a_loss_is_not_changed_with_the_users_matrix():
    X = A.copy()
    loss = jp.LeastSquares(X, b)
    before = jp.minimize(loss, jp.L1(0.1), method=NATIVE).x
    X[:] = 0
    np.testing.assert_array_equal(jp.minimize(loss, jp.L1(0.1), method=NATIVE).x, before)


FRESH = """
    import warnings
    from jaxprox._src.native import library
    library.load.cache_clear()
    {}
    loss = jp.LeastSquares([[1.0]], [3.0])
    with warnings.catch_warnings(record=True, action="always") as caught:
        print([round(float(jp.minimize(loss, jp.L1(lam)).x[0]), 4) for lam in (1.0, 2.0)])
    print(len(caught), *(warning.message for warning in caught))
    try:
        jp.minimize(loss, method=jp.NewtonSR1("native"))
    except ValueError as error:
        print(error)
"""


@pytest.mark.slow
@only_as_installed
@pytest.mark.parametrize(
    ("change", "reason"),
    [
        ("library.find = lambda name: None", "it was not built"),
        ("library.find = lambda name: library.__file__", "it does not load"),
        ("library.find = lambda name: np.linalg._umath_linalg.__file__", "it does not load"),
        ("library.ffi_version_of_jaxlib = lambda: (0, 1)", "but jaxlib has 0.1"),
        ("library.ffi_version_of_jaxlib = lambda: (9, 9)", "but jaxlib has 9.9"),
    ],
)
def test_without_a_matching_engine_jax_solves_and_one_warning_says_why(change, reason):
    change += "; jax.ffi.register_ffi_target = None"
    answers, warning, refusal = output_of(FRESH.format(change)).splitlines()
    assert answers == "[2.0, 1.0]"
    assert warning.startswith("1 jaxprox's native CPU engine is absent")
    assert all(reason in line and "C++17 compiler" in line for line in (warning, refusal))


@pytest.mark.slow
@only_as_installed
def test_the_build_for_older_processors_gives_the_same_answers():
    code = """
        from jaxprox._src.native import library
        from tests.native.cases import *
        find = library.find
        library.find = lambda name: find(name) if name == "baseline" else None
        library.load.cache_clear()
        jax.config.update("jax_enable_x64", True)
        for seed, loss in enumerate(LOSSES * 4):
            case = Case(loss, PENALTIES[seed % 4], list(FORMS)[seed // 5], seed)
            solution = jp.minimize(case.loss(), case.penalty(), method=NATIVE)
            assert solution.converged and solution.num_steps <= 30
            assert np.isclose(case.value(solution.x), case.optimum(), rtol=1e-6)
        print(library.get()._name)
    """
    assert output_of(code).endswith("libbaseline.so\n")
