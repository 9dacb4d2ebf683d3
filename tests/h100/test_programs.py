"""Programs that XLA compiles for an H100 with none present. `make test-h100` runs these."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.sparse as sp

import jaxprox as jp
from bench import h100
from bench.h100 import Program, floats, rows_on_two

pytestmark = pytest.mark.h100

KINDS = [getattr(jp, name) for name in jp.__all__ if name != "Method"]
METHODS = {k.__name__: k() for k in KINDS if isinstance(k, type) and issubclass(k, jp.Method)}


def assert_stays_on_the_device(program):
    assert program.counts.kernels > 20 and program.counts.loops
    assert "callback" not in program.text
    assert "f64[" not in program.text


def test_the_counts_are_those_of_a_known_program():
    def function(x, n):
        x = jax.lax.fori_loop(0, 50, lambda _, x: jnp.sin(x), x)
        return jax.lax.while_loop(lambda x: x[0] < n, jnp.exp, x)

    counts = Program.of(function, floats(1000), floats()).counts
    # The first loop has a body, a counter and a test, and the second a body and a test.
    assert (counts.kernels, counts.loops, counts.waits) == (5, 2, 1)


@pytest.mark.parametrize(
    ("name", "kernels", "waits"),
    [
        ("nine `rho`, 1,000 x 5,000", 150, 7),
        ("the same with a traced `lam`", 230, 11),
        ("64 `lam`, 1,000 x 5,000", 300, 15),
        ("1,000 sparse codes, 64 x 256", 200, 11),
        ("1,000 lassos, 100 x 50", 205, 13),
    ],
)
def test_the_main_batches_stay_lean(name, kernels, waits):
    program = h100.BATCHES[name]()
    assert_stays_on_the_device(program)
    assert program.counts.kernels <= kernels
    assert program.counts.waits <= waits
    assert program.temporary_bytes < 1e8
    assert "f32[1000,5056]" not in program.text  # XLA's padded copy of `A`, made for each product.


@pytest.mark.parametrize("name", METHODS)
def test_each_method_compiles(name):
    def fit(A, b):
        return jp.minimize(jp.LeastSquares(A, b), jp.L1(0.1), method=METHODS[name])

    assert_stays_on_the_device(Program.of(fit, floats(40, 24), floats(40)))


def test_a_path_on_sparse_data_compiles():
    data = sp.random_array((300, 900), density=0.005, rng=0, dtype=np.float32)
    program = Program.of(lambda b: jp.path(jp.LeastSquares(data, b), jp.L1(1.0)), floats(300))
    assert_stays_on_the_device(program)
    assert "f32[300,900]" not in program.text


def test_the_gradient_of_a_batch_compiles():
    def loss(A, targets):
        codes = jax.vmap(lambda b: jp.minimize(jp.LeastSquares(A, b), jp.L1(0.1)).x)(targets)
        return jnp.sum(codes**2)

    assert_stays_on_the_device(Program.of(jax.grad(loss), floats(64, 128), floats(256, 64)))


def test_denoising_an_image_compiles():
    def denoise(image):
        return jp.minimize(lambda x: jnp.sum((x - image) ** 2) / 2, jp.TotalVariation(0.1), image)

    assert_stays_on_the_device(Program.of(denoise, floats(128, 128)))


def test_rows_on_two_devices_meet_only_in_sums():
    penalty = jp.GroupLasso(0.1, np.arange(40) // 4)
    program = Program.of(
        lambda A, b: jp.minimize(jp.LeastSquares(A, b), penalty),
        *(rows_on_two(2000, 40), rows_on_two(2000)),
    )
    assert_stays_on_the_device(program)
    assert "all-reduce" in program.text and "all-gather" not in program.text
    assert "f32[2000,40]" not in program.text
