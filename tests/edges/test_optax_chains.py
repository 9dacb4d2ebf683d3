"""The Optax transformations in real training: idle weights, chains, dtypes, meshes, checkpoints."""

import cvxpy as cp
import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from jax.sharding import AxisType, NamedSharding
from jax.sharding import PartitionSpec as P

import jaxprox as jp
from jaxprox.optax import proximal_adam, proximal_sgd, sr1
from tests.catalogue import A, b, squares
from tests.problems import lasso

PAIRS = np.arange(12) // 2
START = {"free": np.ones(8), "held": np.array([0.5, -0.25, 2.0, 0.125])}
HELD = {"free": False, "held": True}


@pytest.fixture(autouse=True)
def _optax_mixes_integers_with_floats():
    with jax.numpy_dtype_promotion("standard"):
        yield


def whole(params):
    return jnp.concatenate([params["free"], params["held"]])


def loss(params):
    return squares(whole(params), A, b)


def trajectory(optimiser, params, steps, loss=loss):
    """All iterates, and the last state. A scan also demands that no type changes."""

    def step(carry, _):
        params, state = carry
        if optax.tree.get(state, "value") is None:
            value, grad = jax.value_and_grad(loss)(params)
        else:
            value, grad = optax.value_and_grad_from_state(loss)(params, state=state)
        move, state = optimiser.update(grad, state, params, value=value, grad=grad, value_fn=loss)
        params = optax.apply_updates(params, move)
        return (params, state), params

    (_, state), path = jax.lax.scan(step, (params, optimiser.init(params)), length=steps)
    return path, state


def last(path):
    return jax.tree.map(lambda leaf: np.asarray(leaf)[-1], path)


def replay(optimiser, x, gradients):
    def step(carry, gradient):
        move, state = optimiser.update(gradient, carry[1], carry[0])
        return (carry[0] + move, state), carry[0] + move

    return jax.lax.scan(step, (x, optimiser.init(x)), gradients)[1]


# proximal_adam

SHRINKING = {
    "L1": jp.L1(1e-4),
    "SquaredL2": jp.SquaredL2(1e-4),
    "GroupLasso": jp.GroupLasso(1e-4, PAIRS.reshape(3, 4)),
    "NuclearNorm": jp.NuclearNorm(1e-4),
}


@pytest.mark.parametrize("name", SHRINKING)
def test_adam_does_not_wipe_out_idle_weights(name):
    x, once = A[:3, :4] + 3, (np.arange(100) == 0)[:, None, None] * np.ones((3, 4))
    run = jax.jit(lambda g: replay(proximal_adam(1e-3, SHRINKING[name], b1=0.3, b2=0.5), x, g))
    np.testing.assert_allclose(
        run(0 * once), replay(proximal_sgd(1e-3, SHRINKING[name]), x, 0 * once), atol=1e-12
    )
    for gradients in (once, 1e-12 + 0 * once, once * (np.arange(3) == 0)[:, None]):
        assert abs(np.diff(run(gradients), axis=0, prepend=x[None])).max() <= 2.001e-3


def test_adam_still_removes_a_weight_that_the_loss_ignores():
    data = A * (np.arange(12) > 1)
    optimiser = proximal_adam(optax.cosine_decay_schedule(0.05, 2000), jp.L1(0.1))
    x = last(trajectory(optimiser, jnp.ones(12), 2000, lambda x: squares(x, data, b))[0])
    np.testing.assert_allclose(x, lasso(data, b, 0.1), atol=2e-4)
    assert not x[:2].any()


def test_adam_enforces_constraints_at_once_and_only_those():
    penalty = jp.Separable([jp.L1(1e-4, positive=True), jp.Simplex()])
    optimiser, x = proximal_adam(1e-3, penalty), [jnp.array([-5.0, 5.0]), jnp.array([3.0, 3.0])]
    move, _ = optimiser.update(optax.tree.full_like(x, 1e-12), optimiser.init(x), x)
    np.testing.assert_allclose(optax.apply_updates(x, move), [[0, 4.999], [0.5, 0.5]], atol=1e-6)


def test_adam_without_a_penalty_is_optax_s_for_any_gradients():
    gradients = A * np.logspace(-14, 4, 12) * (A[::-1] > 0.5)
    paths = [replay(o, b[:12], gradients) for o in (proximal_adam(0.1, None), optax.adam(0.1))]
    np.testing.assert_allclose(*paths, atol=1e-12)


