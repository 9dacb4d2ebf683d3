"""Every method, penalty and loss, with each penalty and loss restated in CVXPY."""

import functools

import cvxpy as cp
import jax.numpy as jnp
import numpy as np

import jaxprox as jp
from tests.problems import regression, solve_with_cvxpy

A, b = regression()
GROUPS = np.array([7, 7, 2, 2, 2, 9, 9, 7, 4, 4, 4, 4])
WEIGHTS = np.r_[0, np.linspace(0.5, 2, 11)]
GROUP_WEIGHTS = np.array([1, 2, 0, 1.5])

# Each method, with a ceiling on its steps for these problems.
METHODS = {
    "MemorylessSR1": (jp.MemorylessSR1(), 120),
    "AdaptiveSR1": (jp.AdaptiveSR1(), 70),
    "MemorylessBFGS": (jp.MemorylessBFGS(), 70),
    "MemorylessBFGS-inexact": (jp.MemorylessBFGS(exact=False), 70),
    "ProximalLBFGS": (jp.ProximalLBFGS(), 50),
    "ISTA": (jp.ISTA(), 150),
    "FISTA": (jp.FISTA(), 100),
    "HeavyBall": (jp.HeavyBall(), 250),
    "ProjectedGradient": (jp.ProjectedGradient(), 80),
    "ADMM": (jp.ADMM(), 150),
    "ConsensusADMM": (jp.ConsensusADMM(), 150),
}


class Shifted(jp.Penalty):
    """A user's penalty: a value and a prox, and nothing else."""

    def __init__(self, lam):
        self.lam = lam

    def __call__(self, x):
        return self.lam * jnp.abs(x - 0.5).sum()

    def prox(self, v, step):
        return v - jnp.clip(v - 0.5, -self.lam * step, self.lam * step)


def _group_norms(x):
    return GROUP_WEIGHTS @ cp.hstack([cp.norm(x[g == GROUPS]) for g in np.unique(GROUPS)])


# For a vector of 12 entries: our penalty as a function of one number, and CVXPY's value and
# constraints where that number is 0.3.
PENALTIES = {
    "Zero": (lambda t: jp.Zero(), lambda x: (0, [])),
    "L1": (jp.L1, lambda x: (0.3 * cp.norm1(x), [])),
    "L1-weighted-positive": (
        lambda t: jp.L1(t, WEIGHTS, positive=True),
        lambda x: (0.3 * WEIGHTS @ x, [x >= 0]),
    ),
    "SquaredL2": (jp.SquaredL2, lambda x: (0.15 * cp.sum_squares(x), [])),
    "L2Norm": (jp.L2Norm, lambda x: (0.3 * cp.norm(x), [])),
    "ElasticNet": (
        lambda t: jp.ElasticNet(t, 0.7),
        lambda x: (0.21 * cp.norm1(x) + 0.045 * cp.sum_squares(x), []),
    ),
    "GroupLasso": (
        lambda t: jp.GroupLasso(t, GROUPS, GROUP_WEIGHTS),
        lambda x: (0.3 * _group_norms(x), []),
    ),
    "SparseGroupLasso": (
        lambda t: jp.SparseGroupLasso(t, GROUPS, 0.4, GROUP_WEIGHTS),
        lambda x: (0.12 * cp.norm1(x) + 0.18 * _group_norms(x), []),
    ),
    "TotalVariation1D": (jp.TotalVariation1D, lambda x: (0.3 * cp.tv(x), [])),
    "NuclearNorm": (jp.NuclearNorm, lambda x: (0.3 * cp.normNuc(x.reshape((4, 3), "C")), [])),
    "Separable": (
        lambda t: jp.Separable({"a": jp.L2Norm(t), "b": jp.NonNegative()}),
        lambda x: (0.3 * cp.norm(x[:5]), [x[5:] >= 0]),
    ),
    "NonNegative": (lambda t: jp.NonNegative(), lambda x: (0, [x >= 0])),
    "Box": (lambda t: jp.Box(-t, WEIGHTS), lambda x: (0, [x >= -0.3, x <= WEIGHTS])),
    "L1Ball": (lambda t: jp.L1Ball(10 * t), lambda x: (0, [cp.norm1(x) <= 3])),
    "L2Ball": (lambda t: jp.L2Ball(5 * t), lambda x: (0, [cp.norm(x) <= 1.5])),
    "Simplex": (lambda t: jp.Simplex(10 * t), lambda x: (0, [x >= 0, cp.sum(x) == 3])),
    "user": (Shifted, lambda x: (0.3 * cp.norm1(x - 0.5), [])),
}


def shaped(name, vector):
    """The 12 entries in the form that the penalty of this name takes."""
    if name == "Separable":
        return {"a": vector[:5], "b": vector[5:]}
    return vector.reshape(4, 3) if name == "NuclearNorm" else vector


def flat(x):
    return jnp.concatenate([x["a"], x["b"]]) if isinstance(x, dict) else x.ravel()


def squares(x, A, b):
    return jnp.mean((A @ flat(x) - b) ** 2) / 2


def solve(name, t=0.3, b=b, **options):
    """Least squares with the penalty of this name, as a built-in loss where its shape allows."""
    penalty, x0 = PENALTIES[name][0](t), shaped(name, np.zeros(12))
    if name in ("Separable", "NuclearNorm"):
        return jp.minimize(squares, penalty, x0, args=(A, b), **options)
    return jp.minimize(jp.LeastSquares(A, b), penalty, **options)


@functools.cache
def optimum(name):
    x = cp.Variable(12)
    value, constraints = PENALTIES[name][1](x)
    return solve_with_cvxpy(cp.sum_squares(A @ x - b) / 80 + value, constraints), x.value


CLASSES = np.digitize(b, [-1, 1])
COUNTS = np.random.default_rng(0).poisson(np.exp(b / 4))

# Each loss, its targets, and CVXPY's loss of each row for the prediction `z`.
LOSSES = {
    "LeastSquares": (jp.LeastSquares, b, lambda z: cp.square(z - b) / 2),
    "Logistic": (jp.Logistic, b > 0, lambda z: cp.logistic(cp.multiply(-np.sign(b), z))),
    "Huber": (functools.partial(jp.Huber, delta=0.4), b, lambda z: cp.huber(z - b, 0.4) / 2),
    "Poisson": (jp.Poisson, COUNTS, lambda z: cp.exp(z) - cp.multiply(COUNTS, z)),
    "Multinomial": (
        jp.Multinomial,
        CLASSES,
        lambda z: cp.log_sum_exp(z, axis=1) - cp.sum(cp.multiply(np.eye(3)[CLASSES], z), axis=1),
    ),
}
