"""Version 2 of the pickles still opens, and gives the numbers that it gave when it was stored.

`version_2.pickle.xz` was written by release e48aa5d, with `python -m tests.storable_2`.
"""

import functools
import lzma
import pickle

import jax
import numpy as np
import pytest
from sklearn.base import clone

import jaxprox as jp
from tests import storable_2, storable_interior
from tests.catalogue import A, b
from tests.edges.test_stored import STORED, assert_same, paths_named_by
from tests.storable_2 import DIFFERENCES, ESTIMATORS, POINT, RESUMED

ENTRIES = pickle.loads(lzma.decompress((STORED / "version_2.pickle.xz").read_bytes()))
INTERIOR = pickle.loads(lzma.decompress((STORED / "interior.pickle.xz").read_bytes()))
BUILDERS = storable_2.builders()

pytestmark = pytest.mark.filterwarnings("ignore::sklearn.exceptions.InconsistentVersionWarning")


def opened(name):
    return pickle.loads(ENTRIES[name][0])


def each(*kinds, but=()):
    names = [name for name in ENTRIES if name.startswith(kinds) and name not in but]
    return pytest.mark.parametrize("name", names)


def assert_reads_as_stored(name):
    for ours, stored in zip(storable_2.reading(name, opened(name)), ENTRIES[name][1], strict=True):
        assert np.isfinite(stored).all()
        rtol = 1e-5 if stored.dtype == np.float32 else 1e-9
        np.testing.assert_allclose(ours, stored, rtol, 1e-10, strict=True)


def test_every_kind_was_stored():
    assert set(ENTRIES) == set(BUILDERS)


def test_each_public_class_and_inner_part_is_in_some_version():
    first = pickle.loads(lzma.decompress((STORED / "version_1.pickle.xz").read_bytes()))
    del first["public names"]
    pickles = [pickle.dumps(pickle.loads(pickled)) for pickled in first.values()]
    pickles += [pickled for pickled, _ in (*ENTRIES.values(), *INTERIOR.values())]
    named = set().union(*map(paths_named_by, pickles))
    names = {f"{m.__name__}.{name}" for m in (jp, jp.sklearn, jp.stored) for name in m.__all__}
    classes = {name for name in names if not name.islower()}
    assert classes - named == {"jaxprox.Loss", "jaxprox.Method", "jaxprox.Penalty"}


@each("loss", "penalty", "problem", "estimator", "Solution", "Path", "CrossValidation")
def test_objects_give_what_they_gave(name):
    assert_reads_as_stored(name)


# A pickle loses the mesh of the first, and the second holds an object that equals no copy of it.
@pytest.mark.cpu
@each("loss", "penalty", "problem", "method", but=("loss sharded", "problem bound method"))
def test_objects_equal_new_ones(name):
    """So they also solve as new ones do."""
    assert_same(opened(name), BUILDERS[name](), atol=1e-6 if "float32" in name else 1e-12)


@pytest.mark.slow
@each("loss sharded", "problem bound method")
def test_the_others_solve_as_new_ones_do(name):
    def solve(thing):
        problem = thing if isinstance(thing, jp.Problem) else jp.Problem(thing, jp.L1(0.01))
        return jp.minimize(problem.loss, problem.penalty, POINT, method=jp.ISTA()).x

    assert_same(solve(opened(name)), solve(BUILDERS[name]()), atol=1e-6)


def test_results():
    solution, fits = opened("Solution"), opened("Path")
    assert str(solution).startswith("Solution(CONVERGED")
    assert str(fits).startswith("Path(2 CONVERGED")
    xs, duals = np.vstack([fits.x, solution.x]), np.vstack([fits.dual, solution.dual])
    np.testing.assert_allclose((b - xs @ A.T) @ A / len(b), duals @ DIFFERENCES, atol=1e-6)
    np.testing.assert_allclose(np.abs(duals).max(axis=1), [*fits.lams, 0.1])
    assert type(opened("CrossValidation")) is jp.CrossValidation
    assert opened("Status") is jp.Status.INFEASIBLE


@each("state")
def test_states_have_the_structure_of_new_ones(name):
    kind = name.split()[1]
    fresh = jax.eval_shape(RESUMED[kind].init, storable_2.PROBLEMS[kind]())
    assert jax.tree.structure(opened(name)) == jax.tree.structure(fresh)


@pytest.mark.slow
@each("state")
def test_methods_resume_from_their_states(name):
    assert_reads_as_stored(name)  # The next step shows a misread memory, which later ones forget.
    state = opened(name)
    method, problem = (opened(name.replace("state", kind)) for kind in ("method", "problem"))
    optimum = pytest.approx(opened(name.replace("state", "optimum")), rel=1e-8)
    assert state.value != optimum
    for _ in range(100):
        state = method.step(problem, state)
    assert state.value == optimum


@each("estimator")
def test_estimators_keep_their_arguments(name):
    def arguments(model):
        """Partial functions compare by identity."""
        found = model.get_params()
        return {k: repr(v) if isinstance(v, functools.partial) else v for k, v in found.items()}

    model, fresh = opened(name), clone(ESTIMATORS[name.split()[1]][0])
    if hasattr(fresh, "eps"):  # A stored estimator keeps the grid that it had.
        fresh.set_params(eps=1e-3)
    assert type(model) is type(fresh)
    np.testing.assert_equal(arguments(clone(model)), arguments(fresh))


@pytest.mark.slow
@each("estimator")
def test_estimators_refit(name):
    stored, again = opened(name), storable_2.fitted(name.split()[1], opened(name))
    assert vars(again).keys() == vars(stored).keys()
    np.testing.assert_allclose(again.coef_, stored.coef_, atol=1e-5)


@pytest.mark.parametrize("name", storable_interior.BUILDERS)
def test_what_came_with_interior_points(name):
    pickled, stored = INTERIOR[name]
    ours = storable_interior.reading(name, pickle.loads(pickled))
    np.testing.assert_allclose(ours, stored, rtol=1e-9, atol=1e-10, strict=True)
