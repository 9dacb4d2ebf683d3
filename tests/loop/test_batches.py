"""Batches in the JAX engine. With several devices, as here, members step side by side."""

import functools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.sparse as sp
from jax.sharding import Mesh, NamedSharding, PartitionSpec
from scipy.special import expit

import jaxprox as jp
from jaxprox._src.loop.batch import Batch
from jaxprox._src.staging.program import equations
from jaxprox._src.steps import hessian
from jaxprox._src.support import platform, tuning
from jaxprox._src.support.branching import run_if
from tests.catalogue import METHODS
from tests.problems import classification, lasso, lasso_value, regression

pytestmark = pytest.mark.usefixtures("jax_engine")

CONVERGED, INVALID = jp.Status.CONVERGED, jp.Status.INVALID
CENTRES = np.random.default_rng(0).normal(size=(40, 6))
CURVATURES = np.vstack([np.logspace(-2, 2, 6), np.random.default_rng(1).uniform(1, 2, (39, 6))])


def quadratic(x, curvatures, centre):
    return jnp.sum(curvatures * (x - centre) ** 2) / 2


def shrink(curvatures, centre, lam=0.01, **options):
    return jp.minimize(quadratic, jp.L1(lam), jnp.zeros(6), args=(curvatures, centre), **options)


def shrunk(curvatures, centre, lam=0.01):
    return np.sign(centre) * np.maximum(abs(centre) - lam / curvatures, 0)


def assert_optimal(A, slopes, lam, x):
    """The lasso's conditions, given the derivatives of the weighted loss in the prediction."""
    gradient = A.T @ slopes
    np.testing.assert_allclose(gradient[x != 0], -lam * np.sign(x[x != 0]), rtol=1e-4)
    assert abs(gradient).max() <= lam * (1 + 1e-4)


@pytest.fixture
def lane_steps(monkeypatch):
    """The number of lanes of each step that is taken."""
    widths, next_state = [], jp.Method.next_state

    def counted(method, objective, state):
        lanes = objective.lockstep
        jax.debug.callback(lambda _: widths.append(lanes.num_lanes), lanes.max(state.value))
        return next_state(method, objective, state)

    monkeypatch.setattr(jp.Method, "next_state", counted)
    jax.clear_caches()
    yield widths
    jax.clear_caches()


@pytest.fixture
def accelerator():
    """Batches are laid out as on a device that has lanes to spare."""
    with platform.compiling_for("cuda"):
        yield


@pytest.mark.parametrize("most_lanes", [pytest.param(1, marks=pytest.mark.cpu), 3])
@pytest.mark.parametrize("name", ["AdaptiveSR1", pytest.param("FISTA", marks=pytest.mark.slow)])
def test_a_hard_member_carries_only_its_lanes_and_each_keeps_its_history(
    name, most_lanes, lane_steps, monkeypatch
):
    if most_lanes > 1:
        monkeypatch.setattr(Batch, "most_lanes", lambda *_, **__: most_lanes)
    centres = CENTRES.copy()
    centres[5, 0] = np.nan
    solve = functools.partial(shrink, method=METHODS[name][0], max_steps=5000, history=True)
    batch = jax.device_get(jax.vmap(solve)(CURVATURES, centres))
    good = np.arange(40) != 5
    assert batch.status[5] == jp.Status.NONFINITE
    assert batch.converged[good].all()
    np.testing.assert_allclose(batch.x[good], shrunk(CURVATURES, centres)[good], atol=1e-4)
    assert set(lane_steps) == {most_lanes}
    most = most_lanes * batch.num_steps[0] + 2 * batch.num_steps[1:].sum()
    assert batch.num_steps.sum() <= sum(lane_steps) <= most < 40 * batch.num_steps[0]
    assert np.isfinite(batch.history.value).sum(axis=1).tolist() == batch.num_steps.tolist()
    last = batch.history.value[np.arange(40), batch.num_steps - 1]
    np.testing.assert_allclose(last[good], batch.value[good], rtol=1e-6)