@pytest.mark.parametrize(
    "kind", [jp.L1, lambda lam: jp.GroupLasso(lam, PAIRS)], ids=["L1", "groups"]
)
def test_adam_s_meta_gradients_match_differences(kind):
    data = A * np.r_[0, 0, 0, 1e-5, 1e-5, 1e-5, np.ones(6)]

    def trained(settings):
        rate, lam, b1, b2, eps = settings[:5]
        optimiser = proximal_adam(rate, kind(lam), b1, b2, 1e-6 * eps)
        path, _ = trajectory(optimiser, settings[5:], 5, lambda x: squares(x, data, b))
        return jnp.sum(path[-1] ** 2)

    at, run = np.r_[0.05, 0.1, 0.8, 0.9, 1.0, A[0]], jax.jit(jax.value_and_grad(trained))
    expected = [(run(at + h)[0] - run(at - h)[0]) / 2e-6 for h in 1e-6 * np.eye(17)]
    np.testing.assert_allclose(run(at)[1], expected, rtol=1e-5, atol=1e-7)


def test_masked_parameters_stay_even_if_all_are_masked():
    adam = proximal_adam(0.1, jp.L1(0.1))
    for optimiser in (optax.selective_transform(adam, freeze_mask=m) for m in (HELD, True)):
        move, _ = optimiser.update(START, optimiser.init(START), START)
        assert not move["held"].any()


# sr1 in a chain

RESTRICTED = {
    "none": (None, lambda x: 0, lambda x: []),
    "L1": (jp.L1(0.2), lambda x: 0.2 * cp.norm1(x), lambda x: []),
    "outside a constraint": (jp.NonNegative(), lambda x: 0, lambda x: [x[:8] >= 0]),
    "in one block": (jp.L2Norm(0.5), lambda x: 0.5 * cp.norm2(x), lambda x: []),
    "in one ball": (jp.L1Ball(3.5), lambda x: 0, lambda x: [cp.norm1(x) <= 3.5]),
}


@pytest.mark.parametrize("name", RESTRICTED)
def test_sr1_finds_the_minimiser_over_the_free_parameters(name):
    penalty, value, constraints = RESTRICTED[name]
    path, state = trajectory(optax.chain(optax.freeze(HELD), sr1(penalty)), START, 60)
    assert (np.asarray(path["held"]) == START["held"]).all()
    x = cp.Variable(12)
    objective = cp.Minimize(cp.sum_squares(A @ x - b) / 80 + value(x))
    cp.Problem(objective, [x[8:] == START["held"], *constraints(x)]).solve(cp.CLARABEL)
    np.testing.assert_allclose(whole(last(path)), x.value, atol=1e-4)
    true = jax.grad(loss)(last(path))
    np.testing.assert_allclose(whole(optax.tree.get(state, "grad")), whole(true), atol=1e-10)


def test_sr1_holds_entries_that_are_frozen_midway_and_frees_them_again():
    def gate(updates, count, params):
        shut = (count >= 3) & (count < 10) & (np.arange(12) < 5) | (count >= 10) & (count < 300)
        return jnp.where(shut, 0, updates), count + 1

    link = optax.GradientTransformation(lambda _: jnp.zeros((), int), gate)
    optimiser = optax.chain(link, sr1(jp.L1(0.05)))
    path = np.asarray(trajectory(optimiser, jnp.ones(12), 330, lambda x: squares(x, A, b))[0])
    assert (path[2:300, :5] == path[2, :5]).all()
    assert (path[9:300] == path[9]).all()
    assert (path[9, 5:] != path[2, 5:]).any()
    np.testing.assert_allclose(path[-1], lasso(A, b, 0.05), atol=1e-5)


def test_sr1_tells_a_frozen_leaf_from_an_unused_one():
    params = {"used": 1.0, "unused": 1.0, "idle": 1.0, "rows": np.ones(2), "kink": 0.0}
    labels = {name: "train" if "used" in name else "hold" for name in params}
    link = optax.partition({"train": optax.identity(), "hold": optax.set_to_zero()}, labels)

    def misfit(p):
        return (p["used"] * p["rows"][0] - 3) ** 2 / 2 + jnp.sqrt(p["kink"])

    params = jax.tree.map(lambda leaf: jnp.asarray(leaf, float), params)
    fit = last(trajectory(optax.chain(link, sr1(jp.L1(0.5))), params, 20, misfit)[0])
    expected = {"used": 2.5, "unused": 0, "idle": 1, "rows": np.ones(2), "kink": 0}
    jax.tree.map(lambda a, b: np.testing.assert_allclose(a, b, atol=1e-8), fit, expected)


def test_sr1_holds_a_frozen_layer_whose_gradient_starts_at_zero():
    def network(p):
        return jnp.mean((jnp.tanh(A @ p["body"]) @ p["head"] - b) ** 2)

    params = {"body": jnp.asarray(A[:12, :3]), "head": jnp.zeros(3), "spare": jnp.ones(2)}
    held = optax.freeze({"body": True, "head": False, "spare": True})
    optimiser = optax.chain(optax.clip_by_global_norm(100.0), held, sr1(jp.L1(0.01)))
    fit = last(trajectory(optimiser, params, 30, network)[0])
    np.testing.assert_array_equal(fit["body"], params["body"])
    np.testing.assert_array_equal(fit["spare"], params["spare"])
    np.testing.assert_allclose(fit["head"], lasso(np.tanh(A @ A[:12, :3]), b, 0.005), atol=1e-6)


