"""One of each thing that came with interior points. They are pickles of version 2 too.

`python -m tests.storable_interior FILE` writes each with the numbers that `reading` takes from it.
"""

import lzma
import pickle
import sys

import jax
import numpy as np

import jaxprox as jp
from jaxprox.sklearn import QuantileRegressor
from tests.catalogue import WEIGHTS, A, b


def problem():
    pinball = jp.Pinball(0.1, 0.8, WEIGHTS[1:])
    return jp.Problem(
        jp.LeastSquares(A, b), jp.Composed(pinball, np.diff(np.eye(12), axis=0)) + jp.Box(-1, 1)
    )


def stepped(state, count):
    for _ in range(count):
        state = jp.InteriorPoint().step(problem(), state)
    return state


BUILDERS = {
    "method": jp.InteriorPoint,
    "problem": problem,
    "state": lambda: stepped(jp.InteriorPoint().init(problem()), 2),
    "estimator": lambda: QuantileRegressor(quantile=0.8, alpha=0.01).fit(A, b),
}


def reading(name, thing):
    """What the object gives when it is used."""
    if name == "state":  # The next step shows a misread memory.
        return np.concatenate([np.r_[s.x, s.dual, s.value] for s in (thing, stepped(thing, 1))])
    if name == "method":
        return np.asarray(thing.init(problem()).x)
    return np.asarray(thing(A[0] / 5) if name == "problem" else thing.predict(A))


if __name__ == "__main__":
    jax.config.update("jax_enable_x64", True)
    things = {name: build() for name, build in BUILDERS.items()}
    with lzma.open(sys.argv[1], "wb") as file:
        pickle.dump({n: (pickle.dumps(t), reading(n, t)) for n, t in things.items()}, file)
