"""What users may have stored still opens. A failure here calls for a migration."""

import json
import pickle
from pathlib import Path

import jax
import pytest

import jaxprox as jp
from tests.catalogue import METHODS, A, b

STORED = Path(__file__).with_name("stored")


def state_leaves():
    problem = jp.Problem(jp.LeastSquares(A, b), jp.L1(0.1))
    methods = {"NewtonSR1": jp.NewtonSR1(), **{name: pair[0] for name, pair in METHODS.items()}}
    states = {name: jax.eval_shape(method.init, problem) for name, method in methods.items()}
    with_intercept = jp.Problem(jp.LeastSquares(A, b, intercept=True), jp.L1(0.1))
    states["intercept"] = jax.eval_shape(jp.ISTA().init, with_intercept)
    return {
        name: " ".join(f"{leaf.dtype.kind}{list(leaf.shape)}" for leaf in jax.tree.leaves(state))
        for name, state in states.items()
    }


def test_states_keep_their_leaves():
    assert json.loads((STORED / "state_leaves.json").read_text()).items() <= state_leaves().items()


@pytest.mark.filterwarnings("ignore::sklearn.exceptions.InconsistentVersionWarning")
def test_pickled_estimators_predict():
    # Both were fitted to X = [[-1], [1]], with y = [0, 4] and with y = ["no", "yes"].
    lasso, classifier = pickle.loads((STORED / "estimators.pickle").read_bytes())
    assert lasso.predict([[2.0]]) == pytest.approx(2 + 2 * (2 - lasso.alpha))
    assert classifier.predict([[-3.0], [3.0]]).tolist() == ["no", "yes"]