@pytest.mark.usefixtures("accelerator")
@pytest.mark.usefixtures("first_order")
def test_nested_batches_are_one_and_keep_the_step_limit(lane_steps):
    lams = np.array([0.01, 0.5])
    inner = jax.vmap(functools.partial(shrink, max_steps=45), (None, None, 0))
    batch = jax.vmap(inner, (0, None, None))(CURVATURES[:2], CENTRES[0], lams)
    assert set(lane_steps) == {4}
    assert (batch.status[0, 0], batch.num_steps[0, 0]) == (jp.Status.MAX_STEPS, 45)
    expected = shrunk(CURVATURES[1], CENTRES[0], lams[:, None])
    np.testing.assert_allclose(batch.x[1], expected, atol=1e-6)


@pytest.mark.usefixtures("accelerator")
def test_an_accelerator_takes_many_small_members_at_once_and_unrolls_their_inner_loops():
    def fit(A, b):
        return jp.minimize(jp.LeastSquares(A, b), jp.L1(0.1)).x

    program = jax.make_jaxpr(jax.vmap(fit, (None, 0)))(np.ones((64, 256)), np.ones((1000, 64)))
    steps = list(equations(program.jaxpr))
    loops = [step for step in steps if step.primitive.name == "while"]
    assert (1000, 256) in {out.aval.shape for loop in loops for out in loop.outvars}
    scans = [step.params for step in steps if step.primitive.name == "scan"]
    assert {(4, 4), (10, 2)} <= {(scan["length"], scan["unroll"]) for scan in scans}


@pytest.mark.slow
def test_a_nested_batch_does_not_repeat_a_large_array():
    matrices = np.stack([regression(200, 6, seed)[0] for seed in range(2)])
    b, lams = regression(200, 6)[1], np.array([0.01, 0.05, 0.2])

    def fit(A, lam):
        return jp.minimize(
            lambda x, A: jnp.mean((A @ x - b) ** 2) / 2, jp.L1(lam), jnp.zeros(6), args=(A,)
        ).x

    both = jax.jit(jax.vmap(jax.vmap(fit, (None, 0)), (0, None)))
    assert "6x200x6x" not in both.lower(matrices, lams).as_text()
    expected = [[lasso(A, b, lam) for lam in lams] for A in matrices]
    np.testing.assert_allclose(both(matrices, lams), expected, atol=1e-6)


def test_an_empty_batch_and_an_empty_history():
    still = jax.vmap(functools.partial(shrink, max_steps=0, history=True))
    assert jax.eval_shape(still, CURVATURES, CENTRES).history.value.shape == (40, 0)
    assert jax.eval_shape(jax.vmap(shrink), CURVATURES[:0], CENTRES[:0]).x.shape == (0, 6)


@pytest.mark.slow
def test_members_that_read_each_other_stay_in_place():
    def fit(centre):
        def distance(x):
            return quadratic(x, 1.0, jax.lax.pmean(centre, "members"))

        return jp.minimize(distance, jp.L1(0.01), jnp.zeros(6)).x

    x = jax.vmap(fit, axis_name="members")(CENTRES)
    np.testing.assert_allclose(x, np.tile(shrunk(1, CENTRES.mean(axis=0)), (40, 1)), atol=1e-7)


@pytest.mark.cpu
@pytest.mark.slow
def test_members_on_several_devices_stay_there():
    split = NamedSharding(Mesh(np.array(jax.devices()), ("members",)), PartitionSpec("members"))
    given = jax.device_put((CURVATURES, CENTRES), split)
    program = jax.jit(jax.vmap(shrink)).lower(*given).compile()
    assert "all-gather" not in program.as_text()
    x = program(*given).x
    assert x.sharding.is_equivalent_to(split, 2)
    np.testing.assert_allclose(x, shrunk(CURVATURES, CENTRES), atol=1e-4)


