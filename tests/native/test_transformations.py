"""The native engine under `jit`, `vmap`, `grad` and `scan`, and how the engine is chosen."""

import cvxpy as cp
import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.sparse as sp
from jax.experimental.sparse import BCOO
from jax.sharding import Mesh, NamedSharding, PartitionSpec

import jaxprox as jp
from tests.native.cases import JAX, NATIVE, Case
from tests.problems import lasso, regression, solve_with_cvxpy

pytestmark = pytest.mark.cpu

A, b = regression(40, 60, active=10)
LAMS = np.array([0.3, 2.0, 0.05, 1.0, 0.3])


def fit(lam, A=A, b=b, method=NATIVE, **options):
    return jp.minimize(jp.LeastSquares(A, b), jp.L1(lam), method=method, **options)


def num_calls(function, *args):
    return jax.jit(function).lower(*args).as_text().count("custom_call @jaxprox_solve")


def test_jit_gives_the_very_same_solution():
    case = Case("Poisson", "SparseGroupLasso", "sparse", 0)

    def solve(loss, penalty):
        return jp.minimize(loss, penalty, method=NATIVE, history=True, max_steps=20)

    given = case.loss(), case.penalty()
    jax.tree.map(np.testing.assert_array_equal, jax.jit(solve)(*given), solve(*given))
    with jax.disable_jit():
        np.testing.assert_allclose(jax.vmap(fit)(LAMS[:1]).x[0], lasso(A, b, 0.3), atol=1e-6)


def test_a_batch_of_lams_is_one_call_with_warm_starts():
    lams = np.random.default_rng(0).permutation(np.geomspace(2, 0.02, 30))
    batch = jax.vmap(fit)(lams)
    np.testing.assert_allclose(batch.x, [lasso(A, b, lam) for lam in lams], atol=1e-5)
    assert int(batch.num_steps.sum()) < 0.6 * sum(int(fit(lam).num_steps) for lam in lams)
    assert num_calls(jax.vmap(fit), lams) == 1


def test_members_with_a_history_begin_at_the_start():
    batch = jax.vmap(lambda lam: fit(lam, history=True, max_steps=12))(LAMS)
    alone = [fit(lam, history=True, max_steps=12).history.value for lam in LAMS]
    np.testing.assert_allclose(batch.history.value, alone, rtol=1e-6)


def test_batches_nest_in_any_order_and_along_any_axis():
    matrices, targets = np.stack([A, A[::-1]], axis=2), np.stack([b, -b, b**2 / 9])
    over_lams = jax.vmap(fit, (0, None, None))
    nested = jax.vmap(jax.vmap(over_lams, (None, 2, None)), (None, None, 0))
    inverted = jax.vmap(jax.vmap(fit, (None, None, 0)), (0, None, None))
    expected = np.array(
        [[[lasso(M, y, lam) for lam in LAMS] for M in (A, A[::-1])] for y in targets]
    )
    np.testing.assert_allclose(nested(LAMS, matrices, targets).x, expected, atol=1e-5)
    np.testing.assert_allclose(
        inverted(LAMS, A, targets).x, expected[:, 0].swapaxes(0, 1), atol=1e-5
    )
    assert num_calls(nested, LAMS, matrices, targets) == 1
    assert jax.vmap(fit)(LAMS[:0]).x.shape == (0, 60)


def test_many_targets_share_a_matrix():
    targets = np.random.default_rng(0).normal(size=(20, 40))
    batch = jax.vmap(lambda b: fit(0.1, b=b))(targets)
    np.testing.assert_allclose(batch.x, [lasso(A, y, 0.1) for y in targets], atol=1e-6)


def test_a_bad_member_leaves_the_others_alone():
    batch = jax.vmap(fit)(np.r_[LAMS[:2], np.nan, -1, np.inf, LAMS[2:]])
    assert batch.status.tolist() == [0, 0] + [jp.Status.INVALID] * 3 + [0, 0, 0]
    np.testing.assert_array_equal(batch.x[np.r_[:2, 5:8]], jax.vmap(fit)(LAMS).x)


def test_a_problem_that_was_made_invalid_is_never_solved():
    loss = jax.tree.map(lambda leaf: -leaf, jp.LeastSquares(A, b))  # So are its weights.
    with pytest.warns(jp.ConvergenceWarning, match="invalid"):
        assert jp.minimize(loss, jp.L1(0.1), method=NATIVE).status == jp.Status.INVALID


