"""One of each thing that is new in version 2 of the pickles, or whose stored form is.

With a release installed, `python -m tests.storable_2 FILE` writes that release's pickles, each with
the numbers that `reading` takes from the object there.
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
from tests.catalogue import CLASSES, COUNTS, GROUPS, A, Shifted, b, squares
from tests.storable import ALL_METHODS, FAR, THIN, WEIGHTS, Labelled

POINT = A[0] / 5
OFFSET = A[:, 1] / 4
SIZES = np.exp(b / 4)
TASKS = np.c_[b, A[:, 2] - b, A[:, 3]]
TIME, EVENT = np.ceil(3 / SIZES), np.arange(40) % 4 > 0  # Many times are tied.
OUTCOMES = np.rec.fromarrays([EVENT, TIME])
STRATA = np.array(["north", "south"])[np.arange(40) % 2]
LATE = {"start": np.where(np.arange(40) % 3, 0, TIME - 1.5), "strata": STRATA}
ROWS = {"sample_weight": WEIGHTS, "offset": OFFSET}
DIFFERENCES = np.diff(np.eye(12), axis=0)


class LogCosh(jp.Loss):
    """A user's loss, with a parameter."""

    def __init__(self, A, b, width):
        self.width = width
        super().__init__(A, b, offset=OFFSET)

    def row_loss(self, prediction, target):
        return jnp.logaddexp(prediction - target, target - prediction) / self.width


class Fitter:
    """A user's object that is no pytree."""

    def __init__(self, A, b):
        self.A, self.b = A, b

    def misfit(self, x):
        return squares(x, self.A, self.b)


def differences(x):
    return x[1:] - x[:-1]


def scaled_squares(x, data, scale, name):
    return scale * squares(x, data["A"], data[name])


def fused():
    return jp.Composed(jp.L1(0.1), DIFFERENCES)


LOSSES = {
    "Gamma": lambda: jp.Gamma(FAR, SIZES, intercept=True, **ROWS),
    "Tweedie": lambda: jp.Tweedie(FAR, COUNTS, power=1.3, intercept=True, **ROWS),
    "NegativeBinomial": lambda: jp.NegativeBinomial(FAR, COUNTS, theta=3.0, intercept=True, **ROWS),
    "Cox": lambda: jp.Cox(A, TIME, EVENT),
    "Cox efron late": lambda: jp.Cox(FAR, TIME, EVENT, **LATE, **ROWS),
    "Cox breslow late": lambda: jp.Cox(sp.csr_array(THIN), TIME, EVENT, ties="breslow", **LATE),
    "Huber offset": lambda: jp.Huber(A, b, delta=0.4, **ROWS),
    "Multinomial offset": lambda: jp.Multinomial(A, CLASSES, offset=TASKS / 4),
    "tasks": lambda: jp.LeastSquares(A, TASKS, intercept=True),
    "complex": lambda: jp.LeastSquares(A + 1j * A[::-1], b + 1j * OFFSET),
    "float32": lambda: jp.Logistic(A.astype(np.float32), b > 0),
    "sharded": lambda: jp.shard(jp.Poisson(sp.csr_array(THIN), COUNTS, **ROWS)),
    "subclass": lambda: Labelled(A, b, "mine"),
}
PROXIMABLE = {
    "MCP": lambda: jp.MCP(0.1, 2.5, WEIGHTS[:12]),
    "SCAD": lambda: jp.SCAD(0.1, 3.2),
    "L1 bounded": lambda: jp.L1(0.1, lower=-0.15, upper=np.linspace(0.05, 1, 12)),
    "ElasticNet bounded": lambda: jp.ElasticNet(0.1, 0.7, upper=0.1),
    "SparseGroupLasso": lambda: jp.SparseGroupLasso(0.05, GROUPS, feature_weights=WEIGHTS[:12]),
}
PENALTIES = {
    **PROXIMABLE,
    "Composed matrix": fused,
    "Composed sparse": lambda: jp.Composed(jp.L2Norm(0.1), sp.csr_array(THIN), b),
    "Composed complex": lambda: jp.Composed(jp.L1(0.1), A + 1j),
    "Composed function": lambda: jp.Composed(jp.L1(0.1), differences, 0.2),
    "TotalVariation": lambda: jp.TotalVariation(0.1),
    "TotalVariation axes": lambda: jp.TotalVariation(0.1, isotropic=False, axes=(1,)),
    "sum": lambda: jp.L1(0.05) + fused() + jp.Box(-1.0, 1.0),
}
# Solves leave a constant out of the first two losses. A state that a user holds counts it.
PROBLEMS = {
    "PrimalDual": lambda: jp.Problem(
        jp.Poisson(FAR, COUNTS, intercept=True, **ROWS), PENALTIES["sum"]()
    ),
    "ThreeOperator": lambda: jp.Problem(
        jp.NegativeBinomial(A, COUNTS, theta=3.0), jp.L1(0.05) + jp.TotalVariation(0.1)
    ),
    "ISTA": lambda: jp.Problem(LOSSES["Cox efron late"](), jp.L1(0.1)),
    "args": lambda: jp.Problem(
        scaled_squares, jp.L1(0.1), ({"A": sp.csr_array(THIN), "b": b}, 2.0, "b")
    ),
    "bound method": lambda: jp.Problem(Fitter(A, b).misfit, jp.L1(0.1)),
    "subclasses": lambda: jp.Problem(LogCosh(A, b, 2.0), Shifted(0.1)),
    "no loss": lambda: jp.Problem(
        None, jp.Composed(jp.L2Norm(1.0), A, b) + PENALTIES["Composed function"]()
    ),
}
RESUMED = {"PrimalDual": jp.PrimalDual(), "ThreeOperator": jp.ThreeOperator(), "ISTA": jp.ISTA()}
METHODS = {
    **RESUMED,
    "PrimalDual jax": jp.PrimalDual(engine="jax"),
    "ThreeOperator jax": jp.ThreeOperator(engine="jax"),
    "NewtonSR1 jax": jp.NewtonSR1(engine="jax"),
    "ADMM": ALL_METHODS["ADMM"],
}
_TWEEDIE = functools.partial(jp.Tweedie, power=1.3)
_GRID = {"alphas": [3.0, 0.3, 0.03, 0.0], "cv": 2}
# Each estimator, its targets, and the other arguments of `fit`.
ESTIMATORS = {
    "CoxNet": (jp.sklearn.CoxNet(0.05), OUTCOMES, {**LATE, **ROWS}),
    "ElasticNetCV": (jp.sklearn.ElasticNetCV(l1_ratio=[0.5, 1.0], **_GRID), b, {}),
    "GeneralizedLinearRegressor": (
        jp.sklearn.GeneralizedLinearRegressor(
            0.05, family=functools.partial(jp.Tweedie, power=1.3)
        ),
        COUNTS,
        ROWS,
    ),
    "GeneralizedLinearRegressorCV": (
        jp.sklearn.GeneralizedLinearRegressorCV(family="poisson", **_GRID),
        COUNTS,
        {},
    ),
    "MultiTaskLasso": (jp.sklearn.MultiTaskLasso(0.1), TASKS, {}),
    "Lasso": (
        jp.sklearn.Lasso(0.1, standardize=True, penalty_factor=WEIGHTS[:12], lower=-1.0),
        b,
        ROWS,
    ),
}