def test_sr1_does_not_mistake_a_stationary_leaf_for_a_frozen_one():
    def misfit(p):
        return (p[0] - 3) ** 2 / 2 + (p[1] - 3) ** 2 / 2

    optimiser = optax.chain(optax.clip(10.0), sr1(jp.L1(1.0)))
    run = jax.jit(lambda start: trajectory(optimiser, list(start), 20, misfit)[0])
    for start in ([3.0, 3.0], [3.0, 0.0]):
        np.testing.assert_allclose(last(run(np.array(start))), [2, 2], atol=1e-8)


@pytest.mark.slow
@pytest.mark.parametrize("chained", [False, True])
def test_sr1_s_meta_gradients_match_differences(chained):
    def trained(settings):
        lam, norm, scale = settings[:3]
        links = [optax.clip_by_global_norm(norm), optax.freeze(HELD)] if chained else []
        optimiser = optax.chain(*links, sr1(jp.L2Norm(lam)))
        params = {"free": settings[3:11], "held": settings[11:]}
        path, _ = trajectory(optimiser, params, 4, lambda p: squares(whole(p), scale * A, b))
        return jnp.sum(jnp.sin(path["free"][-1]))

    at, run = np.r_[0.3, 1.0, 1.1, A[0]], jax.jit(jax.value_and_grad(trained))
    expected = [(run(at + h)[0] - run(at - h)[0]) / 2e-6 for h in 1e-6 * np.eye(15)]
    np.testing.assert_allclose(run(at)[1], expected, rtol=1e-5, atol=1e-6)


def test_sr1_follows_the_gradient_that_the_links_pass_on():
    @jax.jit
    def run(lam, factor, bound, norm, decay):
        links = optax.scale(factor), optax.clip(bound), optax.clip_by_global_norm(norm)
        optimiser = optax.chain(*links, optax.add_decayed_weights(decay), sr1(jp.L1(lam)))
        return trajectory(optimiser, jnp.full(12, 50.0), 150, lambda x: squares(x, A, b))[0]

    def check(lam=0.0, factor=1.0, bound=1e9, norm=1e9, decay=0.0):
        path = np.asarray(run(lam, factor, bound, norm, decay))
        data = np.r_[A, np.sqrt(40 * decay) * np.eye(12)]
        targets, lam = np.r_[b, np.zeros(12)], lam / factor * 40 / 52
        best = lasso(data, targets, lam) if lam else np.linalg.lstsq(data, targets)[0]
        np.testing.assert_allclose(path[-1], best, atol=1e-5)
        return ((path @ A.T - b) ** 2).sum(axis=1)

    for link in ({"factor": 1e-3}, {"factor": 1e3}, {"bound": 0.5}, {"norm": 0.5}):
        assert np.diff(check(**link)).max() < 1e-9
    for link in ({"factor": 4.0}, {"bound": 0.5}, {"norm": 0.5}, {"decay": 0.1}, {"decay": 30.0}):
        check(lam=0.1, **link)
    check(decay=0.1)
    check(decay=1000.0)
    assert (run(0.1, 0.0, 1.0, 1.0, 0.0) == 50).all()


def test_sr1_inside_a_mask_works_unless_the_loss_needs_what_is_hidden():
    optimiser = optax.selective_transform(sr1(jp.L1(0.1)), freeze_mask=HELD)
    move = two_steps(optimiser, START, quartic)[0]
    np.testing.assert_array_equal(move["held"], 0)
    assert (move["free"] > 0).all()
    with pytest.raises(ValueError, match=r"chain optax\.freeze before sr1"):
        optimiser.update(START, optimiser.init(START), START, value=1.0, grad=START, value_fn=loss)


# Types

BUILDERS = {
    "sgd": lambda h: proximal_sgd(0.3, h),
    "adam": lambda h: proximal_adam(optax.cosine_decay_schedule(0.1, 200), h),
    "sr1": sr1,
}
each_optimiser = pytest.mark.parametrize("name", BUILDERS)


@each_optimiser
@pytest.mark.parametrize("other", ["bfloat16", pytest.param("float32", marks=pytest.mark.slow)])
def test_narrow_and_mixed_dtypes(name, other):
    params = {"free": jnp.ones(8, jnp.bfloat16), "held": jnp.ones(4, other)}

    def misfit(p):
        assert jax.tree.map(jnp.result_type, p) == jax.tree.map(jnp.result_type, params)
        return squares(whole(p), jnp.asarray(A, other), jnp.asarray(b, other))

    path, _ = trajectory(BUILDERS[name](jp.L1(0.3)), params, 200, misfit)
    x, best = np.float64(whole(last(path))), lasso(A, b, 0.3)
    np.testing.assert_allclose(x, best, atol=0.04)
    np.testing.assert_array_equal(x == 0, best == 0)


