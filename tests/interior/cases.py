"""Every kind of kink, each restated in CVXPY, and a few small smooth functions."""

import cvxpy as cp
import jax.numpy as jnp
import numpy as np

import jaxprox as jp
from tests.catalogue import WEIGHTS

METHOD = jp.InteriorPoint()
rng = np.random.default_rng(3)
C, c = rng.normal(size=(5, 12)), 0.2 * rng.normal(size=5)
LOWER = np.r_[-np.inf, 0.25, np.full(10, -0.5)]
UPPER = np.r_[1.0, 0.25, np.full(5, np.inf), np.full(5, 0.5)]


def quadratic(x, Q, q):
    return x @ Q @ x / 2 + q @ x


def mean_square(x, A, b):
    return jnp.mean((A @ x - b) ** 2) / 2


def pinball(z, quantile):
    return cp.sum(cp.maximum((1 - quantile) * z, -quantile * z))


def as_image(x):
    return x.reshape(3, 4)


def jumps(x):
    image = cp.reshape(x, (3, 4), "C")
    return sum(cp.sum(cp.abs(cp.diff(image, axis=axis))) for axis in (0, 1))


# For 12 unknowns: our penalty as a function of one number, and CVXPY's value and constraints.
KINKED = {
    "none": (lambda t: jp.Zero(), lambda x, t: (0, [])),
    "bounded elastic net": (
        lambda t: jp.ElasticNet(t, 0.7, WEIGHTS, lower=-0.5, upper=1.0),
        lambda x, t: (t * WEIGHTS @ (0.7 * cp.abs(x) + 0.15 * x**2), [x >= -0.5, x <= 1]),
    ),
    "box with gaps, and a ridge": (
        lambda t: jp.Box(LOWER, UPPER) + jp.SquaredL2(t),
        lambda x, t: (t / 2 * cp.sum_squares(x), [x[1:] >= LOWER[1:], x <= UPPER.clip(max=99)]),
    ),
    "capped simplex": (
        lambda t: jp.Simplex() + jp.Box(0, t),
        lambda x, t: (0, [x >= 0, x <= t, cp.sum(x) == 1]),
    ),
    "L1 ball": (lambda t: jp.L1Ball(10 * t), lambda x, t: (0, [cp.norm1(x) <= 10 * t])),
    "fused, in one dimension": (
        lambda t: jp.TotalVariation1D(t) + jp.L1(0.05, positive=True),
        lambda x, t: (t * cp.tv(x) + 0.05 * cp.sum(x), [x >= 0]),
    ),
    "anisotropic": (
        lambda t: jp.Composed(jp.TotalVariation(t / 3, isotropic=False), as_image),
        lambda x, t: (t / 3 * jumps(x), []),
    ),
    "pinball and ridge on rows": (
        lambda t: jp.Composed(jp.Pinball(t, 0.8) + jp.SquaredL2(0.1), C, c) + jp.Pinball(0.1, 0.3),
        lambda x, t: (
            t * pinball(C @ x - c, 0.8) + 0.05 * cp.sum_squares(C @ x - c) + 0.1 * pinball(x, 0.3),
            [],
        ),
    ),
    "rows in a ball and a simplex": (
        lambda t: jp.Composed(jp.L1Ball(t), C[:2], c[:2]) + jp.Composed(jp.Simplex(), C[2:]),
        lambda x, t: (
            0,
            [cp.norm1(C[:2] @ x - c[:2]) <= t, C[2:] @ x >= 0, cp.sum(C[2:] @ x) == 1],
        ),
    ),
    "dependent equalities": (
        lambda t: jp.Composed(jp.Box(0, 0), np.r_[C, C[:2] + C[2:4]], t * np.r_[c, c[:2] + c[2:4]]),
        lambda x, t: (0, [C @ x == t * c]),
    ),
    "no rows": (
        lambda t: jp.L1(t) + jp.Composed(jp.Box(-np.inf, np.zeros(0)), np.zeros((0, 12))),
        lambda x, t: (t * cp.norm1(x), []),
    ),
}
