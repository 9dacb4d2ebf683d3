"""`PrimalDual` in the native engine, against CVXPY, closed forms and the JAX engine."""

import contextlib
import warnings

import cvxpy as cp
import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from jax.sharding import Mesh, NamedSharding, PartitionSpec

import jaxprox as jp
from jaxprox._src.staging.pointwise import slope_of_lines
from tests.splitting.cases import (
    ALL,
    IN_JAX,
    NOISY,
    PHOTO,
    SEEN,
    assert_optimal,
    differences,
    distance,
    variation,
)

pytestmark = pytest.mark.cpu

NATIVE = jp.PrimalDual(engine="native")
quietly = pytest.mark.filterwarnings("ignore::jaxprox.ConvergenceWarning")


def denoise(lam=0.1, noisy=NOISY, x0=None, method=NATIVE, kind=(), **options):
    start = noisy if x0 is None else x0
    penalty = jp.TotalVariation(lam, *kind)
    return jp.minimize(distance, penalty, start, args=(noisy,), method=method, **options)


def quadratic(x, weights, target, slopes):
    return jnp.sum(weights * (x - target) ** 2 / 2 + slopes * x)


def restore(lam, weights, target, slopes, lower, upper, method=NATIVE, **options):
    penalty, args = jp.Box(lower, upper) + jp.TotalVariation(lam), (weights, target, slopes)
    return jp.minimize(quadratic, penalty, 0 * target, args=args, method=method, **options)


def assert_restored(solution, lam, weights, target, slopes, lower, upper, **options):
    x = cp.Variable(target.size)
    objective = weights.ravel() @ (x - target.ravel()) ** 2 / 2 + slopes.ravel() @ x
    bounds = [x >= lower, x <= upper] if upper < np.inf else []
    assert_optimal(solution, objective + lam * variation(x, target.shape), bounds, x, **options)


@pytest.mark.parametrize("isotropic", [True, False])
@pytest.mark.parametrize(
    ("image", "axes"),
    [
        (NOISY, (1, 0)),
        (NOISY[:1], None),
        (NOISY[:, :1], None),
        (PHOTO[:9, :7] / 255, (0, 1)),
        (PHOTO[:9, :7] / 255, (-1, 0)),
    ],
)
def test_any_two_axes(image, axes, isotropic):
    solution, x = denoise(0.1, image, kind=(isotropic, axes)), cp.Variable(image.size)
    charge = 0.1 * variation(x, image.shape, 1 + isotropic, axes)
    assert_optimal(solution, cp.sum_squares(x - image.ravel()) / 2 + charge, [], x)
    matrices = [differences(image.shape)[axis] for axis in axes or (0, 1)]
    pull = sum(D.T @ y.ravel() for D, y in zip(matrices, solution.dual, strict=True))
    np.testing.assert_allclose(pull, (image - solution.x).ravel(), atol=1e-3)


@pytest.mark.parametrize("seed", range(12))
def test_weights_holes_slopes_and_bounds(seed):
    rng = np.random.default_rng(seed)
    weights = 10 ** rng.uniform(-1, 1, NOISY.shape) * (SEEN if seed % 2 else ALL)
    has_bounds = seed % 3 > 0
    slopes = 0.05 * rng.normal(size=NOISY.shape) * (weights > 0) * (seed % 4 < 2)
    bounds = (0.3, 0.7) if has_bounds else (-np.inf, np.inf)
    problem = 10 ** rng.uniform(-2.5, -1), weights, NOISY, slopes, *bounds
    assert_restored(restore(*problem), *problem)


