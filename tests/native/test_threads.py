"""Every loop that threads share gives the bits that one thread gives.

`make test-threads` runs these under ThreadSanitizer. It cannot see how XLA's threads wait for each
other, so all calls are made from NumPy.
"""

from concurrent.futures import ThreadPoolExecutor

import jax
import numpy as np
import pytest
import scipy.sparse as sp

import jaxprox as jp
from jaxprox._src.engines.request import batch_inputs
from jaxprox._src.native import host_call
from tests.native.cases import NATIVE, denoising_call, recorded_calls

pytestmark = pytest.mark.cpu


@pytest.fixture
def assert_same_on_any_threads(monkeypatch):
    def check(compute):
        monkeypatch.setattr(host_call, "_LEAST_SHARED_WORK", 0)
        monkeypatch.setattr(host_call, "_num_cores", lambda: 1)
        alone = compute()
        monkeypatch.setattr(host_call, "_num_cores", lambda: 4)
        with ThreadPoolExecutor(1) as pool:  # The two compete for the engine's threads.
            rival = pool.submit(compute)
            shared = compute(), rival.result()
        for result in shared:
            jax.tree.map(np.testing.assert_array_equal, result, alone)

    return check


def problem(rows, columns, density=1):
    rng = np.random.default_rng(0)
    A = rng.normal(size=(rows, columns)) * (rng.random((rows, columns)) < density)
    b = A[:, :150] @ rng.normal(size=min(columns, 150)) + rng.normal(size=rows)
    return A if density == 1 else sp.csr_array(A), b


@pytest.mark.parametrize(
    "shape", [(1500, 700), (30_000, 30), (1500, 700, 0.05), (30_000, 90, 0.09)]
)
def test_a_path(shape, assert_same_on_any_threads):
    A, b = problem(*shape)

    def fit():
        loss = jp.Logistic(A, np.sign(b), intercept=True)
        return jp.path(loss, jp.L1(1.0), num_lams=3, min_ratio=0.05, method=NATIVE)

    assert_same_on_any_threads(fit)


def test_rows_that_are_coupled(assert_same_on_any_threads):
    A, b = problem(8000, 60)
    losses = jp.Cox(A, np.exp(b / 20), b < 5), jp.Multinomial(A, np.digitize(b, [-3, 3]))
    assert_same_on_any_threads(lambda: [jp.minimize(f, jp.L1(0.01), method=NATIVE) for f in losses])


@pytest.mark.parametrize("form", [np.asarray, np.asfortranarray, sp.csr_array, sp.csc_array])
def test_the_copy_of_a_matrix(form, assert_same_on_any_threads):
    A, b = problem(600, 6000, 0.08)
    A = form(A.toarray())
    assert_same_on_any_threads(lambda: jp.LeastSquares(A, b, intercept=True))


@pytest.mark.filterwarnings("ignore:The best lam")
def test_folds(assert_same_on_any_threads):
    loss = jp.LeastSquares(*problem(2000, 220), intercept=True)
    options = {"num_lams": 4, "min_ratio": 0.1, "folds": 3, "method": NATIVE}
    assert_same_on_any_threads(lambda: jp.cross_validate(loss, jp.L1(1.0), **options))


def test_targets_that_share_a_gram_matrix(assert_same_on_any_threads):
    loss, count = jp.LeastSquares(*problem(100, 150)), 64
    with recorded_calls() as calls:
        jp.minimize(loss, jp.L1(0.1), method=NATIVE)
    ((task, settings, inputs, outputs, *rest),) = calls
    inputs |= batch_inputs([count], {"targets": 1})
    inputs["targets"] = np.random.default_rng(0).normal(size=(count, 100))

    def solve():
        results = {name: np.stack([array] * count) for name, array in outputs.items()}
        host_call.perform(task, settings, inputs, results, *rest)
        assert not results["status"].any()
        return results

    assert_same_on_any_threads(solve)


@pytest.mark.parametrize(
    ("shape", "steps"), [((1, 530, 500), 1), ((1, 128, 400), 14), ((6, 40, 50), 2)]
)
def test_images(shape, steps, assert_same_on_any_threads):
    """Threads share the copy of a large one, the tiles, the restart after 12 steps, and a batch."""

    def denoise():
        settings, inputs, outputs = denoising_call(*shape, steps)
        host_call.perform("denoise", settings, inputs, outputs, 1)
        assert (outputs["num_steps"] == steps).all()
        return outputs

    assert_same_on_any_threads(denoise)


def test_a_failure_on_any_thread_reaches_the_caller(assert_same_on_any_threads):
    A, b = problem(600, 6000, 0.08)
    A.indices[:: A.nnz // 16] = -1

    def refusal():
        with pytest.raises(ValueError, match="an index is out of range"):
            jp.LeastSquares(A, b)

    assert_same_on_any_threads(refusal)