def test_derivatives_through_a_scan_and_a_path():
    def slope(lam):
        x = lasso(A, b, lam)
        used = A[:, x != 0]
        return -np.linalg.solve(used.T @ used / 40, np.sign(x[x != 0])).sum()

    def scanned(lams):
        def advance(x, lam):
            x = fit(lam, x0=x).x
            return x, x.sum()

        return jax.lax.scan(advance, jnp.zeros(60), lams)[1].sum()

    def along_path(lams):
        return jp.path(jp.LeastSquares(A, b), jp.L1(1.0), lams, method=NATIVE).x.sum()

    for function in (scanned, along_path):
        np.testing.assert_allclose(jax.grad(function)(LAMS), list(map(slope, LAMS)), rtol=1e-6)


def test_a_batch_of_paths_is_one_call():
    def follow(b):
        loss = jp.LeastSquares(A + 1e4, b, intercept=True)
        return jp.path(loss, jp.L1(1.0), LAMS, method=NATIVE).x

    batch = jax.vmap(follow)(np.stack([b, 2 * b]))
    expected = [lasso(A - A.mean(axis=0), 2 * b, lam) for lam in LAMS]
    np.testing.assert_allclose(batch.coef[1], expected, atol=1e-5)
    np.testing.assert_allclose(batch.intercept[1], follow(2 * b).intercept, rtol=1e-9)
    assert num_calls(jax.vmap(follow), np.stack([b, b])) == 1


def test_cross_validation_is_the_same_when_traced():
    case = Case("Logistic", "L1", "thin", 0)

    def scores(loss):
        return jp.cross_validate(loss, jp.L1(1.0), LAMS / 30, folds=3, method=NATIVE).scores

    np.testing.assert_allclose(jax.jit(lambda: scores(case.loss()))(), scores(case.loss()), 1e-6)


def test_a_traced_sparse_matrix():
    thin = A * (np.random.default_rng(0).random(A.shape) < 0.2)
    matrix = BCOO.fromdense(thin, nse=np.count_nonzero(thin) + 9)  # With padding.
    np.testing.assert_allclose(jax.jit(fit)(0.05, matrix).x, lasso(thin, b, 0.05), atol=1e-6)


def test_the_engine_follows_the_platform_that_is_lowered_for():
    def automatic(lam):
        return fit(lam, A[:, :12], method=jp.NewtonSR1()).x

    def text(function, platform):
        return jax.jit(function).trace(LAMS).lower(lowering_platforms=(platform,)).as_text()

    assert "@jaxprox_solve" in text(jax.vmap(automatic), "cpu")
    assert "@jaxprox_solve" not in text(jax.vmap(automatic), "cuda")
    assert num_calls(lambda lam: fit(lam, A[:, :12], method=JAX).x, 0.1) == 0
    with pytest.raises(ValueError, match="not for a CPU"):
        text(jax.vmap(lambda lam: fit(lam).x), "cuda")


@pytest.mark.slow
def test_an_exported_program_holds_the_jax_engine():
    def paths(b):
        loss = jp.LeastSquares(A[:, :12] + 1e3, b, intercept=True)
        return tuple(jp.path(loss, jp.L1(1.0), LAMS).x)

    targets = np.stack([b, 2 * b])
    exported = jax.export.export(jax.jit(jax.vmap(paths)))(targets)
    assert "@jaxprox_solve" not in exported.mlir_module()
    for theirs, ours in zip(exported.call(targets), jax.vmap(paths)(targets), strict=True):
        np.testing.assert_allclose(theirs, ours, rtol=1e-5, atol=1e-6)


def test_a_result_stays_on_the_device_of_its_data():
    device = jax.devices()[2]
    assert fit(0.3, jax.device_put(A, device)).x.devices() == {device}


