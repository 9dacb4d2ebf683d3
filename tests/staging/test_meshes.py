"""Every entry point inside `shard_map` and on explicit meshes, against closed forms."""

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
import scipy.sparse as sp
from jax import lax
from jax.sharding import AxisType, NamedSharding
from jax.sharding import PartitionSpec as P

import jaxprox as jp
import jaxprox.optax
import jaxprox.sklearn
from tests import catalogue
from tests.problems import lasso

rng = np.random.default_rng(0)
# Each half has orthonormal, centred columns, so a lasso on it or on both is a soft threshold.
HALF = np.linalg.qr(np.c_[np.ones(8), rng.normal(size=(8, 4))])[0][:, 1:] * 8**0.5
A, TARGETS, LAM = np.r_[HALF, HALF], 2 * rng.normal(size=(4, 16)), 0.3
ZEROS = np.zeros(4)
ISTA = jp.ISTA()
MESH = jax.make_mesh((4,), ("d",), (AxisType.Explicit,), devices=jax.devices("cpu"))
slow = pytest.mark.slow
pytestmark = pytest.mark.cpu


def split(array, *axes, mesh=MESH):
    return jax.device_put(array, NamedSharding(mesh, P(*(axes or ["d"]))))


def soft(v, lam):
    return jnp.sign(v) * jnp.maximum(abs(v) - lam, 0)


def answer(b, lam):
    return soft(b @ A / 16, lam)


def misfit(x, A, b):
    return jnp.mean((A @ x - b) ** 2) / 2


def held_out(b, lam):
    first, second = (soft(half @ HALF / 8, lam) for half in (b[:8], b[8:]))
    return (misfit(first, HALF, b[8:]) + misfit(second, HALF, b[:8])) / 2


class Squares(jp.Loss):
    def row_loss(self, prediction, target):
        return (prediction - target) ** 2 / 2


class Absolute(jp.Penalty):
    def __init__(self, lam):
        self.lam = lam

    def __call__(self, x):
        return self.lam * abs(x).sum()

    def prox(self, v, step):
        return soft(v, self.lam * step)


def fit(lam, loss):
    return jp.minimize(loss, jp.L1(lam), method=ISTA).x


def steps(A, b, lam):
    problem, method = jp.Problem(jp.LeastSquares(A, b), jp.L1(lam)), jp.ISTA(step_size=1.0)
    return lax.fori_loop(0, 2, lambda _, s: method.step(problem, s), method.init(problem)).x


def training(A, b, lam):
    optimiser, x = jaxprox.optax.proximal_sgd(1.0, jp.L1(lam)), 0 * jnp.sum(A * b[:, None], axis=0)
    return x + optimiser.update(jax.grad(misfit)(x, A, b), optimiser.init(x), x)[0]


def cross_validation(A, b, lam):
    loss, folds = jp.LeastSquares(A, b), np.arange(16) // 8
    return jp.cross_validate(loss, jp.L1(1.0), lam[None], folds=folds, method=ISTA).mean[0]


# A function of the matrix, the targets and `lam`, and its closed form.
ENTRIES = {
    "default": (
        lambda A, b, lam: jp.minimize(jp.LeastSquares(A, b, intercept=True), jp.L1(lam)).x.coef,
        answer,
    ),
    "closure": (
        lambda A, b, lam: jp.minimize(lambda x: misfit(x, A, b), jp.L1(lam), ZEROS, method=ISTA).x,
        answer,
    ),
    "subclasses": (lambda A, b, t: jp.minimize(Squares(A, b), Absolute(t), method=ISTA).x, answer),
    "steps": (steps, answer),
    "optax": (training, answer),
    "path": (
        lambda A, b, t: jp.path(jp.LeastSquares(A, b), jp.L1(1.0), [2 * t, t], method=ISTA).x[1],
        answer,
    ),
    "cross_validate": (cross_validation, held_out),
    "sweep": (
        lambda A, b, lam: jp.sweep(fit, lam[None], args=(jp.LeastSquares(A, b),))[0],
        answer,
    ),
    "lambda_max": (
        lambda A, b, lam: lam * jp.lambda_max(jp.LeastSquares(A, b), jp.L1(1.0)),
        lambda b, lam: lam * abs(b @ A / 16).max(),
    ),
    "scaled_prox": (
        lambda A, b, lam: jp.scaled_prox(jp.L1(lam), b, 1.0, np.eye(16)[0], 1),
        lambda b, lam: soft(b, lam / (1 + np.eye(16)[0])),
    ),
    "loss": (
        lambda A, b, lam: jp.Poisson(A, b**2, sample_weight=b**2)(lam + ZEROS),
        lambda b, lam: b**2 @ (jnp.exp(lam * A.sum(1)) - b**2 * lam * A.sum(1)) / (b @ b),
    ),
}


