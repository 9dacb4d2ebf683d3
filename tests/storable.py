"""One of each thing that users can pickle, built through the public interface alone.

With a release installed, `python -m tests.storable FILE` writes that release's pickles.
"""

import functools
import lzma
import pickle
import sys

import jax
import jax.numpy as jnp
import numpy as np
import scipy.sparse as sp

import jaxprox as jp
from tests.catalogue import GROUPS, LOSSES, METHODS, PENALTIES, A, b, squares

WEIGHTS = np.random.default_rng(0).integers(0, 4, 40)
FAR = A + 1e4 * (np.arange(12) == 0)  # With an intercept, the first column is shifted.
THIN = A * (np.random.default_rng(1).random(A.shape) < 0.08)
FORMS = {"dense": FAR, "sparse": sp.csr_array(THIN)}
ALL_METHODS = {"NewtonSR1": jp.NewtonSR1(), **{name: pair[0] for name, pair in METHODS.items()}}
OPTIMISERS = {
    "proximal_sgd": jp.optax.proximal_sgd(0.1, jp.L1(0.1)),
    "proximal_adam": jp.optax.proximal_adam(0.1, jp.L1(0.1)),
    "sr1": jp.optax.sr1(jp.L1(0.1)),
}
ESTIMATORS = {
    "Lasso": (jp.sklearn.Lasso(0.1), b),
    "ElasticNet": (jp.sklearn.ElasticNet(0.1), b),
    "GroupLasso": (jp.sklearn.GroupLasso(0.1, groups=GROUPS), b),
    "LassoCV": (jp.sklearn.LassoCV(15), b),
    "SparseLogisticRegression": (jp.sklearn.SparseLogisticRegression(0.05), b > 0),
    "SparseLogisticRegressionCV": (jp.sklearn.SparseLogisticRegressionCV([0.2, 0.03]), b > 0),
}


class Labelled(jp.Huber):
    """A user's subclass, with attributes of its own."""

    def __init__(self, A, b, label):
        self.label = label
        super().__init__(A, b, delta=0.4)


def loss(name, form):
    kind, targets, _ = LOSSES[name]
    return kind(FORMS[form], targets, sample_weight=WEIGHTS, intercept=True)


def lasso_problem():
    return jp.Problem(loss("LeastSquares", "dense"), jp.L1(0.1))


def first_step(method):
    return method.step(lasso_problem(), method.init(lasso_problem()))


def builders():
    """For each name, a function that builds the object."""
    make, problem = functools.partial, lasso_problem()
    terms = problem.loss, problem.penalty
    return {
        "Solution": lambda: jp.minimize(*terms, history=True, max_steps=20),
        "Path": lambda: jp.path(*terms, num_lams=4),
        "CrossValidation": lambda: jp.cross_validate(*terms, num_lams=4),
        "Status": lambda: jp.Status.STALLED,
        "ConvergenceWarning": lambda: jp.ConvergenceWarning("unconverged"),
        "public names": lambda: {name: getattr(jp, name) for name in jp.__all__},
        **{f"loss {n} {form}": make(loss, n, form) for n in LOSSES for form in FORMS},
        "loss plain": lambda: jp.LeastSquares(A, b),
        "loss float32": lambda: jp.LeastSquares(jnp.asarray(A, jnp.float32), b),
        "loss subclass": lambda: Labelled(A, b, "mine"),
        **{f"loss sharded {form}": lambda f=form: jp.shard(loss("Huber", f)) for form in FORMS},
        **{f"penalty {name}": make(pair[0], 0.3) for name, pair in PENALTIES.items()},
        **{f"method {name}": lambda m=method: m for name, method in ALL_METHODS.items()},
        **{f"state {name}": make(first_step, method) for name, method in ALL_METHODS.items()},
        **{f"optax {name}": make(o.init, jnp.ones(12)) for name, o in OPTIMISERS.items()},
        **{f"estimator {name}": make(e.fit, A, y) for name, (e, y) in ESTIMATORS.items()},
        "problem of a loss": lambda: problem,
        "problem of a function": lambda: jp.Problem(squares, jp.L1(0.1), (A, b)),
    }


if __name__ == "__main__":
    jax.config.update("jax_enable_x64", True)
    jax.config.update("jax_num_cpu_devices", 4)
    from tests import storable  # So that no pickle names `__main__`.

    pickles = {name: pickle.dumps(build()) for name, build in storable.builders().items()}
    with lzma.open(sys.argv[1], "wb") as file:
        pickle.dump(pickles, file)