@quietly
def test_data_that_is_no_misfit_goes_to_the_jax_engine():
    """A negative weight, slopes that only total variation holds, and no curvature at all."""
    tilt = 0.01 * (1 - SEEN)
    for weights, slopes, *bounds in (
        (2 * SEEN - 1, 0 * ALL, 0.0, 1.0),
        (SEEN, tilt, -np.inf, np.inf),
        (SEEN, tilt, -1e30, 1e30),
        (SEEN + 1e-18, tilt, -np.inf, np.inf),
        (0 * ALL, 0 * ALL, 0.0, 1.0),
        (0 * ALL, tilt - 0.004, 0.0, 1.0),
    ):
        ours, theirs = (
            restore(0.1, weights, NOISY, slopes, *bounds, method, max_steps=5)
            for method in (NATIVE, IN_JAX)
        )
        np.testing.assert_allclose(ours.x, theirs.x, atol=1e-9)
        assert ours.num_steps == theirs.num_steps > 0
    assert not restore(0.1, 0 * ALL, NOISY, 1e-9 * ALL, -np.inf, np.inf, max_steps=200).converged


@quietly
@pytest.mark.parametrize("ridge", [1e-6, 1e-10, 1e-14, 1e-18])
def test_a_distant_centre_does_not_inflate_the_objective(ridge):
    """The slopes balance, and total variation holds `x` at zero."""
    slopes = np.float32(np.outer(np.resize([1, -1], 24), np.ones(20)) * 0.01)
    solution = jp.minimize(
        lambda x: jnp.sum(ridge * x**2 + slopes * x) + 1,
        jp.TotalVariation(0.1),
        np.float32(NOISY),
        method=NATIVE,
        max_steps=300,
    )
    assert not solution.converged or solution.value == pytest.approx(1, rel=1e-4)


@quietly
@pytest.mark.parametrize("target", [-ALL, NOISY - 0.5], ids=["level", "uneven"])
def test_a_wall_that_the_gradient_does_not_show(target):
    def walled(x):
        return distance(x, target) + jnp.where(jnp.any(x < 0), jnp.inf, 0.0)

    solution = jp.minimize(walled, jp.TotalVariation(0.1), ALL, method=NATIVE)
    assert solution.status == jp.Status.NONFINITE and (solution.x == 1).all()


@pytest.mark.parametrize("unit", [1e-100, 1e-6, 1e6, 1e100])
def test_units_do_not_matter(unit):
    usual, scaled = denoise(), denoise(0.1 * unit, NOISY * unit)
    assert scaled.converged and abs(scaled.num_steps - usual.num_steps) <= 2
    assert scaled.value == pytest.approx(float(usual.value) * unit**2, rel=1e-6)


@quietly
@pytest.mark.parametrize("offset", [0, 1e2, 1e4, 1e5, 1e6])
def test_float32_is_judged_as_it_is_rounded(offset):
    noisy = (NOISY + offset).astype(np.float32)
    solution, x = denoise(np.float32(0.1), noisy), cp.Variable(noisy.size)
    assert solution.x.dtype == np.float32 and (solution.converged or offset > 1e2)
    if solution.converged:
        objective = cp.sum_squares(x - (noisy.astype(float) - offset).ravel()) / 2
        objective += 0.1 * variation(x, noisy.shape)
        assert_optimal(solution, objective, [], x, np.float64(solution.x) - offset, accuracy=1e-4)


def test_a_minimum_of_zero_from_afar():
    for lam, image in ((0.1, 0.3 * ALL), (0.0, NOISY)):
        solution = denoise(lam, image, x0=NOISY[::-1])
        assert solution.converged
        np.testing.assert_allclose(solution.x, image, atol=1e-10)


@quietly
def test_tiles_take_the_steps_of_the_jax_engine():
    """Four tiles, through the opening and a restart."""
    noisy = np.kron(NOISY, np.ones((22, 20)))[:517, :390]
    noisy += 0.1 * np.random.default_rng(0).normal(size=noisy.shape)
    ours, theirs = (
        denoise(0.1, noisy, method=method, max_steps=14, history=True)
        for method in (NATIVE, IN_JAX)
    )
    np.testing.assert_allclose([ours.x, *ours.dual], [theirs.x, *theirs.dual], atol=1e-10)
    np.testing.assert_allclose(ours.history.value, theirs.history.value, rtol=1e-10)
    np.testing.assert_allclose(ours.history, theirs.history, rtol=1e-3)
    assert ours.status == jp.Status.MAX_STEPS


