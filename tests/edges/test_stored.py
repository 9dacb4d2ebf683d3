"""What users may have stored still opens. A failure here calls for a migration.

`version_1.pickle.xz` was written by release 665e113, with `python -m tests.storable`.
`test_stored_2.py` has version 2.
"""

import copy
import io
import json
import lzma
import pickle
import subprocess
import sys
from pathlib import Path

import jax
import numpy as np
import pytest
from sklearn.base import clone

import jaxprox as jp
from tests import storable, storable_2, storable_interior
from tests.catalogue import LOSSES, PENALTIES, A, b, flat, shaped
from tests.models.cases import Model
from tests.problems import lasso_value

STORED = Path(__file__).parents[1] / "stored"
PICKLES = pickle.loads(lzma.decompress((STORED / "version_1.pickle.xz").read_bytes()))
BUILDERS = storable.builders()

pytestmark = pytest.mark.filterwarnings("ignore::sklearn.exceptions.InconsistentVersionWarning")


class WithoutFunctions(pickle.Unpickler):
    """Gives None for the package's functions, which are no data and keep no former path."""

    def find_class(self, module, name):
        return None if name in jp.__all__ and name.islower() else super().find_class(module, name)


def opened(name):
    if name == "public names":
        return WithoutFunctions(io.BytesIO(PICKLES[name])).load()
    return pickle.loads(PICKLES[name])


def each(kind):
    return pytest.mark.parametrize("name", [name for name in PICKLES if name.startswith(kind)])


def assert_same(ours, theirs, atol=1e-12):
    """Equal structures also share compiled code."""
    assert jax.tree.structure(ours) == jax.tree.structure(theirs)
    jax.tree.map(lambda a, b: np.testing.assert_allclose(a, b, 1e-9, atol), ours, theirs)


def paths_named_by(pickled):
    named = set()

    class Recorder(pickle.Unpickler):
        def find_class(self, module, name):
            named.add(f"{module}.{name}")
            return super().find_class(module, name)

    Recorder(io.BytesIO(pickled)).load()
    return {path for path in named if path.startswith("jaxprox")}


def test_states_keep_their_leaves():
    problem = jp.Problem(jp.LeastSquares(A, b), jp.L1(0.1))
    states = {name: jax.eval_shape(m.init, problem) for name, m in storable.ALL_METHODS.items()}
    states["intercept"] = jax.eval_shape(jp.ISTA().init, storable.lasso_problem())
    for name in ("PrimalDual", "ThreeOperator"):
        states[name] = jax.eval_shape(storable_2.RESUMED[name].init, storable_2.PROBLEMS[name]())
    leaves = {
        name: " ".join(f"{leaf.dtype.kind}{list(leaf.shape)}" for leaf in jax.tree.leaves(state))
        for name, state in states.items()
    }
    assert json.loads((STORED / "state_leaves.json").read_text()) == leaves


def test_every_kind_was_stored():
    assert set(PICKLES) == set(BUILDERS)


def test_public_classes_status_and_warning():
    names = opened("public names")
    assert names == {name: None if name.islower() else getattr(jp, name) for name in names}
    assert opened("Status") is jp.Status.STALLED
    assert type(opened("ConvergenceWarning")) is jp.ConvergenceWarning


def test_results():
    solution, fits, scores = map(opened, ("Solution", "Path", "CrossValidation"))
    problem = storable.lasso_problem()
    assert str(solution).startswith("Solution(CONVERGED")
    assert type(solution.x) is type(fits.x) is jp.LinearModel
    assert problem(solution.x) == pytest.approx(solution.value)
    assert type(solution.history) is jp.History
    assert solution.history.value[solution.num_steps - 1] == pytest.approx(solution.value)
    assert str(fits).startswith("Path(4 CONVERGED")
    last = jax.tree.map(lambda leaf: leaf[-1], fits)
    assert jp.Problem(problem.loss, jp.L1(last.lams))(last.x) == pytest.approx(last.value)
    assert type(scores) is jp.CrossValidation
    np.testing.assert_allclose(scores.lams, fits.lams)
    assert scores.best_lam == scores.lams[scores.scores.mean(axis=0).argmin()]


@pytest.mark.cpu
@pytest.mark.parametrize("name", [n for n in PICKLES if n.startswith("loss") and "shard" not in n])
def test_losses(name):
    loss, fresh = opened(name), BUILDERS[name]()
    assert repr(loss) == repr(fresh)
    assert_same(loss, fresh)


@pytest.mark.slow
@pytest.mark.parametrize("form", storable.FORMS)
@pytest.mark.parametrize("name", [*LOSSES, "sharded"])
def test_losses_solve(name, form):
    fresh = storable.loss("Huber" if name == "sharded" else name, form)
    ours, expected = (
        jp.minimize(loss, jp.L1(0.01), method=jp.ISTA())
        for loss in (opened(f"loss {name} {form}"), fresh)
    )
    assert_same(ours.x, expected.x, atol=1e-6)