@pytest.mark.parametrize("varied", ["lam", "targets", "weights", "derivative"])
def test_no_member_has_columns_of_its_own(varied):
    rows, columns, size = 2003, 1201, 37
    given = {"lam": np.ones(()), "targets": np.ones(rows), "weights": np.ones(rows)}
    name = "lam" if varied == "derivative" else varied

    def fit(A, value):
        lam, targets, weights = (given | {name: value}).values()
        return jp.minimize(jp.Huber(A, targets, sample_weight=weights), jp.L1(lam)).x.sum()

    batch = jax.vmap(jax.grad(fit, 1) if varied == "derivative" else fit, (None, 0))
    program = jax.make_jaxpr(batch)(np.ones((rows, columns)), np.ones((size, *given[name].shape)))
    shapes = {out.aval.shape for step in equations(program.jaxpr) for out in step.outvars}
    assert (384, rows) in shapes
    assert max(np.prod(shape) for shape in shapes if len(shape) > 2) <= 2 * size * rows


@pytest.mark.cpu
@pytest.mark.slow
def test_the_memory_of_a_batch_over_lam():
    A, b = classification(38, 7000)
    batch = jax.jit(jax.vmap(lambda loss, lam: jp.minimize(loss, jp.L1(lam)), (None, 0)))
    program = batch.lower(jp.Logistic(A, b), np.ones(32)).compile()
    assert program.memory_analysis().temp_size_in_bytes <= 4 * A.nbytes + 32 * 8 * 7038 * 8


@pytest.mark.slow
@pytest.mark.parametrize(
    ("shape", "budget", "form", "dtype"),
    [
        ((60, 150), 2**22, "Gram", np.float64),
        ((60, 150), 0, "Factored", np.float64),
        ((400, 20), 0, "Blend", np.float64),
        ((400, 20), 2**16, "Gram", np.float32),
    ],
)
def test_resamples_by_lam_with_each_form_of_hessian(shape, budget, form, dtype, monkeypatch):
    forms = set()

    def recorded(objective, point):
        result = hessian.centred_hessian(objective, point)
        if objective.lockstep.shares_matrix:
            forms.add(type(result[0]).__name__)
        return result

    monkeypatch.setattr(tuning, "HESSIAN_BYTES", budget)
    monkeypatch.setattr("jaxprox._src.steps.newton_step.centred_hessian", recorded)
    jax.clear_caches()
    A, b = classification(*shape)
    A = ((A + 2) * np.logspace(-0.5, 0.5, shape[1])).astype(dtype)
    counts = np.random.default_rng(0).poisson(1, (12, shape[0])).astype(dtype)
    counts[3, 0], lams = -1, np.geomspace(0.2, 0.02, 12, dtype=dtype)

    def fit(weights, lam):
        return jp.minimize(jp.Logistic(A, b, sample_weight=weights, intercept=True), jp.L1(lam))

    batch = jax.device_get(jax.vmap(fit)(counts, lams))
    assert form in forms
    assert batch.status.tolist() == [INVALID if i == 3 else CONVERGED for i in range(12)]
    assert batch.num_steps.max() <= 25
    for i in np.flatnonzero(batch.converged):
        z = np.float64(A) @ batch.x.coef[i] + batch.x.intercept[i]
        slopes = -b * expit(-b * z) * counts[i] / counts[i].sum()
        assert abs(slopes.sum()) <= 1e-4
        if dtype == np.float64:
            assert_optimal(A, slopes, lams[i], batch.x.coef[i])
        assert abs(slopes @ A).max() <= lams[i] * 1.01


@pytest.mark.slow
def test_targets_share_one_gram_matrix_and_have_their_own_derivatives(monkeypatch):
    monkeypatch.setattr(tuning, "HESSIAN_BYTES", 2**19)  # Too little for a factor in each lane.
    A = regression(16, 40)[0]
    targets = np.random.default_rng(1).normal(size=(700, 16))

    def value(b):
        solution = jp.minimize(jp.LeastSquares(A, b), jp.L1(0.1))
        return solution.value, solution

    traced = jax.jit(jax.vmap(jax.grad(value, has_aux=True))).trace(targets)
    shapes = {out.aval.shape for step in equations(traced.jaxpr.jaxpr) for out in step.outvars}
    assert {shape for shape in shapes if shape[-2:] == (40, 40) and np.prod(shape) > 1e5} == set()
    slopes, batch = traced.lower().compile()(targets)
    expected = lasso(A, targets.T, 0.1)
    assert batch.converged.all()
    np.testing.assert_allclose(batch.x, expected, atol=1e-4)
    np.testing.assert_allclose(slopes, (targets - expected @ A.T) / 16, atol=1e-6)


