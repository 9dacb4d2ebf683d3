"""Bad input, and methods that cannot take a penalty, are refused with the cause."""

import jax.numpy as jnp
import numpy as np
import pytest
import scipy.sparse.linalg

import jaxprox as jp
from tests.catalogue import METHODS
from tests.splitting.cases import NOISY, A, C, b, c, constrained

LOSS, TV, ONE = jp.LeastSquares(A, b), jp.TotalVariation(0.1), jp.L1(1.0)
BAD = {
    "penalty must be a jaxprox.Penalty": lambda: jp.Composed(1.0, C),
    "operator must be a matrix with": lambda: jp.Composed(ONE, c),
    "operator must be a matrix or": lambda: jp.Composed(
        ONE, scipy.sparse.linalg.aslinearoperator(C)
    ),
    "operator must be free of NaN": lambda: jp.Composed(ONE, C * np.nan),
    "operator must be written in JAX": lambda: jp.Composed(ONE, np.diff)(A[0]),
    "operator must return at least": lambda: jp.Composed(ONE, jnp.diff)(np.ones(1)),
    "operator has 5 columns": lambda: jp.minimize(LOSS, jp.Composed(ONE, C.T)),
    "shift must be free of NaN": lambda: jp.Composed(ONE, C, c * np.inf),
    "shift has shape .40,.": lambda: jp.minimize(LOSS, jp.Composed(ONE, C, b)),
    "lam must be finite and nonnegative": lambda: jp.TotalVariation(-1),
    "isotropic must be": lambda: jp.TotalVariation(1, (0, 1)),
    "axes must be": lambda: jp.TotalVariation(1, axes=0.5),
    "axes .0, 2. are not": lambda: jp.TotalVariation(1, axes=(0, 2))(NOISY),
    "axes .1, -1. are not distinct": lambda: jp.TotalVariation(1, axes=(1, -1))(NOISY),
    "x0 is required": lambda: jp.minimize(None, TV),
    "pass None first": lambda: jp.minimize(TV, x0=NOISY),
    "dual0 has shape": lambda: constrained(dual0=b),
    "dual0 must be free": lambda: constrained(dual0=c * np.nan),
    "dual0 must be None": lambda: jp.minimize(LOSS, ONE, dual0=c),
    "stop must be 'residual'": lambda: jp.minimize(LOSS, TV, stop="step"),
    "must have a lam to vary, and only one": lambda: jp.path(LOSS, TV + ONE, [1.0]),
    "prox needs .* PrimalDual": lambda: TV.prox(NOISY, 1.0),
    "scaled_prox needs the prox": lambda: jp.scaled_prox(TV, c, 1.0, c, 1),
    "Optax transformation needs the prox": lambda: jp.optax.proximal_sgd(0.1, TV),
}


@pytest.mark.parametrize("message", BAD)
def test_bad_input_names_its_cause(message):
    with pytest.raises((ValueError, TypeError), match=message):
        BAD[message]()


@pytest.mark.parametrize("method", [jp.NewtonSR1(), *(m for m, _ in METHODS.values())], ids=repr)
def test_other_methods_refuse_before_solving(method, compilations):
    before = compilations()
    for penalty in (TV, jp.Composed(ONE, C), jp.Simplex() + ONE, jp.Separable({"a": TV})):
        with pytest.raises(TypeError, match=f"{type(method).__name__} needs .* PrimalDual"):
            jp.minimize(LOSS, penalty, method=method)
        with pytest.raises(TypeError, match="PrimalDual"):
            method.init(jp.Problem(LOSS, penalty))
    assert compilations() == before