@pytest.mark.slow
@each_optimiser
def test_an_empty_leaf_changes_nothing(name):
    optimiser = BUILDERS[name](jp.L2Norm(0.1))
    move = two_steps(optimiser, [jnp.zeros(0), jnp.ones(2)], quartic)[0]
    np.testing.assert_allclose(move[1], two_steps(optimiser, jnp.ones(2), quartic)[0])


def two_steps(optimiser, params, loss=loss):
    state = first = optimiser.init(params)
    for _ in range(2):
        value, grad = jax.jit(jax.value_and_grad(loss))(params)
        move, state = optimiser.update(grad, state, params, value=value, grad=grad, value_fn=loss)
        params = optax.apply_updates(params, move)
    return move, first, state


def quartic(params):
    return sum(jnp.sum((leaf - 3) ** 4) for leaf in jax.tree.leaves(params)) / 50


@pytest.mark.cpu
@each_optimiser
@pytest.mark.parametrize(
    ("kind", "is_set"),
    [
        (AxisType.Explicit, True),
        pytest.param(AxisType.Explicit, False, marks=pytest.mark.slow),
        pytest.param(AxisType.Auto, False, marks=pytest.mark.slow),
    ],
)
def test_each_parameter_keeps_its_sharding(name, kind, is_set):
    mesh = jax.make_mesh((2, 2), ("data", "model"), (kind, kind))
    plain = {"matrix": A[:4, :2], "vector": b[:4], "scalar": b[0]}
    specs = {"matrix": P("model", "data"), "vector": P("model"), "scalar": P()}
    groups = {"matrix": np.arange(4)[:, None], "vector": np.arange(4), "scalar": 4}
    optimiser = BUILDERS[name](jp.GroupLasso(0.3, groups))
    expected = two_steps(optimiser, plain, quartic)[0]
    params = jax.device_put(plain, jax.tree.map(lambda spec: NamedSharding(mesh, spec), specs))
    with jax.set_mesh(mesh if is_set else None):
        move, first, state = two_steps(optimiser, params, quartic)
        jax.eval_shape(lambda params: trajectory(optimiser, params, 2, quartic), params)
    for key, leaf in params.items():
        assert jax.typeof(move[key]) == jax.typeof(leaf)
        assert move[key].sharding.is_equivalent_to(leaf.sharding, leaf.ndim)
        np.testing.assert_allclose(move[key], expected[key], atol=1e-10)
    for before, after in zip(*map(jax.tree.leaves, (first, state)), strict=True):
        assert jax.typeof(before).sharding.spec == jax.typeof(after).sharding.spec


@pytest.mark.cpu
@pytest.mark.slow
@each_optimiser
@pytest.mark.parametrize("split", ["problems", "rows"])
def test_inside_shard_map(name, split):
    mesh = jax.make_mesh((4,), ("devices",), (AxisType.Auto,))
    optimiser = BUILDERS[name](jp.GroupLasso(0.3, PAIRS))

    def fit(x, A, b, mean=lambda value: value):
        return trajectory(optimiser, x, 5, lambda x: mean(squares(x, A, b)))[0][-1]

    if split == "problems":
        run, x, specs = fit, jnp.ones(48), P("devices")
        expected = jax.vmap(fit)(x.reshape(4, 12), A.reshape(4, 10, 12), b.reshape(4, 10)).ravel()
    else:
        x, specs = jnp.ones(12), P()
        run, expected = (
            lambda *args: fit(*args, lambda v: jax.lax.pmean(v, "devices")),
            fit(x, A, b),
        )
    in_specs = specs, P("devices"), P("devices")
    found = jax.jit(jax.shard_map(run, mesh=mesh, in_specs=in_specs, out_specs=specs))(x, A, b)
    np.testing.assert_allclose(found, expected, atol=1e-9)


@each_optimiser
def test_a_state_goes_on_from_a_checkpoint_of_numpy_arrays(name):
    optimiser, params = BUILDERS[name](jp.L1(0.1)), jax.tree.map(jnp.asarray, START)
    _, first, state = two_steps(optimiser, params)
    restored = jax.tree.unflatten(jax.tree.structure(first), jax.device_get(jax.tree.leaves(state)))
    value, grad = jax.value_and_grad(loss)(params)
    moves = [
        whole(optimiser.update(grad, s, params, value=value, grad=grad, value_fn=loss)[0])
        for s in (state, restored, first)
    ]
    np.testing.assert_array_equal(moves[0], moves[1])
    assert name == "sgd" or not np.allclose(moves[0], moves[2])