@pytest.mark.cpu
@pytest.mark.slow
@pytest.mark.parametrize("is_sparse", [False, True])
def test_one_member_needs_every_column(is_sparse, monkeypatch):
    monkeypatch.setattr(tuning, "_CPU", tuning._CPU._replace(capacities=(8, 24)))
    A, b = regression(80, 60, active=3)
    A = A * (np.random.default_rng(0).random(A.shape) < 0.09) if is_sparse else A
    loss = jp.LeastSquares(sp.csr_array(A) if is_sparse else A, b)
    lams = abs(b @ A).max() / 80 * np.r_[1e-5, np.linspace(0.5, 0.9, 11)]
    batch = jax.vmap(lambda lam: jp.minimize(loss, jp.L1(lam)))(lams)
    assert batch.converged.all()
    assert np.count_nonzero(batch.x[0]) > 50
    for lam, x in zip(lams, batch.x, strict=True):
        assert lasso_value(A, b, lam, x) <= lasso_value(A, b, lam, lasso(A, b, lam)) * (1 + 1e-6)


@pytest.mark.usefixtures("accelerator")
def test_a_member_that_has_ended_holds_no_line_search_open():
    """One is NaN from the start, and would halve its step a hundred times in every trip."""
    calls = []

    def counted(x, centre):
        jax.debug.callback(lambda _: calls.append(None), x[0])
        return quadratic(x, CURVATURES[1], centre)

    def evaluations(centres):
        calls.clear()
        batch = jax.vmap(lambda c: jp.minimize(counted, jp.L1(0.01), jnp.zeros(6), args=(c,)))(
            centres
        )
        assert batch.converged[0]
        jax.effects_barrier()
        return len(calls)

    sound = CENTRES[[0, 0]]
    assert evaluations(sound * np.array([[1], [np.nan]])) < 2 * evaluations(sound)


@pytest.mark.cpu
def test_lanes_follow_a_batch_of_lam_as_paths_in_any_order():
    A, b = classification(40, 12)
    lams = np.random.default_rng(0).permutation(np.r_[np.geomspace(0.1, 0.001, 37), np.nan, -1])

    def batch(**options):
        loss = jp.Logistic(A, b)
        return jax.device_get(jax.vmap(lambda lam: jp.minimize(loss, jp.L1(lam), **options))(lams))

    warm, cold = batch(), batch(history=True, max_steps=30)
    assert warm.status.tolist() == np.where(lams > 0, CONVERGED, INVALID).tolist()
    for lam, x in zip(lams[lams > 0], warm.x[lams > 0], strict=True):
        assert_optimal(A, -b * expit(-b * (A @ x)) / 40, lam, x)
    assert warm.num_steps.sum() < 0.9 * cold.num_steps.sum()


def test_a_batch_holds_its_step_once():
    def loops(solve, *args):
        names = [step.primitive.name for step in equations(jax.make_jaxpr(solve)(*args).jaxpr)]
        return names.count("while")

    def fit(lam, loss):
        return jp.minimize(loss, jp.L1(lam)).x

    loss = jp.Logistic(*classification(30, 8))
    assert loops(jax.vmap(fit, (0, None)), np.ones(100), loss) == loops(fit, 1.0, loss)


@pytest.mark.parametrize("flags", [[False, False], [False, True]])
def test_conditional_work_runs_only_if_some_member_needs_it(flags):
    calls = []

    def update(_):
        jax.debug.callback(lambda: calls.append(None))
        return jnp.ones(())

    nested = jax.vmap(jax.vmap(lambda flag: run_if(flag, update, jnp.zeros(()))))
    result = jax.jit(nested)(jnp.array([flags, [False, False]]))
    jax.effects_barrier()
    assert result.tolist() == [flags, [0, 0]]
    assert len(calls) == any(flags)
