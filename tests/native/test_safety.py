"""No input crashes the engine, and Ctrl-C is heard."""

import os
import signal
import time
import warnings

import jax
import numpy as np
import pytest
import scipy.sparse as sp
from jax.experimental.sparse import BCOO

import jaxprox as jp
from jaxprox._src.matrices.dense import Dense
from jaxprox._src.support.node import replace
from tests.native.cases import FORMS, LOSSES, NATIVE, PENALTIES, Case, in_new_process, output_of
from tests.problems import lasso, regression

pytestmark = pytest.mark.cpu

solve = jax.jit(lambda loss, penalty: jp.minimize(loss, penalty, method=NATIVE, max_steps=30))
WILD_INDICES = [-1, 10**6, 2**31 - 1, -(2**31)]


@pytest.mark.parametrize("field", ["rows", "starts"])
def test_a_traced_index_out_of_range_is_invalid(field):
    case = Case("Logistic", "L1", "sparse", 0)
    loss = case.loss()
    data = loss.prepared_data
    for index in WILD_INDICES:
        indices = np.array(getattr(data.matrix, field))
        indices.flat[5] = index
        matrix = replace(data.matrix, **{field: indices})
        broken = replace(loss, prepared_data=replace(data, matrix=matrix))
        assert solve(broken, case.penalty()).status == jp.Status.INVALID


def test_a_traced_group_out_of_range_is_invalid():
    case = Case("Huber", "GroupLasso", "wide", 0)
    for index in WILD_INDICES:
        penalty = replace(case.penalty(), groups=np.int32(np.r_[index, case.labels[1:]]))
        assert solve(case.loss(), penalty).status == jp.Status.INVALID


def test_traced_entries_out_of_range_are_padding_as_in_jax():
    A, b = regression()
    matrix = BCOO.fromdense(A)
    indices = matrix.indices.at[:3].set(np.int32([[2**31 - 1, 0], [0, 12], [-(2**31), 1]]))
    matrix = BCOO((matrix.data, indices), shape=A.shape)
    solution = jax.jit(lambda A: solve(jp.LeastSquares(A, b), jp.L1(0.1)))(matrix)
    np.testing.assert_allclose(solution.x, lasso(np.asarray(matrix.todense()), b, 0.1), atol=1e-6)


@pytest.mark.parametrize("kind", [sp.csr_array, sp.csc_array])
@pytest.mark.parametrize("density", [0.05, 0.15, 0.9])
def test_a_corrupt_scipy_matrix_is_refused(kind, density):
    for field, index in [("indices", -1), ("indices", 10**6), ("indptr", 10**6), ("indptr", -5)]:
        A = kind(sp.random_array((40, 30), density=density, rng=0))
        getattr(A, field)[7] = index
        with pytest.raises(ValueError, match="A is not a valid sparse matrix"):
            jp.LeastSquares(A, np.ones(40))


def test_a_sparse_shape_past_32_bits_is_refused():
    with pytest.raises(ValueError, match=r"under 2\^31"):
        jp.LeastSquares(sp.coo_array(([1.0], ([0], [2**31 + 5])), (2, 2**32)), [1.0, 2.0])