def entries(*quick):
    return [pytest.param(name, marks=() if name in quick else slow) for name in ENTRIES]


def assert_same_with_gradients(ours, expected, b, traced):
    def with_gradients(function):
        total = jax.value_and_grad(lambda *args: jnp.sum(jnp.sin(function(*args))), (0, 1))
        return jax.jit(total)

    found = jax.device_get(with_gradients(ours)(traced, LAM))
    with jax.set_mesh(None):
        wanted = with_gradients(expected)(b, LAM)
    assert abs(wanted[1][1]) > 1e-3
    jax.tree.map(lambda a, b: np.testing.assert_allclose(a, b, atol=1e-5), found, wanted)


@pytest.mark.parametrize("name", entries("closure", "steps", "optax", "lambda_max"))
@pytest.mark.usefixtures("engine")
def test_each_device_solves_its_own_problem(name):
    ours, expected = ENTRIES[name]
    on_devices = jax.shard_map(
        lambda b, lam: ours(A, b[0], lam)[None], in_specs=(P("d"), P()), out_specs=P("d")
    )
    with jax.set_mesh(MESH):
        assert_same_with_gradients(
            on_devices, jax.vmap(expected, (0, None)), TARGETS, split(TARGETS)
        )


@pytest.mark.parametrize("name", entries("default", "scaled_prox", "loss"))
def test_rows_on_an_explicit_mesh(name):
    ours, expected = ENTRIES[name]
    b = TARGETS[0]
    with jax.set_mesh(MESH):
        rows = split(A)
        assert_same_with_gradients(lambda b, lam: ours(rows, b, lam), expected, b, split(b))


def test_the_value_of_a_sparse_sharded_loss_on_an_explicit_mesh():
    matrix = sp.eye_array(16)
    with jax.set_mesh(MESH):
        value = jp.shard(jp.LeastSquares(matrix, TARGETS[0]))(np.ones(16))
    np.testing.assert_allclose(value, np.mean((1 - TARGETS[0]) ** 2) / 2)


@slow
def test_devices_that_average_a_loss_solve_one_problem():
    def together(A, b, lam):
        def mean(x):
            return lax.pmean(jp.LeastSquares(A, b)(x), "d")

        return jp.minimize(mean, jp.L1(lam), ZEROS, method=ISTA).x

    run = jax.shard_map(together, mesh=MESH, in_specs=(P("d"), P("d"), P()), out_specs=P())
    with jax.set_mesh(MESH):
        rows, b = split(A), TARGETS[0]
        assert_same_with_gradients(lambda b, lam: run(rows, b, lam), answer, b, split(b))


def test_devices_that_would_wait_for_each_other_are_refused():
    def apart(A, b):
        return jp.minimize(lambda x: lax.pmean(misfit(x, A, b), "d"), x0=b, method=ISTA).x

    run = jax.shard_map(apart, mesh=MESH, in_specs=P("d"), out_specs=P("d"))
    with pytest.raises(ValueError, match="communicates along the mesh axes"):
        jax.eval_shape(run, split(A), split(TARGETS[0]))


@slow
@pytest.mark.parametrize("name", [*catalogue.METHODS, "NewtonSR1"])
def test_every_methods_state_can_be_carried_on_a_mesh(name):
    method = jp.NewtonSR1() if name == "NewtonSR1" else catalogue.METHODS[name][0]

    def run(A, b):
        problem = jp.Problem(jp.LeastSquares(A, b), jp.L1(LAM))
        return lax.fori_loop(0, 2, lambda _, s: method.step(problem, s), method.init(problem)).x

    on_devices = jax.shard_map(run, mesh=MESH, in_specs=P("d"), out_specs=P("d"))
    for function, size in ((run, 4), (on_devices, 16)):
        assert jax.eval_shape(function, split(A), split(TARGETS[0])).shape == (size,)