def test_a_warm_start_and_a_path():
    cold = denoise()
    warm = denoise(x0=cold.x, dual0=cold.dual)
    assert warm.converged and warm.num_steps <= cold.num_steps // 3
    fits = jp.path(
        distance, jp.TotalVariation(1.0), [0.2, 0.1], x0=NOISY, args=(NOISY,), method=NATIVE
    )
    np.testing.assert_allclose(fits.value, [denoise(0.2).value, cold.value], rtol=1e-6)


def test_each_member_of_a_batch_is_solved_as_it_is_alone():
    images, lams = np.stack([NOISY, NOISY[::-1], NOISY * np.nan]), np.array([0.1, -1, 0.02])
    fits = jax.vmap(lambda image: jax.vmap(lambda lam: denoise(lam, image, NOISY))(lams))(images)
    good, bad, lost = jp.Status.CONVERGED, jp.Status.INVALID, jp.Status.NONFINITE
    np.testing.assert_array_equal(fits.status, [[good, bad, good]] * 2 + [[lost, bad, lost]])
    np.testing.assert_array_equal(fits.x[1, 2], denoise(0.02, images[1], NOISY).x)
    np.testing.assert_array_equal(fits.x[2, 0], NOISY)


def test_a_member_that_needs_the_jax_engine_leaves_the_others_alone():
    slopes = np.stack([0 * ALL, 0.01 * (1 - SEEN)])
    fits = jax.vmap(lambda slopes: restore(0.03, SEEN, NOISY, slopes, -np.inf, np.inf))(slopes)
    for member in (0, 1):
        solution = jax.tree.map(lambda leaf, member=member: leaf[member], fits)
        assert_restored(solution, 0.03, SEEN, NOISY, slopes[member], -np.inf, np.inf)


@quietly
def test_limits_on_steps_and_accuracy():
    idle = denoise(max_steps=0)
    assert idle.status == jp.Status.MAX_STEPS and idle.num_steps == 0
    assert idle.value == pytest.approx(float(jp.TotalVariation(0.1)(NOISY)))
    stalled = denoise(np.float32(0.1), NOISY.astype(np.float32), tol=1e-30)
    assert stalled.status == jp.Status.STALLED
    assert stalled.value == pytest.approx(float(denoise().value), rel=1e-6)


def test_the_engine_follows_the_platform_that_is_lowered_for():
    def text(method, platform):
        traced = jax.jit(lambda lam: denoise(lam, method=method).x).trace(0.1)
        return traced.lower(lowering_platforms=(platform,)).as_text()

    assert "@jaxprox_solve" in text(None, "cpu") and "while" not in text(None, "cpu")
    assert "@jaxprox_solve" not in text(None, "cuda") + text(IN_JAX, "cpu")


@pytest.mark.slow
def test_an_image_on_several_devices():
    mesh = Mesh(jax.devices(), ["rows"])
    split = jax.device_put(NOISY, NamedSharding(mesh, PartitionSpec("rows")))
    assert denoise(0.1, split, method=None).value == pytest.approx(float(denoise().value), rel=1e-6)
    each = jax.shard_map(
        lambda part: denoise(0.1, part, method=None).x,
        mesh=mesh,
        in_specs=PartitionSpec("rows"),
        out_specs=PartitionSpec("rows"),
    )
    np.testing.assert_allclose(jax.jit(each)(split)[:6], denoise(0.1, NOISY[:6]).x, atol=1e-4)