@pytest.mark.cpu
def test_a_copy_of_a_sharded_loss_stays_sharded():
    loss = jp.shard(storable.loss("Huber", "sparse"))
    assert_same(copy.copy(loss), loss)


@each("penalty")
def test_penalties(name):
    kind, penalty = name.split()[1], opened(name)
    assert_same(penalty, BUILDERS[name]())
    prox, v = jax.jit(lambda h, v: flat(h.prox(v, 0.7))), shaped(kind, A[0])
    np.testing.assert_array_equal(prox(penalty, v), prox(PENALTIES[kind][0](0.3), v))


@pytest.mark.slow
@each("method")
def test_methods_resume_from_their_states(name):
    method, state = opened(name), opened(name.replace("method", "state"))
    problem = opened("problem of a loss")
    assert_same(method, BUILDERS[name]())
    assert problem(state.x) == pytest.approx(state.value)
    expected = method.step(problem, storable.first_step(method))
    resumed = method.step(problem, state)
    assert jax.tree.structure(resumed) == jax.tree.structure(expected)
    np.testing.assert_allclose(resumed.x.coef, expected.x.coef, atol=1e-5)


@each("optax")
def test_optimiser_states(name):
    assert_same(opened(name), BUILDERS[name]())


def test_the_problem_of_a_function():
    assert opened("problem of a function")(A[0]) == pytest.approx(lasso_value(A, b, 0.1, A[0]))


@each("estimator")
def test_estimators(name):
    model, (fresh, y) = opened(name), storable.ESTIMATORS[name.split()[1]]
    assert type(model) is type(fresh)
    if hasattr(fresh, "eps"):  # A stored estimator keeps the grid that it had.
        fresh = clone(fresh).set_params(eps=1e-3)
    np.testing.assert_equal(model.get_params(), fresh.get_params())
    assert "standardize" not in vars(model)
    assert repr(model) == repr(clone(model)) == repr(fresh)
    linear = (A @ model.coef_.T + model.intercept_).ravel()
    np.testing.assert_allclose(model.predict(A), linear > 0 if y.dtype == bool else linear)
    assert model.score(A, y) > 0.8


@pytest.mark.slow
@each("estimator")
def test_estimators_refit(name):
    stored, y = opened(name), storable.ESTIMATORS[name.split()[1]][1]
    np.testing.assert_allclose(opened(name).fit(A, y).coef_, stored.coef_, atol=1e-5)


def test_pickled_estimators_predict():
    # Both were fitted to X = [[-1], [1]], with y = [0, 4] and with y = ["no", "yes"].
    lasso, classifier = pickle.loads((STORED / "estimators.pickle").read_bytes())
    assert lasso.predict([[2.0]]) == pytest.approx(2 + 2 * (2 - lasso.alpha))
    assert classifier.predict([[-3.0], [3.0]]).tolist() == ["no", "yes"]


@pytest.mark.cpu
def test_new_pickles_name_public_paths_and_open_again():
    objects = [opened(name) for name in PICKLES] + [BUILDERS["loss sharded sparse"]()]
    objects += [getattr(jp.sklearn, name)() for name in jp.sklearn.__all__]
    objects += [jp.sklearn.CoxNet().fit(A, b), jp.sklearn.GeneralizedLinearRegressor().fit(A, b)]
    objects += [Model(name).loss() for name in ("Gamma", "Tweedie", "NegativeBinomial", "Cox")]
    objects += [jp.MCP(1.0), jp.SCAD(1.0), BUILDERS["public names"]()]
    split = jp.Composed(jp.L1(1.0), A + 1j) + jp.Composed(jp.L1(1.0), flat)
    problem = jp.Problem(jp.LeastSquares(A, b), jp.TotalVariation(1.0))
    state = jax.eval_shape(jp.ThreeOperator().init, problem)
    objects += [split, problem, jp.PrimalDual(), jp.ThreeOperator(), state]
    objects += [jax.eval_shape(jp.InteriorPoint().init, storable_interior.problem())]
    pickled = pickle.dumps(objects)
    modules = jp, jp.sklearn, jp.stored
    public = {f"{module.__name__}.{name}" for module in modules for name in module.__all__}
    optax_states = {"jaxprox.optax._ProximalState", "jaxprox.optax._SR1State"}
    assert paths_named_by(pickled) == public | optax_states
    for name, again, first in zip(PICKLES, pickle.loads(pickled), objects, strict=False):
        if name.startswith(("loss", "penalty", "method", "state", "problem")):
            assert_same(again, first)


@pytest.mark.parametrize("name", ["problem of a loss", "state ConsensusADMM"])
def test_a_process_that_has_imported_nothing_opens_and_upgrades(name):
    script = "import pickle, sys; pickle.dump(pickle.load(sys.stdin.buffer), sys.stdout.buffer)"
    command = [sys.executable, "-c", script]
    upgraded = subprocess.run(command, input=PICKLES[name], capture_output=True, check=True).stdout
    assert b"jaxprox._src" in PICKLES[name]
    assert b"jaxprox._src" not in upgraded
    assert type(pickle.loads(upgraded)) is type(opened(name))
