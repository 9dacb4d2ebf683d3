"""The Optax transformations."""

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest

import jaxprox as jp
from jaxprox.optax import proximal_adam, proximal_sgd, sr1
from tests.catalogue import PENALTIES, A, b, optimum, squares


def loss(x):
    return squares(x, A, b)


def train(optimiser, params, steps, loss=loss):
    def step(carry, _):
        params, state = carry
        value, grad = jax.value_and_grad(loss)(params)
        move, state = optimiser.update(grad, state, params, value=value, grad=grad, value_fn=loss)
        return (optax.apply_updates(params, move), state), None

    # Optax's own Adam mixes integers with floats.
    with jax.numpy_dtype_promotion("standard"):
        return jax.lax.scan(step, (params, optimiser.init(params)), length=steps)[0][0]


OPTIMISERS = {
    "sgd": (lambda h: proximal_sgd(optax.linear_schedule(0.4, 0.2, 100), h), 300),
    "adam": (lambda h: proximal_adam(optax.cosine_decay_schedule(0.05, 2000), h), 2000),
    "sr1": (sr1, 50),
}


@pytest.mark.parametrize("penalty", ["L1", "GroupLasso", "Simplex"])
@pytest.mark.parametrize("name", OPTIMISERS)
def test_reaches_the_optimum_with_exact_zeros(name, penalty):
    build, steps = OPTIMISERS[name]
    x, best = train(build(PENALTIES[penalty][0](0.3)), jnp.ones(12), steps), optimum(penalty)[1]
    np.testing.assert_allclose(x, best, atol=2e-4)
    np.testing.assert_array_equal(x == 0, abs(best) < 1e-6)


@pytest.mark.parametrize("name", OPTIMISERS)
@pytest.mark.slow
def test_biases_can_go_unpenalised_in_float32(name):
    build, steps = OPTIMISERS[name]
    params = {"w": jnp.ones(12, jnp.float32), "bias": jnp.zeros((), jnp.float32)}
    optimiser = build(jp.Separable({"w": jp.L1(50.0), "bias": jp.Zero()}))
    data, targets = np.float32(A), np.float32(b)
    fit = train(optimiser, params, steps, lambda p: squares(p["w"], data, targets - p["bias"]))
    assert fit["bias"].dtype == np.float32
    assert fit["bias"] == pytest.approx(b.mean(), rel=1e-3)
    assert not fit["w"].any()


def test_without_a_penalty_they_are_optax_s_own():
    for ours, theirs in ((proximal_adam, optax.adam), (proximal_sgd, optax.sgd)):
        x, expected = (train(o, jnp.ones(12), 20) for o in (ours(0.1, None), theirs(0.1)))
        np.testing.assert_allclose(x, expected, atol=1e-10)


def test_sr1_takes_the_library_s_steps_outside_jit_and_compiles_once(compilations):
    optimiser, method, x = sr1(jp.L1(0.3)), jp.AdaptiveSR1(), jnp.zeros(12)
    problem = jp.Problem(squares, jp.L1(0.3), (A, b))
    state, reference, counts = optimiser.init(x), method.init(problem, x), []
    evaluate = jax.jit(optax.value_and_grad_from_state(squares))
    for _ in range(5):
        value, grad = evaluate(x, A, b, state=state)
        extras = {"value": value, "grad": grad, "value_fn": squares, "A": A, "b": b, "other": 1.0}
        move, state = optimiser.update(grad, state, x, **extras)
        x, reference = optax.apply_updates(x, move), method.step(problem, reference)
        np.testing.assert_allclose(x, reference.x, atol=1e-10)
        counts.append(compilations())
    assert counts[1] == counts[-1]


def test_bad_input_names_its_cause():
    with pytest.raises(ValueError, match="params is required"):
        proximal_sgd(0.1, None).update(b, None)
    with pytest.raises(ValueError, match="learning_rate must be"):
        proximal_adam(-1, None)
    with pytest.raises(TypeError, match="penalty must be"):
        sr1(0.1)
    with pytest.raises(ValueError, match="b1 must be"):
        proximal_adam(0.1, None, b1=1.5)