def test_the_native_engine_says_what_it_cannot_run():
    def solve(loss=distance, penalty=jp.TotalVariation(0.1), x0=NOISY, **options):  # noqa: B008
        return jp.minimize(loss, penalty, x0, args=(x0,), **{"method": NATIVE} | options)

    refused = {
        "and not ThreeOperator": {"method": jp.ThreeOperator("native")},
        "only TotalVariation": {"penalty": jp.TotalVariation(0.1) + jp.L1(0.1)},
        "scalar bounds": {"penalty": jp.TotalVariation(0.1) + jp.Box(0, ALL)},
        "along two axes": {"x0": PHOTO / 255},
        "sum of quadratics": {"loss": lambda x, b: distance(jnp.roll(x, 1) + x, b)},
        "progress": {"progress": True},
        "unrolled": {"diff": "unroll", "max_steps": 3},
    }
    for reason, options in refused.items():
        with pytest.raises(ValueError, match=f'engine="native" cannot .*{reason}'):
            solve(**options)


@pytest.mark.parametrize(
    ("misfit", "curvature"),
    [
        (lambda r: jnp.sum(r**2) / 2, 1),
        (lambda r: jnp.mean(jnp.square(r)), 2 / NOISY.size),
        (lambda r: 3 * jnp.sum(r * r) - jnp.sum(r), 6),
        (lambda r: optax.l2_loss(r / 0.5).sum(), 4),
        (lambda r: jnp.vdot(r, r), 2),
        (lambda r: jnp.sum(r**2.0), 2),
        (lambda r: -jnp.sum(r**2), -2),
        (lambda r: jnp.sum((SEEN * r) ** 2), np.nan),
        (lambda r: jnp.sum(jnp.where(SEEN > 0, r, 0) ** 2), np.nan),
        (lambda r: jnp.sum(r**3), None),
        (lambda r: jnp.sum(r) ** 2, None),
        (lambda r: jnp.sum(r * r[::-1]), None),
        (lambda r: jnp.sum(r * r.T.reshape(r.shape)), None),
        (lambda r: jnp.sum(jnp.where(r > 0, r, 0) ** 2), None),
        (lambda r: jnp.sum(r.astype(jnp.bfloat16) ** 2).astype(float), None),
        (lambda r: jnp.sum((r @ NOISY.T) ** 2), None),
        (lambda r: jnp.sum(optax.huber_loss(r)), None),
    ],
)
def test_which_misfits_are_plainly_quadratic(misfit, curvature):
    slope = slope_of_lines(jax.grad(lambda x: misfit(x - NOISY)), jnp.asarray(NOISY))
    assert slope == (None if curvature is None else pytest.approx(curvature, nan_ok=True))


def test_a_copy_that_transposes_is_not_pointwise():
    for copy in (
        lambda x: jax.lax.reshape(x, (4, 4), (1, 0)),
        lambda x: jax.lax.broadcast_in_dim(x, (1, 4, 4), (2, 1)),
    ):
        with contextlib.suppress(TypeError):  # Some versions of JAX refuse the second.
            assert slope_of_lines(copy, jnp.ones((4, 4))) is None


def test_any_numbers_give_a_status():
    rng, limits = np.random.default_rng(0), np.finfo(float)
    numbers = [np.nan, np.inf, -np.inf, limits.max, -limits.max, limits.tiny, 0, -1, 1e15, 1e-15]
    solve = jax.jit(lambda *problem: restore(*problem, max_steps=3))
    for _ in range(100):
        problem = list(map(np.array, (0.1, ALL, NOISY, 0 * ALL, 0.0, 1.0)))
        leaf = problem[rng.integers(6)]
        leaf.flat[rng.integers(leaf.size, size=rng.choice([1, leaf.size]))] = rng.choice(numbers)
        with warnings.catch_warnings(action="ignore"):
            solution = solve(*problem)
        if jp.Status(int(solution.status)) == jp.Status.CONVERGED:
            assert np.isfinite(solution.x).all() and np.isfinite(solution.value)