def fitted(name, model):
    _, y, options = ESTIMATORS[name]
    return model.fit(A, y, **options)


def stepped(name, state=None):
    method, problem = RESUMED[name], PROBLEMS[name]()
    return method.step(problem, method.init(problem) if state is None else state)


def optimum(name):
    problem = PROBLEMS[name]()
    solution = jp.minimize(problem.loss, problem.penalty, tol=1e-9)
    assert solution.converged
    return float(solution.value)


def builders():
    """For each name, a function that builds the object."""
    make, loss = functools.partial, jp.LeastSquares(A, b)
    return {
        "Solution": lambda: jp.minimize(loss, fused(), tol=1e-9),
        "Path": lambda: jp.path(loss, fused(), [0.3, 0.1], tol=1e-9),
        "CrossValidation": lambda: jp.cross_validate(loss, jp.L1(1.0), num_lams=4, folds=2),
        "Status": lambda: jp.Status.INFEASIBLE,
        **{f"loss {name}": build for name, build in LOSSES.items()},
        **{f"penalty {name}": build for name, build in PENALTIES.items()},
        **{f"problem {name}": build for name, build in PROBLEMS.items()},
        **{f"method {name}": lambda m=method: m for name, method in METHODS.items()},
        **{f"state {name}": make(stepped, name) for name in RESUMED},
        **{f"optimum {name}": make(optimum, name) for name in RESUMED},
        **{f"estimator {name}": make(fitted, name, e) for name, (e, *_) in ESTIMATORS.items()},
    }


def _point_for(loss, name):
    coef = A[:3].T / 5 if name in ("tasks", "Multinomial offset") else POINT
    coef = coef.astype(np.float32) if name == "float32" else coef
    if getattr(loss, "intercept", False):  # A far column must not overflow the prediction.
        coef = np.concatenate([coef[:1] / 1e4, coef[1:]])
        return jp.LinearModel(coef, coef[1])
    return coef


def reading(full_name, thing):
    """What the object gives when it is used, as a list of arrays."""
    kind, _, name = full_name.partition(" ")
    values = []
    if kind in ("loss", "problem"):
        values = [thing(_point_for(thing.loss if kind == "problem" else thing, name))]
    elif kind == "penalty" and name in PROXIMABLE:
        values = jax.jit(lambda h, v: [x := h.prox(v, 0.7), h(x)])(thing, POINT)
    elif kind == "penalty":
        x = POINT.reshape(4, 3) if name.startswith("TotalVariation") else POINT
        values = [jax.jit(lambda h, x: h(x))(thing, x)]
    elif kind == "state":
        states = thing, stepped(name, thing)
        values = [(state.x, state.dual, state.value, state.step_size) for state in states]
    elif kind in ("Solution", "Path"):
        values = [thing.x, thing.dual, thing.value, thing.status, thing.num_steps, thing.residual]
    elif kind == "CrossValidation":
        values = [thing.lams, thing.scores, thing.mean, thing.standard_error, thing.status]
        values += [thing.best_lam, thing.one_se_lam]
    elif kind == "estimator":
        _, y, options = ESTIMATORS[name]
        values = [thing.predict(A, offset=options.get("offset")), thing.score(A, y, **options)]
        if name == "CoxNet":
            values += [thing.predict_survival_function(A[:4], True, strata=STRATA[:4])]
    return [np.asarray(leaf) for leaf in jax.tree.leaves(values)]


if __name__ == "__main__":
    jax.config.update("jax_enable_x64", True)
    jax.config.update("jax_num_cpu_devices", 4)
    from tests import storable_2  # So that no pickle names `__main__`.

    things = {name: build() for name, build in storable_2.builders().items()}
    entries = {n: (pickle.dumps(t), storable_2.reading(n, t)) for n, t in things.items()}
    with lzma.open(sys.argv[1], "wb") as file:
        pickle.dump(entries, file)
