"""Problems whose penalty has no prox, each restated in CVXPY."""

import functools
import math
import re
from typing import NamedTuple

import cvxpy as cp
import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.sparse as sp
from sklearn.datasets import load_sample_image

import jaxprox as jp
from tests.problems import regression, solve_with_cvxpy

rng = np.random.default_rng(0)
A, b = regression()
C, c = rng.normal(size=(5, 12)), 0.2 * rng.normal(size=5)
D = np.diff(np.eye(12), axis=0)

PHOTO = load_sample_image("china.jpg")[100:292:8, 150:310:8]
CLEAN = PHOTO.mean(axis=2) / 255
NOISY = CLEAN + 0.1 * rng.normal(size=CLEAN.shape)
SEEN, ALL = 1.0 * (rng.random(CLEAN.shape) < 0.5), np.ones(CLEAN.shape)

TREND = np.interp(np.linspace(0, 1, 200), [0, 0.3, 0.6, 1], [0, 2, -1, 1])
TREND += 0.2 * rng.normal(size=200)

FREQUENCIES = rng.choice(64, 24, replace=False)
FOURIER = np.fft.fft(np.eye(64), norm="ortho")[FREQUENCIES]
SPIKES = np.zeros(64, complex)
SPIKES[[3, 17, 40, 58]] = 1 + 2j, -1.5j, 0.7, -1 + 1j
SAMPLES = FOURIER @ SPIKES

IN_JAX = jp.PrimalDual(engine="jax")
on_both_engines = pytest.mark.parametrize("method", [None, IN_JAX], ids=["default", "jax"])


def distance(x, target, mask=1.0):
    return jnp.sum(mask * (x - target) ** 2) / 2


def second_differences(x):
    return jnp.diff(x, 2)


def sample(x):
    return jnp.fft.fft(x, norm="ortho")[FREQUENCIES]


def denoise(lam, noisy=NOISY, mask=ALL, lower=-np.inf, upper=np.inf, **options):
    """One compiled program serves denoising and inpainting."""
    penalty = jp.TotalVariation(lam) + jp.Box(lower, upper)
    return jp.minimize(distance, penalty, noisy, args=(noisy, mask), **options)


def constrained(lam=0.05, A=A, b=b, C=C, lower=-np.inf, upper=c, **options):
    """The lasso under `lower <= C x <= upper`."""
    bounds = jp.Box(*(bound + np.zeros(5) for bound in (lower, upper)))
    return jp.minimize(jp.LeastSquares(A, b), jp.L1(lam) + jp.Composed(bounds, C), **options)


def deviations(A=A, b=b, lam=1.0, **options):
    return jp.minimize(None, jp.Composed(jp.L1(lam), A, b), **options)


def filter_trend(lam, **options):
    penalty = jp.Composed(jp.L1(lam), second_differences)
    return jp.minimize(distance, penalty, np.zeros(200), args=(TREND,), **options)


def differences(shape):
    """For each axis, the matrix of forward differences of a flat array, zero at the far edge."""

    def along(axis):
        line = sp.diags([-np.r_[np.ones(shape[axis] - 1), 0], np.ones(shape[axis] - 1)], [0, 1])
        factors = [line if i == axis else sp.eye(size) for i, size in enumerate(shape)]
        return functools.reduce(sp.kron, factors).tocsr()

    return list(map(along, range(len(shape))))


def variation(x, shape, norm=2, axes=None):
    matrices = differences(shape)
    parts = [matrices[axis] @ x for axis in axes or range(len(shape))]
    return cp.sum(cp.norm(cp.vstack(parts), norm, axis=0))


def squares(x, A=A, b=b):
    return cp.sum_squares(A @ x - b) / (2 * len(b))


def image_fit(x, mask=ALL):
    return cp.sum_squares(cp.multiply(mask.ravel(), x - NOISY.ravel())) / 2


class Case(NamedTuple):
    """Our solve, the size of `x`, CVXPY's objective and constraints, and a ceiling on steps."""

    solve: object
    size: int
    restated: object
    ceiling: int
    is_complex: bool = False


CASES = {
    "fused lasso": Case(
        functools.partial(
            jp.minimize, jp.LeastSquares(A, b), jp.L1(0.02) + jp.Composed(jp.L1(0.03), D)
        ),
        12,
        lambda x: (squares(x) + 0.02 * cp.norm1(x) + 0.03 * cp.tv(x), []),
        20,
    ),
    "constrained lasso": Case(
        constrained, 12, lambda x: (squares(x) + 0.05 * cp.norm1(x), [C @ x <= c]), 20
    ),
    "lasso with equalities": Case(
        functools.partial(constrained, lower=c),
        12,
        lambda x: (squares(x) + 0.05 * cp.norm1(x), [C @ x == c]),
        30,
    ),
    "least absolute deviations": Case(deviations, 12, lambda x: (cp.norm1(A @ x - b), []), 600),
    "trend filtering": Case(
        functools.partial(filter_trend, 10.0),
        200,
        lambda x: (cp.sum_squares(x - TREND) / 2 + 10 * cp.norm1(cp.diff(x, 2)), []),
        5000,
    ),
    "denoising": Case(
        functools.partial(denoise, 0.1),
        NOISY.size,
        lambda x: (image_fit(x) + 0.1 * variation(x, NOISY.shape), []),
        60,
    ),
    "inpainting": Case(
        functools.partial(denoise, 0.03, mask=SEEN, lower=0.2, upper=0.8),
        NOISY.size,
        lambda x: (image_fit(x, SEEN) + 0.03 * variation(x, NOISY.shape), [x >= 0.2, x <= 0.8]),
        1500,
    ),
    "sparse recovery": Case(
        functools.partial(
            jp.minimize,
            None,
            jp.L1(1.0) + jp.Composed(jp.L2Ball(0.05), sample, SAMPLES),
            np.zeros(64, complex),
        ),
        64,
        lambda x: (cp.norm1(x), [cp.norm(FOURIER @ x - SAMPLES) <= 0.05]),
        60,
        is_complex=True,
    ),
}


def assert_optimal(solution, objective, constraints, variable, x=None, accuracy=1e-6):
    """CVXPY evaluates our point, so that no value of ours is taken on trust."""
    objective = cp.Constant(0) + objective
    optimum = solve_with_cvxpy(objective, constraints)
    variable.value = np.ravel(solution.x if x is None else x)
    assert solution.converged
    np.testing.assert_allclose([objective.value, solution.value], optimum, rtol=accuracy)
    assert all(np.max(constraint.violation()) <= accuracy for constraint in constraints)


def assert_solves(name, **options):
    case = CASES[name]
    solution, x = case.solve(**options), cp.Variable(case.size, complex=case.is_complex)
    assert_optimal(solution, *case.restated(x), x)
    assert solution.num_steps <= case.ceiling


def largest_array(function, *args):
    """The most entries of any array in the program, which is not compiled."""
    shapes = set(re.findall(r"tensor<((?:\d+x)+)", jax.jit(function).lower(*args).as_text()))
    return max(math.prod(map(int, shape.split("x")[:-1])) for shape in shapes)