@pytest.mark.parametrize("turn", range(10))
def test_any_numbers_in_any_leaf_give_a_status(turn):
    dtype = np.float32 if turn % 3 == 0 else np.float64
    case = Case(
        LOSSES[turn % 5], PENALTIES[turn % 4], list(FORMS)[turn // 2 % 4], turn, dtype=dtype
    )
    leaves, structure = jax.tree.flatten((case.loss(), case.penalty()))
    rng, limits = np.random.default_rng(turn), np.finfo(dtype)
    numbers = [np.nan, np.inf, -np.inf, limits.max, -limits.max, limits.tiny, 0, -1, 1e15, 1e-15]
    for _ in range(60):
        changed = [np.array(leaf) for leaf in leaves]
        leaf = changed[rng.integers(len(leaves))]
        wild = numbers if leaf.dtype.kind == "f" else [0, 1, 7, 30, *WILD_INDICES]
        leaf.flat[rng.integers(leaf.size, size=rng.choice([1, 3, leaf.size]))] = rng.choice(wild)
        with warnings.catch_warnings(action="ignore"):
            solution = jp.minimize(*structure.unflatten(changed), method=NATIVE, max_steps=10)
        if jp.Status(int(solution.status)) == jp.Status.CONVERGED:
            assert all(np.isfinite(part).all() for part in solution.x)


@pytest.mark.slow
def test_a_matrix_with_more_entries_than_32_bits_count():
    """Its zeros are never written, so they take no memory."""
    rows, columns = 2**15 + 8, 2**16 + 8
    b = np.zeros(rows, np.float32)
    b[-1] = 3
    small = jp.LeastSquares(np.zeros((rows, 1), np.float32), b)
    for by_columns in (False, True):
        array = np.zeros((columns, rows) if by_columns else (rows, columns), np.float32)
        array[-1, -1] = 2
        squares = np.float32(np.arange(columns) == columns - 1) * 4 / rows
        data = replace(small.prepared_data, matrix=Dense(array, by_columns), column_squares=squares)
        x = jp.minimize(replace(small, prepared_data=data), jp.L1(2 / rows), method=NATIVE).x
        np.testing.assert_allclose(x, np.arange(columns) == columns - 1, atol=1e-5)


@pytest.mark.slow
@pytest.mark.skipif("JAXPROX_TEST_ENGINE" in os.environ, reason="a sanitizer ends the process")
def test_a_failed_allocation_is_an_error():
    code = """
        import resource
        b = np.arange(100_000) % 3
        fit = lambda lam, loss: jp.minimize(loss, jp.L1(lam), method=jp.NewtonSR1("native"))
        loss = jp.Multinomial(np.ones((100_000, 1)), b, num_classes=10**6)  # It needs 800 GB.
        resource.setrlimit(resource.RLIMIT_AS, (2**36, 2**36))
        for call, error in ((fit, MemoryError), (jax.jit(fit), jax.errors.JaxRuntimeError)):
            try:
                jax.block_until_ready(call(0.1, loss))
            except error as caught:
                print("out of memory" in str(caught))
        print(fit(0.1, jp.LeastSquares([[1.0]], [1.0])).converged)
    """
    assert output_of(code).split() == ["True"] * 3


ENDLESS = """
    rng = np.random.default_rng(0)
    A = rng.normal(size=({}))
    loss = jp.Logistic(A, rng.random(len(A)) < 0.5)
    path = lambda lams: jp.path(loss, jp.L1(1.0), lams, method=jp.NewtonSR1("native")).value
    lams = np.tile([0.1, 1e-4], {})
"""


@pytest.mark.slow
@pytest.mark.parametrize("shape", ["60, 30", "2000, 400"])
@pytest.mark.parametrize("way_in", ["path", "jax.jit(path).lower(lams).compile()"])
def test_ctrl_c_ends_a_path_that_would_take_minutes(shape, way_in):
    code = f"""
    import signal
    signal.signal(signal.SIGINT, signal.default_int_handler)  # A background job ignores it.
    run = {way_in}
    path(lams[:2])
    print("ready", flush=True)
    try:
        try:
            jax.block_until_ready(run(lams))
        except jax.errors.JaxRuntimeError:
            (lambda: None)()
    except KeyboardInterrupt:
        print("interrupted", jax.jit(path)(lams[:2]).shape)  # It would queue behind the path.
    """
    process = in_new_process(ENDLESS.format(shape, 10**6 if shape == "60, 30" else 10**5) + code)
    try:
        assert process.stdout.readline() == "ready\n"
        time.sleep(1)
        process.send_signal(signal.SIGINT)
        assert process.communicate(timeout=60)[0] == "interrupted (2,)\n"
    finally:
        process.kill()


@pytest.mark.slow
@pytest.mark.parametrize(("shape", "count"), [("60, 30", 2000), ("2000, 400", 20)])
def test_ctrl_c_leaves_the_solves_of_other_threads_alone(shape, count):
    """XLA runs a small program on the caller's thread, and a large one on its own."""
    code = """
    import concurrent.futures, os, signal, time
    signal.signal(signal.SIGINT, signal.default_int_handler)
    runs = path, jax.jit(path).lower(lams).compile()
    with concurrent.futures.ThreadPoolExecutor(2) as pool:
        jobs = [pool.submit(lambda run: np.asarray(run(lams)), run) for run in runs]
        while not all(job.done() for job in jobs):
            try:
                os.kill(os.getpid(), signal.SIGINT)
                time.sleep(60)
            except KeyboardInterrupt:
                time.sleep(0.02)
    print(np.allclose(*(job.result() for job in jobs)))
    """
    assert output_of(ENDLESS.format(shape, count) + code) == "True\n"


@pytest.mark.slow
def test_a_handler_that_only_takes_note_loses_no_work():
    code = """
    import os, signal, threading
    notes, has_ended = [], threading.Event()
    signal.signal(signal.SIGINT, lambda *_: notes.append(1))

    def nag():
        while not has_ended.wait(0.01):
            os.kill(os.getpid(), signal.SIGINT)

    threading.Thread(target=nag).start()
    try:
        print([bool(np.isfinite(run(lams)).all()) for run in (path, jax.jit(path))], bool(notes))
    finally:
        has_ended.set()
    """
    assert output_of(ENDLESS.format("60, 30", 500) + code) == "[True, True] True\n"