@pytest.mark.parametrize(
    "name",
    [
        pytest.param(n, marks=() if n in ("Zero", "GroupLasso") else slow)
        for n in catalogue.PENALTIES
    ],
)
def test_a_prox_keeps_the_sharding_of_its_argument(name):
    penalty, v = catalogue.PENALTIES[name][0](0.3), catalogue.shaped(name, catalogue.b[:12])
    placed = jax.tree.map(lambda leaf: split(leaf, None if len(leaf) % 4 else "d"), v)
    ours, expected = penalty.prox(placed, 0.5), jax.jit(penalty.prox)(v, 0.5)
    assert jax.tree.map(jax.typeof, ours) == jax.tree.map(jax.typeof, placed)
    jax.tree.map(lambda a, b: np.testing.assert_allclose(a, b, atol=1e-12), ours, expected)
    np.testing.assert_allclose(penalty(ours), jax.jit(penalty.__call__)(expected))


def test_a_warm_start_keeps_its_sharding_through_a_loop():
    def refit(x, lam):
        return jp.minimize(misfit, jp.L1(lam), x, args=(A, TARGETS[0]), method=ISTA).x, None

    start = split(ZEROS)
    with jax.set_mesh(MESH):
        x, _ = lax.scan(refit, start, np.array([1.0, LAM]))
    assert jax.typeof(x) == jax.typeof(start)
    np.testing.assert_allclose(x, answer(TARGETS[0], LAM), atol=1e-6)


def test_a_gap_on_a_mesh_with_two_kinds_of_axis():
    mesh = jax.make_mesh((2, 2), ("d", "e"), (AxisType.Explicit, AxisType.Auto))
    b, penalty = TARGETS[0], jp.L1(LAM)
    best = np.asarray(answer(b, LAM))
    excess = (best @ best) / 2
    with jax.set_mesh(mesh):
        loss = jp.shard(jp.LeastSquares(A, b))
        assert jp.duality_gap(loss, penalty, split(best, mesh=mesh)) < 1e-12
        assert jp.duality_gap(loss, penalty, split(ZEROS, mesh=mesh)) >= excess - 1e-12 > 0


@slow
@pytest.mark.parametrize("name", ["proximal_adam", "sr1"])
def test_optax_trains_sharded_parameters(name):
    penalty, centre = jp.L1(LAM), TARGETS[0]
    adam = jaxprox.optax.proximal_adam(lambda count: 0.3 * 0.99 ** jnp.float64(count), penalty)
    optimiser = optax.with_extra_args_support(jaxprox.optax.sr1(penalty) if name == "sr1" else adam)

    def distance(x):
        return jnp.sum((x - centre) ** 2) / 2

    def step(_, carry):
        x, state = carry
        value, grad = jax.value_and_grad(distance)(x)
        move, state = optimiser.update(grad, state, x, value=value, grad=grad, value_fn=distance)
        return x + move, state

    with jax.set_mesh(MESH), jax.numpy_dtype_promotion("standard"):  # Optax's Adam needs it.
        start = split(np.ones(16))
        x, _ = lax.fori_loop(0, 300, step, (start, optimiser.init(start)))
    np.testing.assert_allclose(x, soft(centre, LAM), atol=1e-2)


@slow
def test_an_estimator_under_a_mesh():
    with jax.set_mesh(MESH):
        model = jaxprox.sklearn.Lasso(LAM).fit(split(A), split(TARGETS[0]))
    np.testing.assert_allclose(model.coef_, lasso(A, TARGETS[0], LAM), atol=1e-6)


def test_a_sweep_may_ignore_a_sharded_argument():
    doubled = jp.sweep(lambda value, unused: 2 * value, [1.0, 2.0], args=(split(A),))
    np.testing.assert_array_equal(doubled, [2, 4])


def test_what_jax_cannot_do_is_explained():
    rows, other = split(A), jax.make_mesh((2, 2), ("e", "f"))
    with jax.set_mesh(MESH), pytest.raises(ValueError, match="pass it in args"):
        jp.sweep(lambda value: value * rows, TARGETS[0], mesh=MESH)
    loss = jp.shard(jp.LeastSquares(A, TARGETS[0]), MESH)
    with jax.set_mesh(other), pytest.raises(ValueError, match="two meshes"):
        loss(ZEROS)