def test_the_native_engine_says_what_it_cannot_run():
    class Own(jp.LeastSquares):
        pass

    class Halved(jp.L1):
        pass

    loss = jp.LeastSquares(A, b)
    split = NamedSharding(Mesh(jax.devices(), ["rows"]), PartitionSpec("rows"))
    refused = {
        "only the built-in losses, and not Own": lambda: jp.minimize(Own(A, b), method=NATIVE),
        "and not Box": lambda: jp.minimize(loss, jp.Box(0, 1), method=NATIVE),
        "and not Halved": lambda: jp.path(loss, Halved(1.0), [1.0], method=NATIVE),
        "data is sharded": lambda: jp.minimize(jp.shard(loss), method=NATIVE),
        "several devices": lambda: jax.jit(fit)(0.1, jax.device_put(A, split)),
        "cannot report progress": lambda: jax.jit(lambda lam: fit(lam, progress=True))(0.1),
    }
    for reason, call in refused.items():
        with pytest.raises(ValueError, match=f'engine="native" cannot .*{reason}'):
            call()
    with pytest.raises(ValueError, match="engine must be one of"):
        jp.NewtonSR1(engine="cpp")


def test_a_matrix_that_only_xla_wants_dense_is_an_ordinary_pytree():
    thin = np.tile(A[:, :12], (2, 1)) * (np.random.default_rng(0).random((80, 12)) < 0.15)
    sparse, dense = (jp.LeastSquares(M, np.r_[b, b]) for M in (sp.csr_array(thin), thin))
    x = jp.minimize(sparse, jp.L1(0.01), method=NATIVE).x
    np.testing.assert_allclose(x, lasso(thin, np.r_[b, b], 0.01), atol=1e-6)
    jax.tree.map(np.testing.assert_allclose, sparse, dense)


@pytest.mark.parametrize("dtype", [np.float64, np.float32])
@pytest.mark.parametrize("form", ["lasso", "weighted net", "positive", "sparse", "groups"])
def test_many_targets_over_one_dictionary(form, dtype):
    rng = np.random.default_rng(0)
    atoms = (A + 1) * np.logspace(-0.5, 0.5, 60)
    atoms = atoms * (rng.random(A.shape) < 0.2) if form == "sparse" else atoms
    atoms[:, 1], atoms[:, 2] = atoms[:, 0], 0
    targets = rng.normal(size=(24, 40)) * np.logspace(-1, 2, 24)[:, None]
    targets[3], targets[4, 0] = 0, np.nan
    atoms, targets = atoms.astype(dtype), targets.astype(dtype)
    weights = rng.integers(0, 3, 40) if form == "weighted net" else None
    ratio, has_intercept = 0.6 if form == "weighted net" else 1.0, form != "lasso"
    penalty = jp.ElasticNet(0.05, ratio, positive=form == "positive")
    penalty = jp.GroupLasso(0.05, np.arange(60)) if form == "groups" else penalty
    data = sp.csr_array(atoms) if form == "sparse" else atoms

    def code(b):
        loss = jp.LeastSquares(data, b, sample_weight=weights, intercept=has_intercept)
        return jp.minimize(loss, penalty, method=NATIVE)

    batch = jax.vmap(code)(targets)
    assert np.flatnonzero(batch.status).tolist() == [4]
    if form != "groups" and dtype == np.float64:  # The Gram matrix alone gave most answers.
        assert np.median(batch.num_steps) == 0
    for number in (0, 10, 16):
        x, intercept = cp.Variable(60, nonneg=form == "positive"), cp.Variable()
        rows = cp.square(atoms @ x + has_intercept * intercept - targets[number]) / 2
        shares = np.ones(40) / 40 if weights is None else weights / weights.sum()
        charge = 0.05 * (ratio * cp.norm1(x) + (1 - ratio) / 2 * cp.sum_squares(x))
        accuracy = 1e-6 if dtype == np.float64 else 1e-4
        best = solve_with_cvxpy(shares @ rows + charge)
        assert batch.value[number] == pytest.approx(best, rel=accuracy)


def test_a_shared_gram_matrix_leaves_a_start_and_a_history_as_they_are():
    targets = np.random.default_rng(0).normal(size=(16, 40))
    still = jax.vmap(lambda b: fit(0.1, b=b, max_steps=0))(targets)
    assert not still.x.any()
    traced = jax.vmap(lambda b: fit(0.1, b=b, history=True, max_steps=20))(targets)
    alone = fit(0.1, b=targets[0], history=True, max_steps=20)
    np.testing.assert_allclose(traced.history.value[0, 0], alone.history.value[0], rtol=1e-6)
    np.testing.assert_allclose(traced.x, lasso(A, targets.T, 0.1), atol=1e-5)
